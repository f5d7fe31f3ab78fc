"""The Gymnasium face: one trader against fixed rivals."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import gymnasium
import numpy as np

from trading_env.faces import rendering
from trading_env.faces.opponents import SingleTraderMarket
from trading_env.market.dynamics import RewardParts
from trading_env.market.running import INFO_KEYS, NO_REWARD
from trading_env.market.scenarios import Scenario, market_parameters
from trading_env.market.units import Units
from trading_env.policies.kinds import Policies


class SingleTraderEnv(gymnasium.Env):
    """Play `agent` against `opponents`: one policy, one for each rival by name, or TWAP if None.

    The other arguments are those of `TradingEnv`.
    """

    metadata = dict(rendering.METADATA)

    def __init__(
        self,
        scenario: Scenario = "paper",
        *,
        opponents: Policies | None = None,
        agent: str = "trader_0",
        normalize: bool = False,
        render_mode: str | None = None,
        **overrides: Any,
    ) -> None:
        self.parameters = market_parameters(scenario, **overrides)
        self.trader = SingleTraderMarket(self.parameters, None, normalize, agent, opponents)
        self.render_mode = rendering.prepare(self.trader.market, render_mode)
        self.observation_space = self.trader.market.observation_space()
        self.action_space = self.trader.market.action_space()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release holds the trader under its other name."""
        vars(self).update({"trader" if key == "seat" else key: x for key, x in state.items()})

    @cached_property
    def units(self) -> Units:
        return self.trader.market.units

    @property
    def seat(self) -> SingleTraderMarket:
        """Another name for `trader`."""
        return self.trader

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, float]]:
        super().reset(seed=seed)
        self.trader.reset(self, options)
        if self.render_mode == "human":
            self.render()
        return self.trader.observe(), self._info(NO_REWARD)

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, float]]:
        parts = self.trader.step(action)
        if self.render_mode == "human":
            self.render()
        done = self.trader.market.done
        return self.trader.observe(), parts.total.item(), done, False, self._info(parts)

    def _info(self, parts: RewardParts) -> dict[str, float]:
        values = zip(INFO_KEYS, (self.trader.market.cash, *parts), strict=True)
        return {key: value if type(value) is float else value.item() for key, value in values}

    def render(self) -> Any:
        return rendering.render(self.trader.market, self.render_mode)

    def close(self) -> None:
        rendering.close(self.trader.market)

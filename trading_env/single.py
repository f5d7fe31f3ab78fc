"""The Gymnasium face: one trader against fixed rivals."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np

from trading_env import rendering
from trading_env.dynamics import RewardParts
from trading_env.market import NO_REWARD
from trading_env.opponents import Seat
from trading_env.policies import Policies
from trading_env.scenarios import market_parameters


class SingleTraderEnv(gymnasium.Env):
    """Play `agent` against `opponents`: one policy, one for each rival by name, or TWAP if None.

    The other arguments are those of `TradingEnv`.
    """

    metadata = dict(rendering.METADATA)

    def __init__(
        self,
        scenario: str = "paper",
        *,
        opponents: Policies | None = None,
        agent: str = "trader_0",
        normalize: bool = False,
        render_mode: str | None = None,
        **overrides: Any,
    ) -> None:
        self.parameters = market_parameters(scenario, **overrides)
        self.seat = Seat(self.parameters, None, normalize, agent, opponents)
        self.units = self.seat.market.units
        self.render_mode = rendering.prepare(self.seat.market, render_mode)
        self.observation_space = self.seat.market.observation_space()
        self.action_space = self.seat.market.action_space()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, float]]:
        super().reset(seed=seed)
        self.seat.market.rng = self.np_random
        self.seat.market.reset(None, options)
        return self.seat.observe(), self._info(NO_REWARD)

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, float]]:
        parts = self.seat.step(action)
        done = self.seat.market.done
        return self.seat.observe(), parts.total.item(), done, False, self._info(parts)

    def _info(self, parts: RewardParts) -> dict[str, float]:
        return {key: float(value) for key, value in self.seat.info(parts).items()}

    def render(self) -> Any:
        return rendering.render(self.seat.market, self.render_mode)

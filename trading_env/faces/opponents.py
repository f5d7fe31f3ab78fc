"""One trader in a market where policies play all the others."""

from __future__ import annotations

from typing import Any

import numpy as np

from trading_env.market.dynamics import RewardParts
from trading_env.market.parameters import MarketParameters
from trading_env.market.running import Market, as_numbers
from trading_env.market.twap import Twap
from trading_env.policies.checks import act, assign, sharing
from trading_env.policies.kinds import Policies, Policy, begin


class SingleTraderMarket:
    """A `Market` in which only `agent` acts from outside.

    A rival policy gets its rows trader by trader: all markets of one rival, then of the next.
    """

    def __init__(
        self,
        parameters: MarketParameters,
        n_markets: int | None,
        normalize: bool,
        agent: str,
        opponents: Policies | None,
    ) -> None:
        self.agent, self.index = agent, parameters.index_of(agent)
        self.market = Market(parameters, n_markets, normalize, slice(self.index, self.index + 1))
        self._batch = () if n_markets is None else (n_markets,)
        self.set_opponents(opponents)

    def set_opponents(self, opponents: Policies | None) -> None:
        """Set the rivals' policies, in the env's units; None is TWAP."""
        market = self.market
        if opponents is None:
            twap = Twap(market.parameters)
            opponents = market.units.to_normalized(twap) if market.normalize else twap
        agents = market.parameters.agents
        rivals = np.delete(np.arange(len(agents)), self.index)
        policies = assign(opponents, agents, [agents[i] for i in rivals])
        self._rivals = []
        self._plays: list[Policy] = []
        for positions in sharing(policies):
            traders: Any = rivals[positions]
            name = agents[traders[0]]
            if traders[-1] - traders[0] + 1 == len(traders):  # a slice spares a copy each step
                traders = slice(traders[0], traders[-1] + 1)
            self._rivals.append((policies[positions[0]], traders, name))

    def step(self, action: Any) -> RewardParts:
        market = self.market
        market.check_running()
        actions = np.empty((market.parameters.n_agents, *self._batch))
        actions[self.index] = as_numbers(action, (*self._batch, 1), self.agent)
        if not self._plays or market.state.step == 0:
            self._plays = [begin(p, actions[traders].size) for p, traders, _ in self._rivals]
        for policy, (_, traders, name) in zip(self._plays, self._rivals, strict=True):
            seen = market.observe(traders)
            actions[traders] = act(policy, seen.reshape(len(seen), -1).T, name).reshape(
                seen.shape[1:]
            )
        return market.step(actions)

    def observe(self) -> np.ndarray:
        """The trader's observation, `[..., features]`."""
        return np.ascontiguousarray(self.market.observe(self.index).T)

    def info(self, parts: RewardParts) -> dict[str, Any]:
        return {key: value[0] for key, value in self.market.info(parts).items()}

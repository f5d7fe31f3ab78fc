"""The game as one trader sees it while its rivals are frozen."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from baselines.bridges.sb3 import MarketVecEnv
from baselines.common.scaled_market import ScaledMarket
from trading_env import Policy


class ResponderEnv(MarketVecEnv):
    """A slot for one trader of each market. Rivals draw from their group's pool each episode."""

    def __init__(
        self,
        market: ScaledMarket,
        n_markets: int,
        agent: str,
        pools: Sequence[Sequence[Policy]],
        rng: np.random.Generator,
    ) -> None:
        super().__init__(market, n_markets)
        self._index, self._limit = market.possible_agents.index(agent), market.scales["limit"]
        self._groups = [np.isin(market.possible_agents, group) for group in market.env.agent_groups]
        self._pools, self._rng = pools, rng
        self.reward_sum = 0.0

    def _slots_per_market(self) -> int:
        return 1

    def _to_slots(self, values: np.ndarray) -> np.ndarray:
        return values[:, self._index]

    def _draw_rivals(self) -> None:
        self._rivals = []
        for members, pool in zip(self._groups, self._pools, strict=True):
            drawn = self._rng.integers(max(1, len(pool)), size=(self.num_envs, len(members)))
            rivals = members & (np.arange(len(members)) != self._index)
            self._rivals += [(policy, rivals & (drawn == i)) for i, policy in enumerate(pool)]

    def reset(self) -> np.ndarray:
        self._draw_rivals()
        return super().reset()

    def _restart(self) -> np.ndarray:
        self._draw_rivals()
        return super()._restart()

    def _joint(self, actions: np.ndarray) -> np.ndarray:
        seen = self.game.unscaled_observations
        joint = np.zeros((*seen.shape[:2], 1), np.float32)  # with an empty pool, rivals stay idle
        for policy, where in self._rivals:
            joint[where] = policy(seen[where])
        joint /= self._limit[:, None]
        joint[:, self._index] = actions
        return joint

    def step_wait(self) -> Any:
        outcome = super().step_wait()
        self.reward_sum += float(outcome[1].sum())
        return outcome

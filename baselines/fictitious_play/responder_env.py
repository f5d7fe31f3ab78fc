"""The game as one trader sees it while its rivals are frozen."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from baselines.bridges.sb3 import MarketVecEnv
from baselines.common.scaled_market import ScaledMarket
from nash_agents.common.callbacks import Rollout
from trading_env import Policy


class ResponderEnv(MarketVecEnv):
    """A slot for one trader of each market. Rivals draw from their group's pool each episode."""

    def __init__(
        self,
        market: ScaledMarket,
        n_markets: int,
        agent: Any,
        pools: Sequence[Sequence[Policy]],
        rng: np.random.Generator,
    ) -> None:
        super().__init__(market, n_markets)
        self._market, self._pools, self._rng = market, pools, rng
        self._index = market.possible_agents.index(agent)
        self._outcomes: list[tuple[np.ndarray, np.ndarray]] = []

    def _slots_per_market(self) -> int:
        return 1

    def _to_slots(self, values: np.ndarray) -> np.ndarray:
        return values[:, self._index]

    def _start(self, seed: int | None = None, options: Any = None) -> np.ndarray:
        agents, self._rivals = self._market.possible_agents, []
        for group, pool in zip(self._market.game.groups, self._pools, strict=True):
            drawn = self._rng.integers(max(1, len(pool)), size=(self.num_envs, len(agents)))
            rivals = np.array([agent in group.agents for agent in agents])
            rivals[self._index] = False
            self._rivals += [(group, one, rivals & (drawn == i)) for i, one in enumerate(pool)]
        return super()._start(seed, options)

    def _joint(self, actions: np.ndarray) -> np.ndarray:
        seen, scales = self.game.unscaled_observations, self._market.scales
        # With an empty pool, rivals stay idle: their action is zero, or the nearest in range.
        joint = np.zeros((*seen.shape[:2], self._market.action_size), np.float32)
        for group, policy, where in self._rivals:
            played = policy(seen[where, : group.observation_size])
            joint[where, : group.action_size] = played.reshape(-1, group.action_size)
        joint = (joint - scales["offset"]) / np.where(scales["limit"] > 0, scales["limit"], 1)
        joint[:, self._index] = actions
        return joint

    def step_wait(self) -> Any:
        outcome = super().step_wait()
        self._outcomes.append(outcome[1:3])
        return outcome

    @property
    def timesteps(self) -> int:
        return len(self._outcomes) * self.num_envs

    def rollout(self) -> Rollout:
        """All play so far, with the responder's rewards in the env's own units."""
        rewards, dones = (np.stack(column, 1) for column in zip(*self._outcomes, strict=True))
        dones[:, -1] = True  # the round's end cuts its last episodes short
        scale = float(self._market.scales["reward"][self._index])
        return Rollout(scale * rewards.ravel().astype(float), dones.ravel())

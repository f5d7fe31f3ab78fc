"""What rivals play: nothing at first, and then a mixture of the responses so far."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from baselines.common.dense_policy import DensePolicy
from nash_agents.games.game import Game, Group
from trading_env import Policy


def idle_policy(group: Group) -> DensePolicy:
    """An action of zero, or the nearest that the bounds allow."""
    low, high = (bound[0].reshape(group.action_shape) for bound in Game([group], []).bounds)
    action = np.clip(0, low, high).astype(np.float32)
    weight = np.zeros((group.observation_size, group.action_size), np.float32)
    zeros = weight[:, 0]
    return DensePolicy(zeros, zeros + 1, [(weight, weight[0])], "SiLU", "Clip", 0 * action, action)


class MixedPolicy:
    """A policy with memory. Each row draws one of `members` evenly, and keeps it for its episode.

    Each call of `begin` draws afresh, from a generator that starts at `seed`.
    """

    def __init__(self, members: Sequence[Policy], seed: int | Sequence[int] | None = None) -> None:
        self.members, self._rng = list(members), np.random.default_rng(seed)

    def begin(self, batch: int) -> Policy:
        drawn = self._rng.integers(len(self.members), size=batch)
        rows = [np.flatnonzero(drawn == index) for index in range(len(self.members))]
        back = np.argsort(np.concatenate(rows))

        def play(observations: np.ndarray) -> np.ndarray:
            seen = np.asarray(observations)
            if len(seen) != batch:
                raise ValueError(f"The policy began {batch} episodes; got {len(seen)} rows.")
            parts = zip(self.members, rows, strict=True)
            return np.concatenate([member(seen[own]) for member, own in parts if len(own)])[back]

        return play

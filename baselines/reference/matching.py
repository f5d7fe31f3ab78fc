"""Moment matching: normal draws whose sample means and covariances are exactly the true ones."""

from __future__ import annotations

from typing import Any

import numpy as np


class MatchedNormals(np.random.Generator):
    """A generator for one batch of episodes, which lie along the last axis of every draw.

    In a linear market an episode's gradient is quadratic in its normals, so matching two moments
    leaves no sampling error at all. In others it removes most of it.

    Args:
        blocks: how many equal runs of episodes are matched, each on its own.
    """

    def __init__(self, rng: np.random.Generator, blocks: int, episodes: int) -> None:
        super().__init__(rng.bit_generator)
        self._used = np.ones((blocks, episodes, 1))

    def standard_normal(self, size: Any = None, *more: Any, **named: Any) -> Any:
        draws = super().standard_normal(size, *more, **named)
        blocks, episodes, used = self._used.shape
        if np.shape(draws)[-1:] != (blocks * episodes,):
            return draws
        # Matching many more would thin the tails of the sum of squares; the rest stay as drawn.
        rows = draws.reshape(-1, blocks, episodes)[: max(0, episodes // 2 - used)]
        basis, triangle = np.linalg.qr(np.concatenate([self._used, rows.transpose(1, 2, 0)], 2))
        self._used = basis * np.sign(triangle.diagonal(axis1=1, axis2=2))[:, None] * episodes**0.5
        rows[:] = self._used[..., used:].transpose(2, 0, 1)
        return draws

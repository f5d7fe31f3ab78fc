"""The noise with which a responder explores."""

from __future__ import annotations

from typing import Any

import numpy as np
from stable_baselines3.common.noise import NormalActionNoise, VectorizedActionNoise

from baselines.fictitious_play.settings import FictitiousPlaySettings


class ExplorationNoise(VectorizedActionNoise):
    """Gaussian noise for all slots in one draw; SB3's own class loops over them."""

    def __init__(
        self, settings: FictitiousPlaySettings, n_envs: int, rng: np.random.Generator
    ) -> None:
        super().__init__(NormalActionNoise(np.zeros(1), np.full(1, settings.noise)), n_envs)
        self._settings, self._rng = settings, rng

    def __call__(self) -> np.ndarray:
        s, shape = self._settings, (self.n_envs, 1)
        return self._rng.normal(0, s.noise, shape) * (self._rng.random(shape) < s.noise_probability)

    def reset(self, indices: Any = None) -> None:
        """The noise has no memory."""

"""Carrying a policy from one set of units to another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from trading_env.policies.checks import Policy


@dataclass(frozen=True, eq=False)
class Converted:
    policy: Policy
    center: np.ndarray
    scale: np.ndarray
    gain: float

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        output = self.policy(((observations - self.center) / self.scale).astype(np.float32))
        # What is not an array of numbers passes through, for the caller's check to name.
        if isinstance(output, tuple) or np.asarray(output).dtype.kind not in "fiu":
            return output
        return np.asarray(output) * self.gain

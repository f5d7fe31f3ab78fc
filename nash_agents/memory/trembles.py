"""Trembles that the trembling player does not notice.

Without noise, the smallest difference in what a player sees reveals what its rivals know, and best
responses are unstable. So in each episode one player's hand trembles. Its rivals learn to put small
differences down to chance. The trembler must not undo its trembles, or they would be one more
secret to infer. It recalls the actions that it meant, and sees what would have followed from those
in any feature that follows exactly from its own last observation and action, such as its inventory.
"""

from __future__ import annotations

import numpy as np
import torch

_EXACT = 1e-4  # of a feature's spread; a smaller residual is rounding


def own_effects(observations: np.ndarray, actions: np.ndarray, present: np.ndarray) -> torch.Tensor:
    """How a player's next observation moves with its last one and its action, from random play.

    Args:
        observations, actions, present: `[steps, rows, ...]`.

    Returns:
        `[features + action, features]`, zero for a feature that anything else moves too.
    """
    both = present[:-1] & present[1:]
    before = np.concatenate([observations[:-1], actions[:-1]], -1)[both].astype(np.float64)
    after = observations[1:][both].astype(np.float64)
    if len(before) < 4 * (before.shape[1] + 1):  # too few to tell
        return torch.zeros(before.shape[1], after.shape[1])
    before, after = before - before.mean(0), after - after.mean(0)
    effects = np.linalg.lstsq(before, after, rcond=_EXACT)[0]
    exact = (after - before @ effects).std(0) < _EXACT * after.std(0)
    return torch.tensor(effects * exact, dtype=torch.float32)

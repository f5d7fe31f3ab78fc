"""Flattening batches of observations as Gymnasium would, from a description that JSON can hold."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium import spaces


def layout_of(space: spaces.Space[Any]) -> dict[str, Any]:
    """Empty for an array that is only reshaped."""
    if isinstance(space, spaces.Dict):
        return {"parts": [[key, layout_of(part)] for key, part in space.spaces.items()]}
    if isinstance(space, spaces.Tuple):
        return {"parts": [[index, layout_of(part)] for index, part in enumerate(space.spaces)]}
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        counts = space.n if isinstance(space, spaces.Discrete) else space.nvec
        return {"counts": np.ravel(counts).tolist(), "starts": np.ravel(space.start).tolist()}
    return {}


def flattened(observations: Any, layout: dict[str, Any]) -> np.ndarray:
    """`[batch, features]`."""
    if "parts" in layout:
        return np.hstack([flattened(observations[key], part) for key, part in layout["parts"]])
    rows = np.asarray(observations, np.float64).reshape(len(observations), -1)
    if "counts" not in layout:
        return rows
    columns = zip(rows.T, layout["counts"], layout["starts"], strict=True)
    return np.hstack([x[:, None] == start + np.arange(n) for x, n, start in columns]).astype(float)

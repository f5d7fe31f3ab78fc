"""Bringing a stored model up to the current format, in memory. The file is never rewritten."""

from __future__ import annotations

from typing import Any

import numpy as np

Stored = tuple[dict[str, Any], dict[str, np.ndarray]]


def migrated(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Stored:
    """A model's header and arrays, as the current release would have written them."""
    if header["format"] == 1:
        header, arrays = _from_format_1(header, arrays)
    return header, arrays


def _from_format_1(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Stored:
    header = header | {"format": 2}
    if header.get("kind") == "nash-dqn":
        header["time_features"] = header.pop("clocks", None)
        old, new = "weights/team_modules.", "weights/agent_networks."
        arrays = {name.replace(old, new): array for name, array in arrays.items()}
    return header, arrays

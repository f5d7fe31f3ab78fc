"""Scores, comparisons and reports for policies in the trading game."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from benchmarks.comparison import compare
    from benchmarks.deviation import DeviationTest, cross_play, deviation_test
    from benchmarks.run_folder import open_policies
    from benchmarks.scoring import Score, exploitability, policy_distance

__all__ = [
    "DeviationTest",
    "Score",
    "compare",
    "cross_play",
    "deviation_test",
    "exploitability",
    "open_policies",
    "policy_distance",
]

# Loaded on first use, so that the command line can answer --help without importing torch.
_HOMES = {
    "comparison": ("compare",),
    "deviation": ("DeviationTest", "cross_play", "deviation_test"),
    "run_folder": ("open_policies",),
    "scoring": ("Score", "exploitability", "policy_distance"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"benchmarks.{module}"), name)
    raise AttributeError(f"module 'benchmarks' has no attribute {name!r}")

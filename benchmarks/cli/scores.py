"""Scores as `train` and `evaluate` print them."""

from __future__ import annotations

from benchmarks.common.display import show_table
from benchmarks.scoring.score import Score

_COLUMNS = ("policy", "gain", "stderr", "value", "NashConv", "clipped")


def _cells(name: str, score: Score) -> list[str]:
    figures = f"{score.gain:.4f}", f"{score.stderr:.4f}", f"{score.value:.3f}"
    return [name, *figures, f"{score.nash_conv:.4f}", f"{score.clipped:.1%}"]


def show_scores(scores: dict[str, Score]) -> None:
    """The first is the user's own."""
    rows = [_cells(name, score) for name, score in scores.items()]
    show_table("Gain from deviating (0 at an equilibrium)", _COLUMNS, rows)
    first = next(iter(scores.values()))
    if len(set(first.gains.values())) > 1 and len(first.gains) <= 20:
        rows = [[str(a), f"{g:.4f}", f"{first.values[a]:.3f}"] for a, g in first.gains.items()]
        show_table("By trader", ("trader", "gain", "value"), rows)

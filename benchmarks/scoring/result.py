"""What a score holds."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

SCORER = 2
"""Rises whenever a change to the search makes its gains incomparable with earlier ones."""

USUAL_KIND = "with memory"
"""The `Score.kind` of a default search, which reports leave unsaid."""


@dataclass(frozen=True)
class Score:
    """Figures per episode. `value`, `gain` and `stderr` are means over players.

    The defaults describe a score that was stored before those fields existed.

    Attributes:
        value: the return when everyone follows the policies.
        gain: what one player adds to it by deviating alone; a lower bound on the true gain.
        stderr: the standard error of `gain`, from the finite number of episodes.
        nash_conv: the players' gains, summed.
        clipped: the share of actions at or beyond their bounds.
        values, gains, stderrs: the same for each player, by name.
        gain_without_memory: the gain of the best deviation from the current observation alone.
        search: "model" for gradients through the market's formulas, or "play" for nudged episodes.
        memory: whether `gain` comes from a deviator that may recall its episode.
        scorer: the version of the search.
        curve: the gain on trial episodes against the share of the search that is done.
        still_rising: whether the gain was rising at the end, so that more effort would find more.
        trace: an episode of the player who gains most, on its policy and deviating.
    """

    value: float
    gain: float
    stderr: float
    nash_conv: float
    clipped: float
    values: dict[str, float]
    gains: dict[str, float]
    stderrs: dict[str, float]
    gain_without_memory: float | None = None
    search: str = "model"
    memory: bool = False
    scorer: int = 1
    curve: list[tuple[float, float]] = field(default_factory=list, repr=False)
    still_rising: bool = False
    trace: dict[str, Any] | None = field(default=None, repr=False)

    @property
    def kind(self) -> str:
        """The search in words. Gains of different kinds should not be ranked together."""
        if self.scorer < SCORER:
            return "by an earlier scorer" + ("" if self.memory else ", without memory")
        return USUAL_KIND if self.memory else "without memory"

    def __str__(self) -> str:
        warning = "the search was still finding more; " if self.still_rising else ""
        return f"{warning}gain {self.gain:.4f} ± {self.stderr:.4f}, value {self.value:.3f}"

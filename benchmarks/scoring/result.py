"""What a score holds, and how its figures are worded."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

SCORER = 4
"""Rises whenever a change to the search makes its gains incomparable with earlier ones."""

USUAL_KIND = "with memory"
"""The `Score.kind` of a default search, which reports leave unsaid."""

CERTAIN = 3.0
"""A gain counts as found when it is this many standard errors above zero."""

PLAIN_SUMS = (
    "This game's episodes are cut off (truncated) and no discount was given, so the score sums "
    "plain rewards. If the policies were trained with a discount, give the score the same one."
)


def significant(number: float, decimals: int = 4, digits: int = 2) -> str:
    """`number` with `decimals` decimal places, or with more if it needs them to show `digits`.

    A very small or very large number is written with an exponent.
    """
    if number == 0 or not math.isfinite(number):
        return f"{number:.{decimals}f}"
    if not 1e-5 <= abs(number) < 1e9:
        return f"{number:.{max(digits, 3) - 1}e}"
    return f"{number:.{max(decimals, digits - 1 - math.floor(math.log10(abs(number))))}f}"


@dataclass(frozen=True)
class Score:
    """Figures per episode. `value`, `gain` and `stderr` are means over players.

    The defaults describe a score that was stored before those fields existed.

    Attributes:
        value: the return when everyone follows the policies.
        gain: what one player adds to it by deviating alone; a lower bound on the true gain.
        stderr: the standard error of `gain`, from the finite number of episodes.
        nash_conv: the players' gains, summed.
        clipped: the share of continuous actions at or beyond their bounds.
        values, gains, stderrs: the same for each player, by name.
        gain_without_memory: the gain of the best deviation from the current observation alone.
        search: "exact" if the game computed the best response. Otherwise it was searched for, by
            gradients through the game's formulas ("model") or by playing episodes ("play").
        memory: whether `gain` comes from a deviator that may recall its episode.
        scorer: the version of the search.
        curve: the gain on validation episodes against the share of the search that is done.
        still_rising: whether the gain was rising at the end, so that more effort would find more.
        trace: an episode of the player who gains most, on its policy and deviating.
        resolution: an estimate, and no bound, of how much gain the search could have missed. For an
            exact gain it is the solver's own error. It is None if an earlier scorer left it out.
        discount: the weight of a reward against one a step earlier, for all players or by name.
        plain_sums: whether episodes were truncated and no discount was given; see `PLAIN_SUMS`.
        off_path: whether the gains were measured after disturbed steps. The values never are.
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
    resolution: float | None = None
    discount: float | dict[str, float] = 1.0
    plain_sums: bool = False
    off_path: bool = False

    @property
    def kind(self) -> str:
        """The search in words. Gains of different kinds should not be ranked together."""
        if self.scorer < SCORER:
            return "by an earlier scorer" + ("" if self.memory else ", without memory")
        kind = USUAL_KIND if self.memory else "without memory"
        return f"{kind}, off the path" if self.off_path else kind

    @property
    def found(self) -> bool:
        """Whether the gain is above zero by more than chance explains."""
        return self.gain > CERTAIN * self.stderr

    @property
    def gain_range(self) -> tuple[float, float]:
        """The least and the most that the gain counts as, when policies are ranked.

        Both are `gain`, unless a search found none: that leaves anything from 0 to its resolution.
        """
        if self.found or not self.resolution:
            return self.gain, self.gain
        return 0.0, self.resolution

    def gain_text(self, brief: bool = False) -> str:
        """The gain in words. A search that found nothing says what it could have missed.

        Args:
            brief: leave out the standard error and shorten the words, to fit a table's cell.
        """
        if self.search == "exact":
            exact = f"exact, to about {self.resolution:.2g}" if self.resolution else "exact"
            return significant(self.gain) + ("" if brief else f" ({exact})")
        measured = significant(self.gain) + ("" if brief else f" ± {significant(self.stderr)}")
        if self.resolution is None:
            return measured
        missed = f"{self.resolution:.2g}"
        if self.found:
            mark = "†" if brief else f" (the search is coarse: its resolution is {missed})"
            return measured + mark * (self.gain < self.resolution)
        if brief:
            return f"none found (resolution {missed})"
        return (
            f"none found; a gain below about {missed} would be missed, and larger ones may be too"
        )

    def __str__(self) -> str:
        notes = "the search was still finding more; " * self.still_rising
        notes += "plain sums of rewards, with no discount; " * self.plain_sums
        notes += "off the path; " * self.off_path
        return f"{notes}gain {self.gain_text()}, value {significant(self.value, 3, 3)}"

"""Finished runs as leaderboards: medians over seeds, and only like with like."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

from benchmarks.reporting.results import Row, group_by
from benchmarks.runs import methods
from benchmarks.runs.records import Result
from benchmarks.scoring.result import USUAL_KIND

COLUMNS = ("method", "gain", "without memory", "value", "timesteps", "seconds", "seeds")


def significant(value: float) -> str:
    """Two significant digits, or the whole part, with no exponent. Below 0.000005 is 0."""
    digits = next((d for d in range(5) if abs(value) >= 9.95 / 10**d), 5)
    return f"{value:,.{digits}f}" if round(value, digits) else "0"


def median_and_range(values: Sequence[float], shown: Callable[[float], str] = significant) -> str:
    """A few seeds give no trustworthy interval, and a gain is far from normal."""
    middle, low, high = (shown(pick(values)) for pick in (median, min, max))
    return middle if low == high else f"{middle} ({low} to {high})"


@dataclass(frozen=True)
class Standing:
    """One method on one scenario, over the seeds that one kind of search scored."""

    method: str
    rows: list[Row]
    failures: int = 0

    def each(self, read: Callable[[Result], float | None]) -> list[float]:
        return [value for row in self.rows if (value := read(row.result)) is not None]

    @property
    def gain(self) -> float:
        return median(self.each(lambda result: result.score.gain))

    @property
    def yardstick(self) -> bool:
        """Whether it uses the market's formulas, as no learner may."""
        return self.rows[0].spec.method in (*methods.RULES, *methods.MODEL_BASED)

    @property
    def still_rising(self) -> bool:
        return any(row.result.score.still_rising for row in self.rows)

    def cells(self) -> list[str]:
        """The text under each of `COLUMNS`."""
        plain = self.each(lambda result: result.score.gain_without_memory)
        label = " (model-based)" * (self.rows[0].spec.method in methods.MODEL_BASED)
        return [
            self.method + label,
            median_and_range(self.each(lambda result: result.score.gain))
            + " ↑" * self.still_rising,
            significant(median(plain)) if plain else "",
            f"{median(self.each(lambda result: result.score.value)):,.3f}",
            f"{median(self.each(lambda result: result.timesteps)):,.0f}",
            f"{median(self.each(lambda result: result.seconds)):.1f}",
            str(len(self.rows)) + f", {self.failures} failed" * bool(self.failures),
        ]


class Table(NamedTuple):
    title: str
    columns: Sequence[str]
    cells: list[list[str]]


def standings(rows: Sequence[Row], failed: Iterable[str] = ()) -> list[Standing]:
    """Of one scenario's runs, from the lowest gain to the highest. `failed` holds runs' titles."""
    found = []
    for method, runs in group_by(rows, lambda row: row.spec.method_label).items():
        start = f"{method} on {runs[0].spec.scenario_label}, seed "
        failures = sum(title.startswith(start) for title in failed)
        kinds = group_by(runs, lambda row: row.result.score.kind).values()
        found += [Standing(method, like, failures) for like in kinds]
    return sorted(found, key=lambda standing: standing.gain)


def tables(board: Sequence[Standing]) -> list[Table]:
    """Learners, then yardsticks. Scores from different kinds of search never share a table."""
    parts = group_by(board, lambda s: (s.rows[0].result.score.kind, s.yardstick))
    found = []
    for kind, yardstick in sorted(parts, key=lambda key: (key[0] != USUAL_KIND, key)):
        who = "Yardsticks, which know the market" if yardstick else "Learners"
        title = who if kind == USUAL_KIND else f"{who}; scored {kind}"
        found.append(Table(title, COLUMNS, [each.cells() for each in parts[kind, yardstick]]))
    return found


def notes(board: Sequence[Standing]) -> list[str]:
    """What a reader of the tables has to know."""
    found = []
    if rising := [standing.method for standing in board if standing.still_rising]:
        found.append(
            f"↑ The search was still finding more at its end for {', '.join(rising)}, so the true "
            "gain is higher. Score with more effort."
        )
    if len({row.result.score.kind for standing in board for row in standing.rows}) > 1:
        found.append(
            "These scores come from different searches, and are ranked apart. One without memory, "
            "or by an earlier scorer, can be far too low."
        )
    for standing in board:
        run, name = standing.rows[0], standing.method
        if (error := run.result.imitation_error) is not None:
            found.append(
                f"{name}: the score is its own policy's. Heatmaps, deviation tests and cross-play "
                f"use a stored imitation, {error:.1%} off (relative RMS)."
            )
        if run.spec.budget and max(standing.each(lambda r: r.timesteps)) > 1.1 * run.spec.budget:
            found.append(f"{name} went over its budget of {run.spec.budget:,} timesteps.")
        if earlier := max(standing.each(lambda result: result.pretrained_timesteps)):
            found.append(f"{name} returned a model that had already had {earlier:,} timesteps.")
        if (clipped := max(standing.each(lambda result: result.score.clipped))) > 0.01:
            found.append(f"{name}: up to {clipped:.0%} of actions are at their bounds.")
    if len({row.spec.effort for standing in board for row in standing.rows}) > 1:
        found.append("These runs differ in scoring effort, and are not comparable.")
    return found


def leaderboards(rows: Sequence[Row], failed: Iterable[str] = ()) -> dict[str, list[Standing]]:
    """The standings of each scenario."""
    titles, scenarios = list(failed), group_by(rows, lambda row: row.spec.scenario_label)
    return {scenario: standings(runs, titles) for scenario, runs in scenarios.items()}

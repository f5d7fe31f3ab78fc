"""Finished runs as leaderboards: medians over seeds, with each kind of score apart."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from statistics import median

from benchmarks.reporting.results import Row, group_by, median_gain_range
from benchmarks.reporting.table import Table
from benchmarks.runs import methods
from benchmarks.runs.records import OVER_BUDGET, Result
from benchmarks.scoring import result as scores
from benchmarks.scoring.result import CERTAIN, PLAIN_SUMS, SCORER, USUAL_KIND, Score

COLUMNS = (
    *("method", "gain", "without memory", "resolution", "search", "value", "collusion index"),
    *("timesteps", "seconds", "seeds"),
)
NONE_FOUND = "none found"
DAGGER_NOTE = "† This gain is below its search's resolution, so the true one may be far higher."
COLLUSION_NOTE = (
    "The collusion index is 0 at the Nash value and 1 at the cooperative one. In a finite game "
    "with one equilibrium, a high index shows a learner's bias and not collusion."
)


def significant(value: float) -> str:
    """Two significant digits, or the whole part, at any scale."""
    if not value or 9.95 <= abs(value) < 1e9:
        return f"{value + 0.0:,.0f}"
    return scores.significant(float(f"{value:.2g}"), 0) if abs(value) >= 1e-5 else f"{value:.1e}"


def is_missed(score: Score, gain: float, stderr: float) -> bool:
    """Whether the search behind `score` could not tell `gain`, one of its figures, from zero."""
    cutoff = 0 if score.resolution is None else CERTAIN * stderr
    return score.search != "exact" and gain <= cutoff


def discount_note(score: Score) -> str | None:
    """What to say of how rewards were summed, unless that goes without saying."""
    if score.plain_sums:
        return PLAIN_SUMS
    return None if score.discount == 1 else f"Rewards are discounted by {score.discount} a step."


def median_and_range(values: Sequence[float], shown: Callable[[float], str] = significant) -> str:
    """The median and the range, since a few seeds of a skewed gain give no reliable interval."""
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
    def gain_range(self) -> tuple[float, float]:
        return median_gain_range(self.rows)

    @property
    def yardstick(self) -> bool:
        return any(row.yardstick for row in self.rows)

    @property
    def still_rising(self) -> bool:
        return any(row.result.score.still_rising for row in self.rows)

    @property
    def kind(self) -> str:
        return self.rows[0].kind

    def gain_cell(self, none_found: str | None = NONE_FOUND) -> str:
        """The median gain over the seeds and its range, with their marks.

        Args:
            none_found: stands for a gain that was not found. None gives "< resolution", for a
                table that has no column of resolutions.
        """
        return self._cell(lambda score: score.gain, True, none_found) + " ↑" * self.still_rising

    def _cell(
        self, read: Callable[[Score], float | None], with_range: bool, none_found: str | None
    ) -> str:
        runs = [  # each seed's gain, which is 0 where none was found, and its score
            (0 if is_missed(score, gain, score.stderr) else gain, score)
            for score in (row.result.score for row in self.rows)
            if (gain := read(score)) is not None
        ]

        def shown(gain: float) -> str:
            # The median of an even number of seeds is no seed's own gain.
            behind = [score for own, score in runs if own == gain] or [score for _, score in runs]
            resolution = median(score.resolution or 0 for score in behind)
            if gain or all(score.search == "exact" for score in behind):
                return significant(gain) + "†" * bool(resolution and gain < resolution)
            return none_found or f"< {significant(resolution)}"

        if not (gains := [gain for gain, _ in runs]):
            return ""
        return median_and_range(gains, shown) if with_range else shown(median(gains))

    def cells(self) -> list[str]:
        """The text under each of `COLUMNS`."""

        def middle(read: Callable[[Result], float | None], show: Callable[[float], str]) -> str:
            return show(median(values)) if (values := self.each(read)) else ""

        is_rule = self.rows[0].spec.method in methods.RULES
        return [
            self.method + " (model-based)" * (self.yardstick and not is_rule),
            self.gain_cell(),
            self._cell(lambda score: score.gain_without_memory, False, NONE_FOUND),
            middle(lambda result: result.score.resolution or None, significant),
            ", ".join(sorted({row.result.score.search for row in self.rows})),
            middle(lambda result: result.score.value, lambda x: scores.significant(x, 3, 3)),
            middle(lambda result: result.collusion_index, index_text),
            middle(lambda result: result.timesteps, "{:,.0f}".format),
            middle(lambda result: result.seconds, "{:.1f}".format),
            str(len(self.rows)) + f", {self.failures} failed" * bool(self.failures),
        ]


def index_text(index: float) -> str:
    """A collusion index, to a hundredth."""
    return f"{round(index, 2) + 0.0:.2f}"


def standings(rows: Sequence[Row], failed: Iterable[str] = ()) -> list[Standing]:
    """One scenario's methods, from the lowest gain to the highest. `failed` holds runs' titles."""
    found = []
    for method, runs in group_by(rows, lambda row: row.spec.method_label).items():
        start = f"{method} on {runs[0].spec.scenario_label}, seed "
        failures = sum(title.startswith(start) for title in failed)
        kinds = group_by(runs, lambda row: row.kind).values()
        found += [Standing(method, of_kind, failures) for of_kind in kinds]
    return sorted(found, key=lambda standing: standing.gain_range[1])


def tables(board: Sequence[Standing], suffix: str = "") -> list[Table]:
    """Learners, then yardsticks. Scores from different kinds of search never share a table."""
    parts = group_by(board, lambda s: (s.kind, s.yardstick))
    found = []
    for kind, yardstick in sorted(parts, key=lambda key: (key[0] != USUAL_KIND, key)):
        who = "Yardsticks, which know the game" if yardstick else "Learners"
        title = who if kind == USUAL_KIND else f"{who}; scored {kind}"
        rows = [COLUMNS, *(each.cells() for each in parts[kind, yardstick])]
        filled = [column for column in zip(*rows, strict=True) if any(column[1:])]
        columns, *cells = map(list, zip(*filled, strict=True))
        found.append(Table(title + suffix, columns, cells))
    return found


def _ties(board: Sequence[Standing]) -> Iterator[str]:
    """A note for each method whose gain the search could not tell from another's in its table."""
    for table in group_by(board, lambda s: (s.kind, s.yardstick)).values():
        for standing in table:
            least, most = standing.gain_range
            rivals = (each for each in table if each is not standing)
            tied = [
                x.method for x in rivals if x.gain_range[0] <= most and least <= x.gain_range[1]
            ]
            if least < most and tied:
                yield (
                    f"The gain of {standing.method} may be as high as {significant(most)}, so it "
                    f"cannot be ranked against {', '.join(tied)}. More effort may tell them apart."
                )


def notes_on_marks(board: Sequence[Standing]) -> list[str]:
    """Explain the marks that the tables of `board` use."""
    cells = " ".join(cell for standing in board for cell in standing.cells()[1:])
    missed = f"Where a cell says {NONE_FOUND}, the resolution estimates what could be missed."
    found = [note for mark, note in ((NONE_FOUND, missed), ("†", DAGGER_NOTE)) if mark in cells]
    if rising := [standing.method for standing in board if standing.still_rising]:
        found.append(
            f"↑ The search was still finding more at its end for {', '.join(rising)}, so the true "
            "gain is higher. Score with more effort."
        )
    return found


def notes(board: Sequence[Standing]) -> list[str]:
    """What a reader of the tables has to know."""
    results = [row.result for standing in board for row in standing.rows]
    found = [note for note in dict.fromkeys(discount_note(x.score) for x in results) if note]
    found += notes_on_marks(board)
    found += _ties(board)
    if len({result.score.search == "exact" for result in results}) > 1:
        found.append(
            "A gain from a search is a lower bound, so it may look better than an exact one."
        )
    if any(result.collusion_index is not None for result in results):
        found.append(COLLUSION_NOTE)
    if any(standing.rows[0].published for standing in board):
        own = [standing.method for standing in board if not standing.rows[0].published]
        found.append(
            f"Trained here: {', '.join(own) or 'none'}. The other rows are published ones, whose "
            "seconds come from another machine."
        )
    rows = [row for standing in board for row in standing.rows]
    if outdated := [
        row.published for row in rows if row.published and row.result.score.scorer < SCORER
    ]:
        found.append(
            "Published rows from an earlier scorer are ranked here, so small differences from new "
            f"runs mean little. `nash-trading rescore --suite {outdated[0]}` scores them again."
        )
    if len({row.kind.partition(", outside")[0] for row in rows}) > 1:
        found.append(
            "These scores come from different searches, and are ranked apart. One without memory, "
            "or by an earlier scorer, can be far too low."
        )
    for standing in board:
        run, name = standing.rows[0], standing.method
        if reason := max(row.result.model_based for row in standing.rows):
            found.append(f"{name} is model-based, and ranked among the yardsticks: it {reason}.")
        if (error := run.result.imitation_error) is not None:
            found.append(
                f"{name}: its real policy was scored. Pictures, deviation tests and cross-play "
                f"use a stored imitation, {error:.1%} off (relative RMS)."
            )
        spent = max(standing.each(lambda result: result.timesteps))
        if run.spec.budget and spent > OVER_BUDGET * run.spec.budget:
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

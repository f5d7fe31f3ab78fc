"""Ranking methods over all the scenarios of a comparison, with the uncertainty of that ranking.

The statistics are those of Agarwal et al. (2021), "Deep Reinforcement Learning at the Edge of the
Statistical Precipice": the interquartile mean, and the probability of improvement. Their intervals
come from a stratified bootstrap, which draws the seeds again within each task.

Where a search found no gain, the gain may be anything up to its resolution. So every run has two
bounds, and an interval covers both. Counting such a run as zero would reward a policy for being
hard to search, as one with memory is on `dealers`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.stats import trim_mean

from benchmarks.reporting import leaderboard
from benchmarks.reporting.leaderboard import Standing, leaderboards, significant
from benchmarks.reporting.results import Row
from benchmarks.reporting.table import Table
from benchmarks.scoring.result import USUAL_KIND
from trading_env import GAMES

_RESAMPLES = 2000
Boards = Mapping[str, Sequence[Standing]]
Statistic = Callable[..., np.ndarray]


def interquartile_mean(gains: np.ndarray) -> np.ndarray:
    """The mean of the middle half of all runs, for `[..., tasks, seeds]`."""
    return trim_mean(gains.reshape(*gains.shape[:-2], -1), 0.25, axis=-1)


def chance_of_lower(gains: np.ndarray, others: np.ndarray) -> np.ndarray:
    """How often a run has a lower gain than another method's on its task. A tie counts half."""
    return (1 + np.sign(others[..., None, :] - gains[..., None]).mean((-3, -2, -1))) / 2


def interval(statistic: Statistic, *samples: np.ndarray) -> tuple[float, float]:
    """The 95% percentile interval of `statistic`. Each sample is `[..., tasks, seeds]`.

    Leading axes hold the same runs' lower and upper bounds, and the interval covers them all.
    """
    rng, drawn = np.random.default_rng(0), []
    for sample in samples:
        tasks, seeds = sample.shape[-2:]
        picked = rng.integers(seeds, size=(_RESAMPLES, tasks, seeds))
        drawn.append(sample[..., np.arange(tasks)[:, None], picked])
    low, high = np.quantile(statistic(*drawn), [0.025, 0.975], axis=-1)
    return float(low.min()), float(high.max())


class Estimate(NamedTuple):
    """A statistic with its 95% interval, which is None if a method has only one seed."""

    value: float
    interval: tuple[float, float] | None

    @classmethod
    def of(cls, value: float, statistic: Statistic, *samples: np.ndarray) -> Estimate:
        enough = min(sample.shape[-1] for sample in samples) > 1
        return cls(float(value), interval(statistic, *samples) if enough else None)

    def cells(self) -> list[str]:
        ends = " to ".join(map(significant, self.interval or ())) or "needs two seeds"
        return [significant(self.value), ends]


@dataclass(frozen=True)
class Summary:
    """The learners that ran on every task, from the lowest interquartile mean to the highest.

    Attributes:
        means, seeds: by method, its interquartile mean, and its runs on each task.
        chances: for each method and each one after it, the chance that it has the lower gain.
        units: by task, whose gain the others are divided by, and that gain.
    """

    means: dict[str, Estimate]
    seeds: dict[str, int]
    chances: dict[tuple[str, str], Estimate]
    units: dict[str, tuple[str, float]]
    notes: list[str]

    def tables(self) -> tuple[Table, Table, Table]:
        """The means, the chances and the units. With one method, the second has no rows."""
        means = [[name, *mean.cells(), str(self.seeds[name])] for name, mean in self.means.items()]
        pairs = [[*names, *chance.cells()] for names, chance in self.chances.items()]
        units = [[task, name, significant(unit)] for task, (name, unit) in self.units.items()]
        return (
            Table(
                "Normalised gain", ("method", "interquartile mean", "95% interval", "seeds"), means
            ),
            Table(
                "Chance of a lower gain", ("method", "than", "probability", "95% interval"), pairs
            ),
            Table("Units", ("task", "normalised by", "its gain"), units),
        )


def _gains(standing: Standing) -> np.ndarray:
    """`[2, seeds]`: the lower and the upper bound of each run's gain; see `Score.gain_range`."""
    return np.array([row.result.score.gain_range for row in standing.rows]).T


def _mean(gains: np.ndarray) -> Estimate:
    """The interquartile mean of `[2, tasks, seeds]`, with each run at its upper bound."""
    return Estimate.of(interquartile_mean(gains)[1], interquartile_mean, gains)


def _chance(gains: np.ndarray, others: np.ndarray) -> Estimate:
    """The mean of the best case and the worst, so that runs which cannot be told apart tie."""
    cases = gains, others[::-1]
    return Estimate.of(chance_of_lower(*cases).mean(), chance_of_lower, *cases)


def _unit(board: Sequence[Standing]) -> tuple[str, float]:
    """What a task's gains are divided by. It prefers a rule's gain, which no entrant changes."""
    simple = {game.rival for game in GAMES.values()}
    for standing in board:
        if standing.rows[0].spec.method in simple and standing.gain_range[0] > 0:
            return standing.method, standing.gain_range[0]
    found = [gain for each in board if not each.yardstick for gain in _gains(each)[1] if gain > 0]
    return "the learners' median", float(np.median(found or [1.0]))


def _configuration(row: Row) -> object:
    """How a method was run, leaving aside the settings that a suite has tuned for each task."""
    spec, given, tuned = row.spec, row.spec.settings, row.suite_settings
    own = {key: given.get(key) for key in given | tuned if given.get(key) != tuned.get(key)}
    return row.published, spec.method, spec.budget, spec.effort, own


def summary(boards: Boards) -> Summary | None:
    """The ranking across tasks, or None unless some learner ran on all of two or more tasks."""
    kinds = {standing.kind for board in boards.values() for standing in board}
    kind = kinds.pop() if len(kinds) == 1 else USUAL_KIND
    units: dict[str, tuple[str, float]] = {}
    runs: dict[str, list[np.ndarray]] = {}
    configurations: dict[str, object] = {}
    notes = []
    for task in sorted(boards):  # so that the bootstrap's draws do not depend on the order given
        alike = [standing for standing in boards[task] if standing.kind == kind]
        for standing in (each for each in alike if not (each.yardstick or each.rows[0].hidden)):
            _, unit = units.setdefault(task, _unit(alike))
            runs.setdefault(standing.method, []).append(_gains(standing) / unit)
            configuration = _configuration(standing.rows[0])
            if configurations.setdefault(standing.method, configuration) != configuration:
                notes.append(f"{standing.method} was run differently on {task} than elsewhere.")
            if standing.failures:
                notes.append(f"{standing.method} failed on {task}; only finished runs count.")
    # Each task gives a method as many seeds as its other tasks do, so that all weigh the same.
    seeds = {method: min(task.shape[1] for task in tasks) for method, tasks in runs.items()}
    gains = {
        method: np.stack([task[:, : seeds[method]] for task in tasks], axis=1)
        for method, tasks in runs.items()
        if len(tasks) == len(units)
    }
    if len(units) < 2 or not gains:
        return None
    notes += [f"{name} is left out, since it lacks a task." for name in runs if name not in gains]
    if missed := [name for name, (least, most) in gains.items() if (least < most).any()]:
        notes.append(
            f"In some runs of {', '.join(missed)}, the search found no gain. Such a run counts at "
            "its resolution in the mean, and ties with any gain below that. The intervals also "
            "allow for a gain of zero."
        )
    means = sorted(((name, _mean(own)) for name, own in gains.items()), key=lambda x: x[1].value)
    chances = {(a, b): _chance(gains[a], gains[b]) for a, b in combinations(dict(means), 2)}
    return Summary(dict(means), seeds, chances, units, notes)


@dataclass(frozen=True)
class Ranking:
    """All the leaderboards at one budget, without the methods that are hidden.

    Attributes:
        suffix: for titles; it names the budget if that is a suite's short one.
        boards: by scenario.
        caveat: which runs could not be ranked at this budget, if any.
    """

    suffix: str
    boards: Boards
    summary: Summary | None
    caveat: str

    def overview(self) -> Table:
        """Methods by tasks. Learners come first, in the order of the summary if there is one."""
        order = list(self.summary.means) if self.summary else []
        places: dict[str, tuple[bool, int]] = {}
        cells: dict[str, dict[str, str]] = {}
        for task, board in self.boards.items():
            for each in board:
                name = each.method + " (yardstick)" * each.yardstick
                name += f", scored {each.kind}" * (each.kind != USUAL_KIND)
                places[name] = each.yardstick, order.index(name) if name in order else len(order)
                cells.setdefault(name, {})[task] = each.gain_cell(none_found=None)
        names = sorted(cells, key=places.__getitem__)
        rows = [[name, *(cells[name].get(task, "") for task in self.boards)] for name in names]
        return Table("Methods by tasks", ["method", *self.boards], rows)


def rankings(rows: Sequence[Row], failed: Iterable[str] = ()) -> list[Ranking]:
    """The ranking of `rows`, and a second one if they join a suite that has a short budget."""

    def ranking(suffix: str, boards: Boards, caveat: str = "") -> Ranking:
        shown = {task: [x for x in board if not x.rows[0].hidden] for task, board in boards.items()}
        shown = {task: board for task, board in shown.items() if board}
        return Ranking(suffix, shown, summary(boards), caveat)

    found = [ranking("", leaderboards(rows, failed))]
    if budget := max((row.short_budget for row in rows), default=0):
        short = [(row, row.at_short_budget()) for row in rows if not row.misfit]
        missing = {row.spec.method_label for row, each in short if not (each or row.hidden)}
        boards = leaderboards([each for _, each in short if each])
        caveat = (
            f"Some runs of {', '.join(sorted(missing))} are not ranked at {budget:,} timesteps, "
            "since their short runs are unfinished or went over that budget."
        )
        found.append(ranking(f" at {budget:,} timesteps", boards, caveat if missing else ""))
    return found


def tables_and_notes(ranked: Sequence[Ranking], scenario: str) -> tuple[list[Table], list[str]]:
    """One scenario's leaderboards, with its learners again at any short budget, and their notes."""
    board = ranked[0].boards[scenario]
    tables, notes = leaderboard.tables(board), leaderboard.notes(board)
    for short in ranked[1:]:
        learners = [each for each in short.boards.get(scenario, ()) if not each.yardstick]
        tables += leaderboard.tables(learners, short.suffix)
        notes += leaderboard.notes_on_marks(learners)
    return tables, list(dict.fromkeys(notes))

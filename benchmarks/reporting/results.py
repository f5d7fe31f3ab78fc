"""The finished runs of a comparison, and `results.csv`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any, TypeVar

from benchmarks.reporting.table import save_csv
from benchmarks.runs import methods
from benchmarks.runs.folder import RESULT_FILE, Result, RunFolder
from benchmarks.runs.opening import stored_policies
from benchmarks.runs.spec import RunSpec
from nash_agents.common.storage import StoredRunError
from trading_env import Policies

OVER_BUDGET = 1.1  # times the budget; the margin lets a learner finish its last batch
Item = TypeVar("Item")
Key = TypeVar("Key")
_COLUMNS = (
    *("method", "scenario", "seed", "value", "gain", "stderr", "timesteps", "seconds"),
    *("nash_conv", "clipped", "distance", "loss", "folder"),
    *("gain_without_memory", "memory", "search", "scorer", "still_rising"),
    *("resolution", "discount", "collusion_index", "rank", "published", "misfit"),
)
_CURVE_COLUMNS = ("method", "scenario", "seed", "timesteps", "seconds", "gain")


@dataclass(frozen=True)
class Row:
    """A finished run.

    Attributes:
        published: the name of the suite that it comes from, unless it is the folder's own.
        misfit: in a comparison with a suite, what keeps it from being ranked with the suite's.
    """

    folder: RunFolder
    spec: RunSpec
    result: Result
    published: str = ""
    misfit: str = ""

    @property
    def kind(self) -> str:
        """How it was scored, in words. Only rows of one kind are ranked together."""
        return self.result.score.kind + f", outside the suite ({self.misfit})" * bool(self.misfit)

    @property
    def yardstick(self) -> bool:
        """Whether it uses the game's formulas, as no learner may."""
        return self.spec.method in (*methods.RULES, *methods.MODEL_BASED)

    def record(self) -> dict[str, Any]:
        return self.folder.record()

    def policies(self) -> Policies:
        return stored_policies(self.folder.path)


def finished_runs(out: Path) -> tuple[list[Row], dict[str, str]]:
    """Every finished run in the folder, whichever command made it, and the unreadable ones."""
    rows, unreadable = [], {}
    for path in sorted(out.glob(f"runs/*/{RESULT_FILE}")):
        folder = RunFolder(path.parent)
        try:
            rows.append(Row(folder, folder.spec(), folder.result()))
        except (StoredRunError, OSError) as error:
            unreadable[path.parent.name] = f"{error} Remove that run's folder to do it again."
    rows.sort(key=lambda row: (row.spec.scenario_label, row.spec.method_label, row.spec.seed))
    return rows, unreadable


def median_gain_range(rows: Iterable[Row]) -> tuple[float, float]:
    """The median over runs of each end of `Score.gain_range`."""
    least, most = zip(*(row.result.score.gain_range for row in rows), strict=True)
    return median(least), median(most)


def _ranks(rows: Sequence[Row]) -> dict[int, int]:
    """By the id of a row, one more than the number of methods whose median gain is surely lower.

    So a method against which no gain was found shares its rank with any below its resolution.
    """
    ranks: dict[int, int] = {}
    for table in group_by(rows, lambda x: (x.spec.scenario_label, x.kind, x.yardstick)).values():
        entrants = group_by(table, lambda row: row.spec.method_label).values()
        ranges = [median_gain_range(runs) for runs in entrants]
        for runs, (least, _) in zip(entrants, ranges, strict=True):
            ranks |= dict.fromkeys(map(id, runs), 1 + sum(most < least for _, most in ranges))
    return ranks


def write_csv(out: Path, rows: Sequence[Row]) -> None:
    """Write `results.csv`, with a line for each run, and `curves.csv`, with one for each point."""
    ranks = _ranks(rows)
    runs: list[dict[str, Any]] = [
        vars(row.result.score)
        | dict(row.result)
        | {"method": row.spec.method_label, "scenario": row.spec.scenario_label}
        | {"seed": row.spec.seed, "seconds": round(row.result.seconds, 3)}
        | {"folder": "" if row.published else f"runs/{row.folder.path.name}"}
        | {"rank": None if row.misfit else ranks[id(row)]}
        | {"published": row.published, "misfit": row.misfit}
        for row in rows
    ]
    points = [run | dict(point) for run in runs for point in run["curve"]]
    for name, columns, lines in (("results", _COLUMNS, runs), ("curves", _CURVE_COLUMNS, points)):
        save_csv(out / f"{name}.csv", [columns, *([line[x] for x in columns] for line in lines)])


def group_by(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups

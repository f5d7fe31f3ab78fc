"""The finished runs of a comparison, as a table and as a leaderboard."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from benchmarks.common.names import spreadsheet_text
from benchmarks.runs.folder import RESULT_FILE, Result, RunFolder
from benchmarks.runs.spec import RunSpec
from benchmarks.scoring.deviation import margin_of_mean
from nash_agents.common.storage import StoredRunError, write_atomically

Key = TypeVar("Key")
_COLUMNS = (
    *("method", "scenario", "seed", "value", "gain", "stderr", "timesteps", "seconds"),
    *("nash_conv", "clipped", "distance", "loss", "folder"),
)


@dataclass(frozen=True)
class Row:
    folder: RunFolder
    spec: RunSpec
    result: Result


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


def write_csv(out: Path, rows: Sequence[Row]) -> None:
    text = io.StringIO()
    table = csv.writer(text)
    table.writerow(
        [
            "method",
            "scenario",
            "seed",
            "value",
            "gain",
            "stderr",
            "timesteps",
            "seconds",
            "nash_conv",
            "clipped",
            "distance",
            "loss",
            "folder",
        ]
    )
    for row in rows:
        spec, result, score = row.spec, row.result, row.result.score
        names = [spreadsheet_text(spec.method_label), spreadsheet_text(spec.scenario_label)]
        figures = [spec.seed, score.value, score.gain, score.stderr, result.timesteps]
        extra = [score.nash_conv, score.clipped, result.distance, result.loss]
        table.writerow(
            [*names, *figures, round(result.seconds, 3), *extra, f"runs/{row.folder.path.name}"]
        )
    write_atomically(out / "results.csv", text.getvalue().encode())


def group_by(rows: Iterable[Row], key: Callable[[RunSpec], Key]) -> dict[Key, list[Row]]:
    groups: dict[Key, list[Row]] = {}
    for row in rows:
        groups.setdefault(key(row.spec), []).append(row)
    return groups


@dataclass(frozen=True)
class Estimate:
    """A mean over seeds, with half the width of its 95% interval. One seed gives no interval."""

    mean: float
    margin: float | None

    @classmethod
    def of(cls, values: Sequence[float]) -> Estimate:
        sample = np.array(values, float)
        return cls(float(sample.mean()), margin_of_mean(sample) if len(sample) > 1 else None)

    def __format__(self, style: str) -> str:
        margin = f"{self.margin or 0:{style}}"
        return f"{self.mean:{style}}" + (f" ± {margin}" if margin.strip("0.") else "")


@dataclass(frozen=True)
class Standing:
    """One method on one scenario, over its seeds."""

    method: str
    rows: list[Row]

    def estimate(self, read: Callable[[Result], float]) -> Estimate:
        return Estimate.of([read(row.result) for row in self.rows])

    @property
    def gain(self) -> Estimate:
        return self.estimate(lambda result: result.score.gain)

    def cells(self) -> list[str]:
        """The text under each of `LEADERBOARD_COLUMNS`."""
        return [
            self.method,
            f"{self.gain:.4f}",
            f"{self.estimate(lambda result: result.score.value):.3f}",
            f"{self.estimate(lambda result: result.timesteps):,.0f}",
            f"{self.estimate(lambda result: result.seconds):.1f}",
            str(len(self.rows)),
        ]


LEADERBOARD_COLUMNS = ("method", "gain", "value", "timesteps", "seconds", "seeds")


def leaderboards(rows: Sequence[Row]) -> dict[str, list[Standing]]:
    """For each scenario, its methods from the lowest gain to the highest."""
    boards = {}
    for scenario, runs in group_by(rows, lambda spec: spec.scenario_label).items():
        standings = (Standing(*x) for x in group_by(runs, lambda spec: spec.method_label).items())
        boards[scenario] = sorted(standings, key=lambda standing: standing.gain.mean)
    return boards

"""The finished runs of a comparison, and `results.csv`."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from benchmarks.common.names import spreadsheet_text
from benchmarks.runs.folder import RESULT_FILE, Result, RunFolder
from benchmarks.runs.spec import RunSpec
from nash_agents.common.storage import StoredRunError, write_atomically

Item = TypeVar("Item")
Key = TypeVar("Key")
_COLUMNS = (
    *("method", "scenario", "seed", "value", "gain", "stderr", "timesteps", "seconds"),
    *("nash_conv", "clipped", "distance", "loss", "folder"),
    *("gain_without_memory", "memory", "search", "scorer", "still_rising"),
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
    table.writerow(_COLUMNS)
    for row in rows:
        spec, result, score = row.spec, row.result, row.result.score
        names = [spreadsheet_text(spec.method_label), spreadsheet_text(spec.scenario_label)]
        figures = [spec.seed, score.value, score.gain, score.stderr, result.timesteps]
        extra = [score.nash_conv, score.clipped, result.distance, result.loss]
        search = [score.gain_without_memory, score.memory, score.search, score.scorer]
        cells = [*names, *figures, round(result.seconds, 3), *extra, f"runs/{row.folder.path.name}"]
        table.writerow([*cells, *search, score.still_rising])
    write_atomically(out / "results.csv", text.getvalue().encode())


def group_by(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups

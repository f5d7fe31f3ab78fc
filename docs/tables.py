"""Writes the measured tables of the README and the manual, from the published suite and `results/`.

    python docs/tables.py                   # rewrite the tables
    python docs/tables.py runs/tuning       # first take that comparison's runs into `results/`

A table stands between `<!-- table: NAME -->` and `<!-- end -->`. NAME is a key of `BOARDS`, or a
file that `nash-trading speed --out results` writes.
"""

from __future__ import annotations

import csv
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from pathlib import Path
from statistics import median

from baselines import FictitiousPlaySettings
from baselines.self_play import settings as self_play
from benchmarks.published.store import published_rows
from benchmarks.published.suite import Suite
from benchmarks.reporting.across_tasks import rankings
from benchmarks.reporting.leaderboard import (
    Standing,
    median_and_range,
)
from benchmarks.reporting.results import Row, group_by
from benchmarks.runs.built_in import METHODS
from benchmarks.studies.parts import write_table
from nash_agents.common.validation import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MARKED = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
KEPT = [
    *("method", "scenario", "seed", "gain", "stderr", "still_rising", "value", "distance", "loss"),
    *("timesteps", "seconds", "below_resolution"),
]
SUITE = "v2"
HEADLINE_RULES = ("twap", "skew", "lean", "shade", "middle")
RANGE = re.compile(r" \(.* to .*\)")

Run = dict[str, str]
Table = list[list[str]]


def _read(path: Path) -> list[Run]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def _runs(name: str) -> list[Run]:
    return _read(ROOT / "results" / f"{name}.csv")


def take_in(folder: Path) -> None:
    """Add a comparison's runs to the file named after its folder, replacing any duplicates.

    A run that was begun and has no result is kept as a row with no gain.
    """
    from benchmarks.runs.folder import RESULT_FILE, RunFolder

    path = ROOT / "results" / f"{folder.name}.csv"
    runs = [*(_read(path) if path.exists() else []), *_read(folder / "results.csv")]
    for run in map(RunFolder, folder.glob("runs/*")):
        if not run.has(RESULT_FILE):
            spec = run.spec()
            names = spec.method_label, spec.scenario_label, str(spec.seed)
            runs.append(dict.fromkeys(KEPT, "") | dict(zip(KEPT, names, strict=False)))
    latest = {(run["method"], run["scenario"], int(run["seed"])): run for run in runs}
    write_table(
        path, [KEPT, *([latest[key].get(name) or "" for name in KEPT] for key in sorted(latest))]
    )


def _figures(runs: Iterable[Run], column: str) -> list[float]:
    return [float(run[column]) for run in runs if run[column]]


def gain_cell(runs: Sequence[Run]) -> str:
    gains = _figures(runs, "gain")
    rising = " ↑" * any(run["still_rising"] == "True" for run in runs)
    unresolved = "†" * any(run.get("below_resolution") == "True" for run in runs)
    parts = [median_and_range(gains) + unresolved + rising] if gains else []
    return ", ".join(parts + [f"{len(runs) - len(gains)} failed"] * (len(runs) > len(gains)))


def _published() -> dict[str, list[Row]]:
    """The suite's rows by method: the learners first, and then the solvers and rules."""
    rows, order = published_rows(Suite.named(SUITE)), list(METHODS)
    ordered: list[Row] = sorted(rows, key=lambda row: (row.yardstick, order.index(row.spec.method)))
    return group_by(ordered, lambda row: row.spec.method)


def _suite_cells(method: str, rows: Sequence[Row]) -> list[str]:
    """A method's name, its gain on each task, and its seconds.

    A suite's seeds may run on different machines, so the seconds are those of the first alone.
    """
    tasks = group_by(rows, lambda row: row.spec.scenario)
    gains = [
        Standing(method, tasks[task]).gain_cell(none_found=None) if task in tasks else ""
        for task in Suite.named(SUITE).scenarios
    ]
    seconds = median(row.result.seconds for row in rows if row.spec.seed == 0)
    return [f"`{method}`", *gains, f"{seconds:.0f}" * any(row.result.timesteps for row in rows)]


def _suite() -> Table:
    columns = ["method", *(f"`{task}`" for task in Suite.named(SUITE).scenarios), "seconds"]
    return [columns, *(_suite_cells(*each) for each in _published().items())]


def _headline() -> Table:
    """The learners and each game's simple rule, with medians alone."""
    columns, *cells = _suite()
    shown = [
        method in HEADLINE_RULES or not rows[0].yardstick for method, rows in _published().items()
    ]
    return [columns, *([RANGE.sub("", cell) for cell in row] for row in compress(cells, shown))]


def _across_tasks() -> Table:
    """Two columns for each of the suite's budgets."""
    columns = ["method"]
    cells: dict[str, list[str]] = {}
    for ranking in rankings(published_rows(Suite.named(SUITE))):
        assert ranking.summary is not None
        columns += [f"interquartile mean of the normalised gain{ranking.suffix}", "95% interval"]
        for method, mean in ranking.summary.means.items():
            cells.setdefault(method, [f"`{method}`"]).extend(mean.cells())
    return [columns, *cells.values()]


def _scorer() -> Table:
    """The accuracy study by kind of search. The page links to the file for each case."""
    kinds: dict[str, list[Run]] = {}
    for run in _runs("scorer"):
        effort = "1" if float(run["effort"]) == 1 else "0.2 to 0.5"
        kinds.setdefault(f"`{run['search']}`, effort {effort}", []).append(run)
    shares = "median share found", "lowest share"
    rows = [["search", "cases", "none found", *shares, "truth above gain + resolution"]]
    for kind, runs in kinds.items():
        found = [float(run["share"].rstrip("%")) for run in runs if run["share"]]
        missed = sum(
            float(x["exact gain"]) > float(x["found"].replace("none", "0")) + float(x["resolution"])
            for x in runs
        )
        counts = len(runs), sum(run["found"] == "none" for run in runs)
        cells = *counts, f"{median(found):.0f}%", f"{min(found):.0f}%", missed
        rows.append([kind, *map(str, cells)])
    return rows


def _as_published() -> Table:
    columns = "value", "timesteps", "seconds"
    rows = [["method", "gain", *columns]]
    for method, runs in group_by(_runs("as-published"), lambda run: run["method"]).items():
        cells = (median_and_range(_figures(runs, column)) for column in columns)
        rows.append([f"`{method}`", gain_cell(runs), *cells])
    return rows


def _baseline_settings() -> Table:
    """Each baseline's defaults, from its settings class."""
    classes: dict[str, type[Settings]] = {
        "`fictitious-play`, `psro`": FictitiousPlaySettings,
        "`ppo`, `mappo`": self_play.OnPolicySettings,
        "`recurrent-ppo`": self_play.RecurrentSettings,
        "`sac`": self_play.SACSettings,
        "`maddpg`": self_play.OffPolicySettings,
    }
    rows = [["method", "defaults"]]
    for methods, kind in classes.items():
        defaults = (f"`{name}={value!r}`" for name, value in kind().model_dump().items())
        rows.append([methods, ", ".join(defaults)])
    return rows


BOARDS: dict[str, Callable[[], Table]] = {
    "headline": _headline,
    "suite": _suite,
    "across-tasks": _across_tasks,
    "scorer": _scorer,
    "as-published": _as_published,
    "baseline-settings": _baseline_settings,
}


def markdown(name: str) -> str:
    if name in BOARDS:
        columns, *rows = BOARDS[name]()
    else:
        runs = _runs(name)
        columns, rows = list(runs[0]), [list(run.values()) for run in runs]
    lines = [f"| {' | '.join(row)} |" for row in (columns, *rows)]
    return "\n".join([lines[0], "|---" * len(columns) + "|", *lines[1:]])


def with_tables(page: str) -> str:
    return MARKED.sub(lambda found: f"{found[1]}\n{markdown(found[2])}\n\n{found[3]}", page)


if __name__ == "__main__":
    for comparison in sys.argv[1:]:
        take_in(Path(comparison))
    for page in PAGES:
        page.write_text(with_tables(page.read_text(encoding="utf-8")), encoding="utf-8")

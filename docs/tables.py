"""Writes the measured tables of the README and the manual, from the CSV files in `results/`.

    python docs/tables.py                      # rewrite the tables
    python docs/tables.py runs/leaderboard     # first take in that comparison's runs

A table stands between `<!-- table: NAME -->` and `<!-- end -->`. NAME is a key of `BOARDS`, or a
file that `nash-trading speed --out results` writes.
"""

from __future__ import annotations

import csv
import re
import sys
import tomllib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import median

from benchmarks.reporting.leaderboard import median_and_range
from benchmarks.studies.parts import write_table

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MARKED = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
KEPT = "method scenario seed gain stderr still_rising value distance loss timesteps".split()  # noqa: SIM905
TIMED = ("ablation",)  # comparisons whose runs are alike enough for their seconds to be kept too
HEADLINE = (
    "nash-dqn",
    "nash-dqn-memory",
    "recurrent-ppo",
    "sac",
    "fictitious-play",
    "solo",
    "twap",
)

Run = dict[str, str]
Table = list[list[str]]


def _read(path: Path) -> list[Run]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def _runs(name: str) -> list[Run]:
    return _read(ROOT / "results" / f"{name}.csv")


def _config(name: str) -> dict:
    return tomllib.loads((ROOT / "configs" / f"{name}.toml").read_text(encoding="utf-8"))


def take_in(folder: Path) -> None:
    """Add a comparison's runs to the file named after its folder, in place of their like.

    A run that was begun and has no result is kept as a row with no gain.
    """
    from benchmarks.runs.folder import RESULT_FILE, RunFolder

    path = ROOT / "results" / f"{folder.name}.csv"
    kept = KEPT + ["seconds"] * (folder.name in TIMED)
    runs = [*(_read(path) if path.exists() else []), *_read(folder / "results.csv")]
    for run in map(RunFolder, folder.glob("runs/*")):
        if not run.has(RESULT_FILE):
            spec = run.spec()
            names = spec.method_label, spec.scenario_label, str(spec.seed)
            runs.append(dict.fromkeys(kept, "") | dict(zip(kept, names, strict=False)))
    latest = {(run["method"], run["scenario"], int(run["seed"])): run for run in runs}
    write_table(path, [kept, *([latest[key][name] for name in kept] for key in sorted(latest))])


def _figures(runs: Iterable[Run], column: str) -> list[float]:
    return [float(run[column]) for run in runs if run[column]]


def gain_cell(runs: Sequence[Run]) -> str:
    gains = _figures(runs, "gain")
    rising = " ↑" * any(run["still_rising"] == "True" for run in runs)
    parts = [median_and_range(gains) + rising] if gains else []
    return ", ".join(parts + [f"{len(runs) - len(gains)} failed"] * (len(runs) > len(gains)))


def _board(methods: Iterable[str], detailed: bool = True) -> Table:
    scenarios, runs = _config("leaderboard")["scenarios"], _runs("leaderboard")
    rows = [["method", *(f"`{name}`" for name in scenarios), *["seeds", "timesteps"] * detailed]]
    for method in methods:
        own = [run for run in runs if run["method"] == method]
        cells = [[run for run in own if run["scenario"] == name] for name in scenarios]
        if own:
            seeds = sorted({len(cell) for cell in cells if cell})
            steps = _figures(own, "timesteps")
            spent = dict.fromkeys(f"{pick(steps) / 1e6:.1f}" for pick in (min, max))
            cost = [" or ".join(map(str, seeds)), f"{' to '.join(spent)} M" * any(steps)]
            rows.append([f"`{method}`", *map(gain_cell, cells), *cost * detailed])
    return rows


def _learners() -> Table:
    """From the lowest gain on the first scenario."""
    config, runs = _config("leaderboard"), _runs("leaderboard")

    def gain(method: str) -> float:
        own = (r for r in runs if (r["method"], r["scenario"]) == (method, config["scenarios"][0]))
        return median(_figures(own, "gain") or [float("inf")])

    return _board(sorted(config["methods"], key=gain))


def _tuning() -> Table:
    gains = {run["method"]: gain_cell([run]) for run in _runs("tuning")}
    chosen, rows = _config("leaderboard")["settings"], [["method", "setting", "gain", "chosen"]]
    for method, swept in _config("tuning")["sweep"].items():
        ((name, values),) = swept.items()
        tried = ", ".join(f"{x:g} → {gains[f'{method} ({name}={x})']}" for x in values)
        rows.append([f"`{method}`", f"`{name}`", tried, f"{chosen[method][name]:g}"])
    return rows


def _as_published() -> Table:
    rows = [["method", "gain", "value", "timesteps"]]
    for run in _runs("as-published"):
        value, steps = float(run["value"]), int(run["timesteps"])
        rows.append([f"`{run['method']}`", gain_cell([run]), f"{value:.2f}", f"{steps:,}"])
    return rows


def _ablation() -> Table:
    config, runs = _config("ablation"), _runs("ablation")
    hidden, exact = config["scenarios"]
    rows = [["changed", f"gain on `{hidden}`", f"distance from exact on `{exact}`, %", "seconds"]]
    for method in config["methods"]:
        settings = config["settings"].get(method, {}).items()
        changed = ", ".join(f"`{name}={x!r}`" for name, x in settings if name != "method")
        own = [run for run in runs if run["method"] == method]
        gain = gain_cell([run for run in own if run["scenario"] == hidden])
        distance = median_and_range([100 * x for x in _figures(own, "distance")])
        seconds = median(_figures(own, "seconds"))
        rows.append([changed or "nothing", gain, distance, f"{seconds:.0f}"])
    return rows


BOARDS: dict[str, Callable[[], Table]] = {
    "headline": lambda: _board(HEADLINE, detailed=False),
    "learners": _learners,
    "longer": lambda: _board(_config("leaderboard-long")["methods"]),
    "yardsticks": lambda: _board(_config("yardsticks")["methods"]),
    "tuning": _tuning,
    "as-published": _as_published,
    "ablation": _ablation,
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

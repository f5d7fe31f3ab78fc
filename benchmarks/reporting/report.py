"""`report.html`: one self-contained page, with its figures also as files."""

from __future__ import annotations

import base64
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from benchmarks.common.names import file_name
from benchmarks.reporting import plotting, report_figures
from benchmarks.reporting.results import LEADERBOARD_COLUMNS, Row, Standing, leaderboards
from benchmarks.runs import methods
from benchmarks.runs.folder import open_policies
from benchmarks.runs.spec import CURVE_EFFORT
from benchmarks.scoring.deviation import cross_play, deviation_test
from benchmarks.scoring.simulation import lineup
from nash_agents.common.storage import StoredRunError, write_atomically
from trading_env import Policies

_MOST_PLAYED, _MOST_MAPPED = 12, 4
_PAPER_METHODS = ("nash-dqn", "fictitious-play")


def _embedded(path: Path) -> dict[str, str]:
    return {"file": f"figures/{path.name}", "data": base64.b64encode(path.read_bytes()).decode()}


def _notes(board: Sequence[Standing]) -> list[str]:
    notes = []
    for standing in board:
        run, results = standing.rows[0], [row.result for row in standing.rows]
        if run.result.stand_in_error is not None:
            notes.append(
                f"{standing.method}: the score is its own policy's. Heatmaps, deviation tests and "
                f"cross-play use a stored imitation, {run.result.stand_in_error:.1%} off "
                "(relative RMS)."
            )
        if run.spec.budget and max(r.timesteps for r in results) > 1.1 * run.spec.budget:
            notes.append(
                f"{standing.method} went over its budget of {run.spec.budget:,} timesteps."
            )
        if (clipped := max(result.score.clipped for result in results)) > 0.01:
            notes.append(f"{standing.method}: up to {clipped:.0%} of actions are at max_rate.")
    first, *rest = (row.spec for standing in board for row in standing.rows)
    if any((spec.market, spec.effort) != (first.market, first.effort) for spec in rest):
        notes.append("These runs differ in market or in scoring effort, and are not comparable.")
    return notes


def _scenario(figures: Path, name: str, board: Sequence[Standing]) -> dict[str, Any]:
    spec, stem = board[0].rows[0].spec, file_name(name)
    env, effort = spec.env(), min(1, spec.effort) * min(1, 10 / spec.market["n_agents"])
    section: dict[str, Any] = {
        "name": name,
        "leaderboard": [standing.cells() for standing in board],
        "notes": _notes(board),
        "parameters": spec.market,
        "pictures": {},
        "deviation": None,
        "cross_play": None,
    }
    # The paper's two methods lead, then other learners, then rules; each kind from best to worst.
    ranked = sorted(
        board,
        key=lambda s: (s.method not in _PAPER_METHODS, s.rows[0].spec.method in methods.RULES),
    )
    policies: dict[str, Policies] = {}
    for standing in ranked[:_MOST_PLAYED]:
        try:
            if standing.rows[0].spec.market == spec.market:
                policies[standing.method] = open_policies(standing.rows[0].folder.path)[1]
        except (StoredRunError, OSError) as error:
            section["notes"].append(f"{standing.method} is left out of the figures. {error}")

    paths = {kind: figures / f"{stem}_{kind}.png" for kind in ("efficiency", "policy", "deviation")}
    if any(row.result.timesteps for standing in board for row in standing.rows):
        report_figures.efficiency(paths["efficiency"], board)
        section["pictures"]["efficiency"] = _embedded(paths["efficiency"])
    if policies:
        mapped = list(policies.items())[:_MOST_MAPPED]
        rows = {method: ("trader_0", lineup(env, each)[0]) for method, each in mapped}
        plotting.heatmaps(paths["policy"], env, rows)
        section["pictures"]["policy"] = _embedded(paths["policy"])
    if len(policies) > 1:
        (a, first), (b, second), *_ = policies.items()
        episodes = max(20, round(1000 * effort))
        test = deviation_test(env, first, second, episodes=episodes)
        report_figures.deviation_histograms(paths["deviation"], test, a, b)
        section["pictures"]["deviation"] = _embedded(paths["deviation"])
        section["deviation"] = {
            "episodes": episodes,
            "sides": [(a, b, test.a_among_b), (b, a, test.b_among_a)],
        }
        table = cross_play(env, policies, episodes=10 * episodes)
        best = {column: max(row[column] for row in table.values()) for column in table}
        section["cross_play"] = {"episodes": 10 * episodes, "table": table, "best": best}
    return section


def _sweeps(figures: Path, rows: Sequence[Row]) -> dict[str, dict[str, str]]:
    """A figure for each swept name, with a line for each combination of everything else."""
    series: dict[str, dict[str, list[tuple[Any, Row]]]] = {}
    for row in rows:
        swept = row.spec.swept_settings | row.spec.swept_market
        for name, value in swept.items():
            rest = [f"{key}={other}" for key, other in swept.items() if key != name]
            line = ", ".join([row.spec.name, row.spec.scenario, *rest])
            series.setdefault(name, {}).setdefault(line, []).append((value, row))
    pictures = {}
    for name, lines in series.items():
        path = figures / f"sweep_{file_name(name)}.png"
        report_figures.sweep(path, name, lines)
        pictures[name] = _embedded(path)
    return pictures


def write_report(
    out: Path,
    title: str,
    rows: Sequence[Row],
    failed: Mapping[str, str],
    skipped: Mapping[str, str],
) -> Path:
    figures, records = out / "figures", [row.folder.record() for row in rows]
    versions: dict[str, dict[str, None]] = {}
    for record in records:
        for library, version in record["versions"].items():
            versions.setdefault(library, {})[version] = None
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=StrictUndefined
    )
    page = templates.get_template("report.html.jinja").render(
        title=title,
        columns=LEADERBOARD_COLUMNS,
        scenarios=[_scenario(figures, name, board) for name, board in leaderboards(rows).items()],
        sweeps=_sweeps(figures, rows),
        failed=failed,
        skipped=skipped,
        commands=dict.fromkeys((record["command"], record.get("config")) for record in records),
        settings=dict.fromkeys(
            (
                r.spec.method_label,
                r.spec.method,
                json.dumps(r.spec.settings),
                r.spec.budget,
                r.spec.effort,
            )
            for r in rows
        ),
        versions=versions,
        curve_effort=CURVE_EFFORT,
        gain_floor=report_figures.GAIN_FLOOR,
    )
    write_atomically(out / "report.html", page.encode(errors="backslashreplace"))
    return out / "report.html"

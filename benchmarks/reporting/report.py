"""`report.html`: one self-contained page, with its figures also as files."""

from __future__ import annotations

import base64
from collections.abc import Callable, Mapping, Sequence
from itertools import islice, product
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from benchmarks.common.names import abridged, file_name
from benchmarks.reporting import across_tasks, leaderboard, report_figures
from benchmarks.reporting.deviator_figure import deviators
from benchmarks.reporting.leaderboard import Standing
from benchmarks.reporting.page import Page
from benchmarks.reporting.results import Row
from benchmarks.reporting.table import Table
from benchmarks.runs.spec import RunSpec, shown_value
from benchmarks.scoring.deviation import Deviation, cross_play, deviation_test
from benchmarks.scoring.result import USUAL_KIND, significant
from nash_agents.common.storage import StoredRunError, write_atomically
from trading_env import ParallelGame, Policies, PolicyError, UnresolvedModelError, game_of, offered

_MOST_PLAYED, _MOST_DEVIATORS, _MOST_DRAWN = 12, 6, 4
_SIMULATED_EPISODES, _PLAYED_EPISODES = 1000, 20  # in a repeat of the deviation test
_FEW_REPEATS = 10  # of that test, against each published policy
_PAPER_METHODS = ("nash-dqn", "fictitious-play")


def _embedded(path: Path) -> str:
    return base64.b64encode(path.with_suffix(".png").read_bytes()).decode()


class _Section:
    """One scenario's part of the page. Figures use each method's first seed."""

    def __init__(self, figures: Path, name: str, board: Sequence[Standing]) -> None:
        self.name, self._spec = name, board[0].rows[0].spec
        self.page = Page(lambda kind: figures / f"{file_name(name)}_{kind}.svg")
        self.tables, self.notes = leaderboard.tables(board), leaderboard.notes(board)
        self.parameters = {
            key: f"{x:g}" if isinstance(x, float) else abridged(shown_value(key, x), 120)
            for key, x in self._spec.market.items()
        }
        self.pictures: dict[str, Path] = {}
        self.deviation: Table | None = None
        self.cross_play: Table | None = None
        self.against_published: Table | None = None
        # The paper's two methods lead, then other learners, then yardsticks; each kind best first.
        ranked = sorted(board, key=lambda s: (s.method not in _PAPER_METHODS, s.yardstick))
        self._published = [standing.method for standing in ranked if standing.rows[0].published]
        own = [standing for standing in ranked if not standing.rows[0].published]
        ranked = [*own[:_MOST_PLAYED], *(each for each in ranked if each.rows[0].published)]
        firsts = {standing.method: standing.rows[0] for standing in ranked}
        if any(row.result.timesteps for standing in board for row in standing.rows):
            self._draw("efficiency", report_figures.efficiency, board)
        self.page.scores = {m: row.result.score for m, row in firsts.items()}
        scores = list(self.page.scores.items())
        scores = [(m, x) for m, x in scores if x.trace or (x.curve and x.search != "exact")]
        if scores:
            self._draw("deviator", deviators, dict(scores[:_MOST_DEVIATORS]))
        try:
            self._play(self._spec.env(), self._opened(firsts))
        except (StoredRunError, UnresolvedModelError, PolicyError) as error:
            self.notes.append(f"The figures that need play are left out. {error}")
        played = self.deviation, self.cross_play, self.against_published
        for table in filter(None, [*self.tables, *self.page.tables, *played]):
            table.save(figures.with_name("tables"), name)

    def _draw(self, kind: str, draw: Callable[..., None], *arguments: Any) -> None:
        self.pictures[kind] = self.page.path_of(kind)
        draw(self.pictures[kind], *arguments)

    def _opened(self, firsts: Mapping[str, Row]) -> dict[str, Policies]:
        policies = {}
        for method, row in firsts.items():
            try:
                policies[method] = row.policies()
            except (StoredRunError, OSError) as error:
                self.notes.append(f"{method} is left out of the figures. {error}")
        return policies

    def _play(self, env: ParallelGame, policies: Mapping[str, Policies]) -> None:
        effort = min(1, self._spec.effort) * min(1, 10 / len(env.possible_agents))
        episodes = max(2, round(_PLAYED_EPISODES * effort))
        if game_of(env):
            episodes = max(20, round(_SIMULATED_EPISODES * effort))
        if figures := offered(env, "figures"):
            self.page.episodes = 20 * episodes
            figures.draw(self.page, env, dict(islice(policies.items(), _MOST_DRAWN)))
        if len(policies) < 2:
            return
        (a, first), (b, second), *_ = policies.items()
        # A test between two published policies is the same in every report, so it is kept short.
        self.test_episodes = max(2, episodes // 10) if a in self._published else episodes
        test = deviation_test(env, first, second, episodes=self.test_episodes)
        self._draw("deviation", report_figures.deviation_histograms, test, a, b)
        self.cross_episodes = 10 * episodes
        self.deviation = _deviation_table({(a, b): test.a_among_b, (b, a): test.b_among_a})
        # Every pair of a suite's methods would take minutes, and would be the same in each report.
        crossed = dict(islice(policies.items(), _MOST_DRAWN if self._published else None))
        self.cross_play = _cross_play_table(cross_play(env, crossed, episodes=self.cross_episodes))
        published = {name: policies[name] for name in self._published if name in policies}
        own = {name: each for name, each in policies.items() if name not in published}
        if own and published:
            self.against_published = _against_published(env, own, published, episodes)


def _against_published(
    env: ParallelGame, own: Mapping[str, Policies], published: Mapping[str, Policies], episodes: int
) -> Table:
    cells = []
    for a, b in product(own, published):
        test = deviation_test(env, own[a], published[b], repeats=_FEW_REPEATS, episodes=episodes)
        cells.append([a, b, *(_difference(side) for side in (test.a_among_b, test.b_among_a))])
    columns = "yours", "published", "switching to yours", "switching from yours"
    return Table("Against the published policies", columns, cells)


def _difference(side: Deviation) -> str:
    difference, low, high = map(significant, (side.difference, *side.interval))
    return f"{difference} ({low} to {high})"


def _deviation_table(sides: Mapping[tuple[str, str], Deviation]) -> Table:
    columns = "one player on", "among", "p, equal means", "paired difference (95% interval)"
    cells = [[*names, f"{side.p_value:.2g}", _difference(side)] for names, side in sides.items()]
    return Table("Deviation test", columns, cells)


def _cross_play_table(values: Mapping[str, Mapping[str, float]]) -> Table:
    cells = [[name, *(significant(x, 3, 3) for x in row.values())] for name, row in values.items()]
    best = [max(values, key=lambda name: values[name][rivals]) for rivals in values]
    columns = ["one player, among rivals on", *values]
    return Table("Cross-play", columns, [*cells, ["best reply", *best]])


def _settings_table(specs: Sequence[RunSpec]) -> Table:
    columns = "name", "method", "settings changed", "budget", "scoring effort"
    cells = []
    for spec in specs:
        changed = ", ".join(f"{key}={value}" for key, value in spec.settings.items()) or "none"
        budget = f"{spec.budget:,}" if spec.budget else "its default"
        cells.append((spec.method_label, spec.method, changed, budget, f"{spec.effort:g}"))
    return Table("Methods", columns, list(map(list, dict.fromkeys(cells))))


def _sweeps(figures: Path, rows: Sequence[Row]) -> dict[str, Path]:
    """A figure for each swept name, with a line for each combination of everything else."""
    series: dict[str, dict[str, list[tuple[Any, Row]]]] = {}
    for row in rows:
        swept = row.spec.swept_settings | row.spec.swept_market
        for name, value in swept.items():
            rest = [f"{key}={other}" for key, other in swept.items() if key != name]
            notes = filter(None, (row.spec.method_note, row.spec.scenario_note))
            scored = [f"scored {row.kind}"] * (row.kind != USUAL_KIND)
            line = ", ".join([row.spec.name, row.spec.scenario, *scored, *rest, *notes])
            series.setdefault(name, {}).setdefault(line, []).append((value, row))
    pictures = {}
    for name, lines in series.items():
        pictures[name] = figures / f"sweep_{file_name(name)}.svg"
        report_figures.sweep(pictures[name], name, lines)
    return pictures


def _entrants(rows: Sequence[Row]) -> set[str]:
    """The methods that were trained here, if there are published ones to tell them from."""
    own = {row.spec.method_label for row in rows if not row.published}
    return own if any(row.published for row in rows) else set()


def write_report(
    out: Path,
    title: str,
    rows: Sequence[Row],
    failed: Mapping[str, str],
    skipped: Mapping[str, str],
    about: str = "",
) -> Path:
    figures, records = out / "figures", [row.record() for row in rows]
    versions: dict[str, dict[str, None]] = {}
    for record in records:
        for library, version in record["versions"].items():
            versions.setdefault(library, {})[version] = None
    boards = leaderboard.leaderboards(rows, failed)
    summary_picture = figures / "across-tasks.svg"
    if summary := across_tasks.summary(boards):
        report_figures.across_tasks(summary_picture, summary)
        for table in summary.tables():
            if table.cells:
                table.save(out / "tables", "across-tasks")
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=StrictUndefined
    )
    page = templates.get_template("report.html.jinja").render(
        title=title,
        about=about,
        embedded=_embedded,
        scenarios=[_Section(figures, *each) for each in boards.items()],
        summary=summary,
        summary_picture=summary_picture,
        entrants=_entrants(rows),
        sweeps=_sweeps(figures, rows),
        failed=failed,
        skipped=skipped,
        commands=dict.fromkeys((x["command"], x.get("config")) for x in records if "command" in x),
        settings=_settings_table([row.spec for row in rows]),
        versions=versions,
    )
    write_atomically(out / "report.html", page.encode(errors="backslashreplace"))
    return out / "report.html"

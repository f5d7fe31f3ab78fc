"""`report.html`: one self-contained page, with its figures also as files."""

from __future__ import annotations

import base64
from collections.abc import Callable, Mapping, Sequence
from itertools import islice, product
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from benchmarks.common.names import abridged, file_name
from benchmarks.reporting import policy_plot, report_figures
from benchmarks.reporting.across_tasks import Ranking, rankings, tables_and_notes
from benchmarks.reporting.leaderboard import Standing
from benchmarks.reporting.page import Page
from benchmarks.reporting.plotting import Styles
from benchmarks.reporting.results import Row, group_by
from benchmarks.reporting.run_figures import deviators
from benchmarks.reporting.table import Table
from benchmarks.runs import methods
from benchmarks.runs.spec import RunSpec, shown_value
from benchmarks.scoring.deviation import Deviation, cross_play, deviation_test
from benchmarks.scoring.result import USUAL_KIND, significant
from nash_agents.common.storage import StoredRunError, write_atomically
from trading_env import ParallelGame, Policies, PolicyError, UnresolvedModelError, game_of, offered

_MOST_PLAYED, _MOST_DEVIATORS, _MOST_DRAWN = 12, 6, 4  # these limit the methods in a figure
# A repeat of the deviation test has this many episodes in our games, and in a user's game.
_SIMULATED_EPISODES, _PLAYED_EPISODES = 1000, 20
_SHORT_REPEATS = 10  # the test against each published policy has only this many repeats
_PAPER_METHODS = ("nash-dqn", "fictitious-play")


def _embedded(path: Path) -> str:
    return base64.b64encode(path.with_suffix(".png").read_bytes()).decode()


def _featured(board: Sequence[Standing]) -> dict[str, Row]:
    """The first seed of each method whose policy is drawn and played, in order of priority.

    The pictures of published policies would be the same in every report and take minutes, so only
    the best of them stands beside the methods that were trained here.
    """
    own = [standing for standing in board if not standing.rows[0].published]
    own.sort(key=lambda standing: (standing.method not in _PAPER_METHODS, standing.yardstick))
    published = sorted((x for x in board if x.rows[0].published), key=lambda x: x.yardstick)
    featured = own[:_MOST_PLAYED]
    featured[_MOST_DRAWN - 1 : _MOST_DRAWN - 1] = published[:1]
    return {standing.method: standing.rows[0] for standing in featured}


class _Section:
    """One scenario's part of the page."""

    def __init__(self, out: Path, name: str, ranked: Sequence[Ranking], styles: Styles) -> None:
        board = ranked[0].boards[name]
        self.name, self._spec, featured = name, board[0].rows[0].spec, _featured(board)
        self.page = Page(lambda kind: out / "figures" / f"{file_name(name)}_{kind}.svg")
        self.page.styles = styles
        self.page.scores = {method: row.result.score for method, row in featured.items()}
        self.tables, self.notes = tables_and_notes(ranked, name)
        self.parameters = {
            key: f"{x:g}" if isinstance(x, float) else abridged(shown_value(key, x), 120)
            for key, x in self._spec.market.items()
        }
        self.pictures: dict[str, Path] = {}
        self.deviation: Table | None = None
        self.cross_play: Table | None = None
        self.against_published: Table | None = None

        if any(row.result.timesteps for standing in board for row in standing.rows):
            self._draw("efficiency", report_figures.learning_curves, board, styles)
        scores = [(m, row.result.score) for m, row in featured.items() if not row.published]
        searches = [(m, x) for m, x in scores if x.trace or (x.curve and x.search != "exact")]
        if searches:
            self._draw("deviator", deviators, dict(searches[:_MOST_DEVIATORS]))
        try:
            self._play(self._spec.env(), board, featured)
        except (StoredRunError, UnresolvedModelError, PolicyError) as error:
            self.notes.append(f"The figures from played episodes are left out. {error}")
        played = self.deviation, self.cross_play, self.against_published
        for table in filter(None, [*self.tables, *self.page.tables, *played]):
            table.save(out / "tables", name)

    def _draw(self, kind: str, draw: Callable[..., None], *arguments: Any) -> None:
        self.pictures[kind] = self.page.path_of(kind)
        draw(self.pictures[kind], *arguments)

    def _opened(self, rows: Mapping[str, Row]) -> dict[str, Policies]:
        policies = {}
        for method, row in rows.items():
            try:
                policies[method] = row.policies()
            except (StoredRunError, OSError) as error:
                self.notes.append(f"{method} is left out of the figures. {error}")
        return policies

    def _play(self, env: ParallelGame, board: Sequence[Standing], featured: dict[str, Row]) -> None:
        """Add the game's pictures of the policies, and play them against each other."""
        policies = self._opened(featured)
        effort = min(1, self._spec.effort) * min(1, 10 / len(env.possible_agents))
        episodes = max(2, round(_PLAYED_EPISODES * effort))
        if game_of(env):
            episodes = max(20, round(_SIMULATED_EPISODES * effort))
        self.page.episodes = 20 * episodes
        figures = offered(env, "figures") or policy_plot
        figures.draw(self.page, env, dict(islice(policies.items(), _MOST_DRAWN)))
        if published := {x.method: x.rows[0] for x in board if x.rows[0].published}:
            own = {name: each for name, each in policies.items() if name not in published}
            if own:
                rivals, few = self._opened(published), max(2, episodes // 10)
                self.against_published = _against_published(env, own, rivals, few)
            policies = own
        if len(policies) < 2:
            return
        (a, first), (b, second), *_ = policies.items()
        self.test_episodes, self.cross_episodes = episodes, 10 * episodes
        test = deviation_test(env, first, second, episodes=self.test_episodes)
        self._draw("deviation", report_figures.deviation_histograms, test, a, b, self.page.styles)
        self.deviation = _deviation_table({(a, b): test.a_among_b, (b, a): test.b_among_a})
        self.cross_play = _cross_play_table(cross_play(env, policies, episodes=self.cross_episodes))


def _against_published(
    env: ParallelGame, own: Mapping[str, Policies], published: Mapping[str, Policies], episodes: int
) -> Table:
    cells = []
    for a, b in product(own, published):
        test = deviation_test(env, own[a], published[b], repeats=_SHORT_REPEATS, episodes=episodes)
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
    def cells(spec: RunSpec) -> tuple[str, ...]:
        changed = ", ".join(f"{key}={value}" for key, value in spec.settings.items()) or "none"
        budget = f"{spec.budget:,}" if spec.budget else "its default"
        return spec.method_label, spec.method, budget, f"{spec.effort:g}", changed

    columns = "name", "method", "budget", "scoring effort", "settings changed", "scenarios"
    rows = [
        [*key, ", ".join(dict.fromkeys(spec.scenario_label for spec in alike))]
        for key, alike in sorted(group_by(specs, cells).items())
    ]
    return Table("Methods", columns, rows)


def _sweeps(figures: Path, rows: Sequence[Row], styles: Styles) -> dict[str, Path]:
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
        report_figures.sweep(pictures[name], name, lines, styles)
    return pictures


def _own_methods(rows: Sequence[Row]) -> list[str]:
    """The labels that stand out: the user's own methods, and in a suite all those trained here."""
    in_suite = any(row.published for row in rows)
    own = (x for x in rows if not x.published and (in_suite or methods.reference(x.spec.method)))
    return sorted({row.spec.method_label for row in own})


def _across_tasks(out: Path, ranking: Ranking, styles: Styles) -> Path:
    """Save the tables and the picture that span the scenarios, and return the picture's path."""
    about = "-".join(["across-tasks", *ranking.suffix.replace(",", "").split()])
    ranking.overview().save(out / "tables", about)
    picture = out / "figures" / f"{about}.svg"
    if ranking.summary:
        report_figures.across_tasks(picture, ranking.summary, styles)
        for table in ranking.summary.tables():
            if table.cells:
                table.save(out / "tables", about)
    return picture


def write_report(
    out: Path,
    title: str,
    rows: Sequence[Row],
    failed: Mapping[str, str],
    skipped: Mapping[str, str],
    about: str = "",
) -> Path:
    ranked, own = rankings(rows, failed), _own_methods(rows)
    styles, shown = Styles(own), [row for row in rows if not row.hidden]
    records = [row.record() for row in shown]
    versions: dict[str, dict[str, None]] = {}
    for record in records:
        for library, version in record["versions"].items():
            versions.setdefault(library, {})[version] = None
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=StrictUndefined
    )
    page = templates.get_template("report.html.jinja").render(
        title=title,
        about=about,
        hidden=sorted({row.spec.method_label for row in rows if row.hidden}),
        embedded=_embedded,
        rankings=[(each, _across_tasks(out, each, styles)) for each in ranked if each.boards],
        scenarios=[_Section(out, name, ranked, styles) for name in ranked[0].boards],
        own=own,
        sweeps=_sweeps(out / "figures", shown, styles),
        failed=failed,
        skipped=skipped,
        commands=dict.fromkeys((x["command"], x.get("config")) for x in records if "command" in x),
        settings=_settings_table([row.spec for row in shown]),
        versions=versions,
    )
    write_atomically(out / "report.html", page.encode(errors="backslashreplace"))
    return out / "report.html"

"""Ranking a comparison's runs among a suite's, and copying them into it with `publish`."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from pathlib import Path

from benchmarks.common.display import say
from benchmarks.published import store
from benchmarks.published.suite import Suite
from benchmarks.reporting.results import Row, finished_runs, group_by
from benchmarks.runs import methods
from benchmarks.runs.records import Result
from benchmarks.runs.spec import RunSpec
from nash_agents.common.storage import StoredRunError, locked

SHORT_RUNS = "short-runs"  # in a comparison, the folder of the runs at a suite's short budget


def short_run(suite: Suite, spec: RunSpec) -> RunSpec:
    """The same run at the short budget. It trains afresh, so that its schedules fit that budget."""
    return spec.model_copy(update={"budget": suite.short_budget, "curve_points": 0})


def suite_runs(suite: Suite, comparison: Path) -> tuple[list[Row], dict[str, str]]:
    """As `finished_runs`, with each row joined by the result of its short run."""
    rows, unreadable = finished_runs(comparison)
    short_rows, damaged = finished_runs(comparison, SHORT_RUNS)
    by_name = {short.spec.folder_name: short for short in short_rows}

    def short_result(row: Row) -> Result | None:
        short = by_name.get(row.spec.folder_name)
        if not short or short.spec.model_replaced or short.kind != row.kind:
            return None
        return None if short_run(suite, row.spec).differences(short.spec) else short.result

    unreadable |= {f"{SHORT_RUNS}/{name}": reason for name, reason in damaged.items()}
    return [suite.enrolled(row, short_result(row)) for row in rows], unreadable


def among_published(suite: Suite, own: Sequence[Row], tasks: Collection[str]) -> list[Row]:
    """`own`, and the published rows of `tasks` and of any other task that `own` has."""
    tasks = {*tasks, *(row.spec.scenario for row in own)}
    published = (row for row in store.published_rows(suite) if row.spec.scenario in tasks)
    # Runs in `own` that have been published must not appear twice.
    return [*own, *(row for row in published if not any(store.is_same_run(row, x) for x in own))]


def description(suite: Suite) -> str:
    """The suite's terms, which methods it has rows for, and which it still lacks."""
    by_method = group_by(store.published_rows(suite), lambda row: row.spec.method)
    listed = []
    for method, rows in by_method.items():
        tasks = [x for x in suite.scenarios if any(row.spec.scenario == x for row in rows)]
        limits = [f"only on {', '.join(tasks)}"] * (tasks != suite.scenarios)
        if len(rows) < (whole := len(tasks) * suite.seeds):
            limits.append(f"{len(rows)} of {whole} runs")
        listed.append(f"{method} ({'; '.join(limits)})" if limits else method)
    budgets = " and ".join(f"{budget:,}" for budget in (suite.budget, suite.short_budget) if budget)
    text = (
        f"Suite {suite.name}: {budgets} timesteps, seeds 0 to {suite.seeds - 1}, and "
        f"version {suite.scorer} of the scorer at effort {suite.effort:g}. "
        f"Published methods: {', '.join(listed) or 'none yet'}."
    )
    every_run = len(suite.scenarios) * suite.seeds
    if lacking := [name for name in suite.learners if len(by_method.get(name, [])) < every_run]:
        text += f" Ranks are provisional, since runs of {', '.join(lacking)} are still to come."
    return text


def publish(comparison: Path, suite_name: str, overwrite: bool = False) -> bool:
    """Add the runs that the suite lacks, and return whether none had to be refused.

    It reads only finished runs, so it may be repeated while the comparison goes on.
    """
    suite = Suite.named(suite_name)
    rows, refused = suite_runs(suite, comparison)
    if not rows and not refused:
        raise FileNotFoundError(f"{comparison} holds no finished run of a comparison.")
    with locked(suite.folder):
        present = {row.spec.folder_name: row for row in store.published_rows(suite)}
        store.settle(suite, present)
        for row in rows:
            earlier = present.get(row.spec.folder_name)
            is_there = earlier is not None and store.is_same_run(earlier, row)
            if earlier and is_there and (earlier.short_result or not row.short_result):
                continue
            if reason := _fault(suite, row):
                refused[row.spec.title] = reason
            elif earlier and not is_there and not overwrite:
                refused[row.spec.title] = "It is published already; --overwrite replaces that row."
            else:
                store.add(suite, row, present)
                say(f"Published: {row.spec.title}.")
    for title, reason in refused.items():
        say(f"Not published: {title}. {reason}", stderr=True)
    size = sum(path.stat().st_size for path in suite.folder.rglob("*") if path.is_file())
    say(f"{description(suite)} {suite.folder} holds {size / 1e6:.1f} MB.")
    return not refused


def _fault(suite: Suite, row: Row) -> str | None:
    spec = row.spec
    if row.misfit:
        return f"It does not fit suite {suite.name}: {row.misfit}."
    if spec.method not in methods.BUILT_IN or spec.method_label != spec.method:
        return "Only a built-in method under its own name is published."
    if spec.settings != row.suite_settings:
        return f"Its settings are {spec.settings}, and the suite's are {row.suite_settings}."
    if row.result.imitation_error is not None:
        return "It holds only an imitation of its policy."
    try:
        row.policies()
    except (StoredRunError, OSError) as error:
        return str(error)
    return None

"""Running a comparison: whatever is missing from its folder, and then the report."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.common.display import Display
from benchmarks.experiments.experiment import Experiment, Plan, check_tables, make_plan
from benchmarks.reporting.report import write_report
from benchmarks.reporting.results import Row, finished_runs, write_csv
from benchmarks.runs.folder import LOG_FILE, RunFolder, locked
from benchmarks.workers import cluster, processes
from nash_agents.common.storage import Folder


@dataclass(frozen=True)
class Comparison:
    """The finished runs in the folder, and by title why others failed or did not apply."""

    rows: list[Row]
    failed: dict[str, str]
    skipped: dict[str, str]
    report: Path


def compare(
    out: Folder, *, scheduler: str | None = None, overwrite: bool = False, **experiment: Any
) -> Comparison:
    """`nash-trading compare` from Python. Keyword arguments are the keys of a config file."""
    checked = Experiment.checked(experiment)
    check_tables(checked)
    listed = ", ".join(f"{k}={v!r}" for k, v in checked.model_dump(exclude_unset=True).items())
    provenance = {"command": f"benchmarks.compare({str(out)!r}, {listed})"}
    return run_comparison(checked, make_plan(checked), Path(out), provenance, scheduler, overwrite)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _prepare(plan: Plan, out: Path, provenance: dict[str, Any], overwrite: bool) -> list[RunFolder]:
    """Begin the runs that are missing, after checking that none would replace another."""
    runs = [RunFolder(out / "runs" / spec.folder_name) for spec in plan.runs]
    for run, spec in zip(runs, plan.runs, strict=True):
        if not overwrite:
            run.require_same(spec)
    for run, spec in zip(runs, plan.runs, strict=True):
        with locked(run.path):
            if overwrite:
                run.clear()
            run.begin(spec, provenance)
    return [run for run in runs if not run.finished]


def run_comparison(
    experiment: Experiment,
    plan: Plan,
    out: Path,
    provenance: dict[str, Any],
    scheduler: str | None,
    overwrite: bool,
) -> Comparison:
    if not plan.runs:
        raise ValueError("Nothing can run. " + " ".join((plan.failed | plan.skipped).values()))
    if RunFolder(out).occupied:
        raise FileExistsError(f"{out} holds a single run. Give the comparison a folder of its own.")
    failed = dict(plan.failed)
    with ExitStack() as stack:
        client = stack.enter_context(cluster.connect(scheduler)) if scheduler else None
        stack.enter_context(locked(out))
        missing = _prepare(plan, out, provenance, overwrite)
        display = stack.enter_context(Display())
        for word, reasons in (("Skipped", plan.skipped), ("Failed", failed)):
            for title, reason in reasons.items():
                display.say(f"{word}: {title}. {reason}")
        display.say(f"{len(plan.runs) - len(missing)} of {len(plan.runs)} runs are already done.")
        overall = display.task("all runs")
        overall("running", 0)
        outcomes: Iterator[processes.Outcome] = (
            cluster.run_on_cluster(missing, client)
            if client
            else processes.run_locally(
                missing, experiment.jobs or _cores(), lambda run: display.task(run.spec().title)
            )
        )
        stack.enter_context(closing(outcomes))  # type: ignore[type-var]
        for done, (run, error) in enumerate(outcomes, 1):
            title = run.spec().title
            display.drop(title)
            overall("running", done / len(missing))
            if error:
                failed[title] = error
                display.say(f"Failed: {title}. {error} Its log is {run.path / LOG_FILE}.")
            else:
                display.say(f"Done: {title}: gain {run.result().score.gain:.4g}.")
                write_csv(out, finished_runs(out)[0])
        rows, unreadable = finished_runs(out)
        failed |= unreadable
        write_csv(out, rows)
        overall("writing the report", None)
        report = write_report(out, experiment.title, rows, failed, plan.skipped)
    return Comparison(rows, failed, plan.skipped, report)

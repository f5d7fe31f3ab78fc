"""Runs in processes of their own, with one thread each, so that a crash takes only one run."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

from benchmarks.runs.folder import LOG_FILE, RunFolder
from benchmarks.workers.training import Show

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

Outcome = tuple[RunFolder, str | None]
"""A run, and why it failed if it did."""


def start(run: RunFolder, directory: Path) -> subprocess.Popen[str]:
    """Start a worker on `run`, looking for users' modules in `directory`."""
    with (run.path / LOG_FILE).open("ab") as log:
        return subprocess.Popen(
            # -P keeps the working directory from hiding installed packages.
            [sys.executable, "-P", "-m", "benchmarks.workers.worker", str(run.path.resolve())],
            cwd=directory,
            env=os.environ | _ONE_THREAD,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
        )


def follow(process: subprocess.Popen[str], run: RunFolder, show: Show) -> str | None:
    """Wait for a worker, and return why it failed if it did."""
    error = None
    with process:
        for line in process.stdout or ():
            message = json.loads(line)
            if "error" in message:
                error = message["error"]
            else:
                show(message["stage"], message["share"])
        code = process.wait()
    if run.finished:
        return None
    ending = f"was killed by signal {-code}" if code < 0 else f"ended with status {code}"
    return error or f"Its process {ending} before the run was finished."


def run_locally(
    runs: Sequence[RunFolder], jobs: int, show_for: Callable[[RunFolder], Show]
) -> Iterator[Outcome]:
    started: list[subprocess.Popen[str]] = []

    def work(run: RunFolder) -> Outcome:
        show = show_for(run)
        show("starting", None)
        try:
            started.append(process := start(run, Path.cwd()))
        except OSError as error:
            return run, f"Its process could not start: {error}"
        return run, follow(process, run, show)

    pool = ThreadPoolExecutor(jobs)
    try:
        for future in as_completed([pool.submit(work, run) for run in runs]):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for process in started:
            process.kill()

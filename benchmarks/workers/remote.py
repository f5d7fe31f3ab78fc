"""A run's task on a Dask worker. It starts a process, and so the worker imports no torch."""

from __future__ import annotations

import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from pathlib import Path

from benchmarks.workers.processes import Job, Supervisor

Files = dict[str, bytes]
_POLL_SECONDS = 0.5


def run_task(job: Job, files: Files, sources: Files) -> tuple[Files, str | None]:
    """The run's files afterwards, and why it failed if it did."""
    from distributed import get_worker

    worker = get_worker()
    key = worker.get_current_task()

    def wanted() -> bool:
        """Dask cannot stop a task. It marks one as cancelled when its client has gone."""
        task = worker.state.tasks.get(key)
        closing = worker.status.name in ("closing", "closed", "failed")
        return task is not None and task.state != "cancelled" and not closing

    with tempfile.TemporaryDirectory(prefix="nash-trading-") as scratch:
        run, code = Path(scratch, "run"), Path(scratch, "code")
        code.mkdir()
        for folder, contents in ((run, files), (code, sources)):
            for name, content in contents.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(content)
        job = replace(job, folder=str(run), shipped=True, fork=sys.platform == "linux")
        with Supervisor(code, [str(code), *sys.path]) as supervisor, ThreadPoolExecutor(1) as pool:
            outcome = pool.submit(supervisor.run, job, lambda *_: None)
            try:
                while not wait([outcome], _POLL_SECONDS).done and wanted():
                    pass
            finally:
                supervisor.stop()
        kept = (path for path in run.iterdir() if path.is_file())
        return {path.name: path.read_bytes() for path in kept}, outcome.result()

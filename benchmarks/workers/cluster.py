"""Runs on a Dask cluster. Files travel with the tasks, so no file system need be shared."""

from __future__ import annotations

import sys
import sysconfig
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.runs.folder import RUN_FILES, RunFolder, locked
from benchmarks.runs.methods import describe
from benchmarks.workers import processes
from nash_agents.common.storage import write_atomically

Files = dict[str, bytes]
_OWN_PACKAGES = ("trading_env", "nash_agents", "baselines", "benchmarks")


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            '--scheduler needs Dask. In a clone of nash-trading, run: pip install ".[cluster]"   '
            "(the extra is nash-trading[cluster])"
        ) from error
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"No Dask scheduler answers at {address}: {error}") from None


def _working_directory_modules() -> Files:
    """The source of the modules that have been imported from the working directory."""
    here, sources = Path.cwd(), {}
    installed = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    for name, module in list(sys.modules.items()):
        path = Path(getattr(module, "__dict__", {}).get("__file__") or "")
        ours = name.partition(".")[0] in (*_OWN_PACKAGES, "__main__", "__mp_main__")
        if ours or path.suffix != ".py" or any(path.is_relative_to(x) for x in installed):
            continue
        if path.is_relative_to(here):
            # A package goes whole, since it may import its other modules only when it runs.
            for file in path.parent.rglob("*.py") if path.name == "__init__.py" else [path]:
                sources[file.relative_to(here).as_posix()] = file.read_bytes()
    return sources


def _read(run: RunFolder) -> Files:
    return {name: (run.path / name).read_bytes() for name in RUN_FILES if run.has(name)}


def _on_worker(files: Files, sources: Files) -> tuple[Files, str | None]:
    with tempfile.TemporaryDirectory(prefix="nash-trading-") as scratch:
        run, directory = RunFolder(Path(scratch, "run")), Path(scratch, "code")
        directory.mkdir()
        for folder, contents in ((run.path, files), (directory, sources)):
            for name, content in contents.items():
                write_atomically(folder / name, content)
        error = processes.follow(processes.start(run, directory), run, lambda *_: None)
        return _read(run), error


def run_on_cluster(runs: Sequence[RunFolder], client: Any) -> Iterator[processes.Outcome]:
    from distributed import as_completed

    sources = _working_directory_modules()
    futures = {client.submit(_on_worker, _read(run), sources, pure=False): run for run in runs}
    for future in as_completed(list(futures), loop=client.loop):
        run = futures.pop(future)
        try:
            files, error = future.result()
            with locked(run.path):
                for name in RUN_FILES:  # in this order, the result is written last
                    if name in files:
                        write_atomically(run.path / name, files[name])
        except Exception as failure:
            error = f"The cluster could not run it. {describe(failure)}"
        yield run, error

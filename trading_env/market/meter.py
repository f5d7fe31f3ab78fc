"""Counts the timesteps that markets take, so that no learner has to report its own.

Each process keeps its count in a small file of a shared folder, which an environment variable
names. Copies of an env are therefore counted too, in this process and in those that it starts.
"""

from __future__ import annotations

import mmap
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

_VARIABLE = "NASH_TRADING_METER"
_folder = os.environ.get(_VARIABLE)
_tally: memoryview | None = None


def _point_at(folder: str | None) -> None:
    global _folder, _tally
    _folder, _tally = folder, None
    if folder is None:
        os.environ.pop(_VARIABLE, None)
    else:
        os.environ[_VARIABLE] = folder


def record(timesteps: int) -> None:
    """Add to the running count, if there is one."""
    global _tally
    if _folder is None:
        return
    if _tally is None:
        try:
            descriptor, _ = tempfile.mkstemp(dir=_folder)
        except FileNotFoundError:  # this process outlived the count that started it
            _point_at(None)
            return
        os.write(descriptor, bytes(8))
        _tally = memoryview(mmap.mmap(descriptor, 8)).cast("Q")
        os.close(descriptor)
    _tally[0] += timesteps


@contextmanager
def count_timesteps() -> Iterator[Callable[[], int]]:
    """Within the block, the function given returns the timesteps taken since the block began."""
    outer = _folder
    with tempfile.TemporaryDirectory(prefix="nash-trading-meter-") as folder:

        def total() -> int:
            counts = (file.read_bytes().ljust(8, b"\0") for file in Path(folder).iterdir())
            return sum(memoryview(count).cast("Q")[0] for count in counts)

        _point_at(folder)
        try:
            yield total
        finally:
            _point_at(outer)
            record(total())


if hasattr(os, "register_at_fork"):
    # A forked child would otherwise race its parent for one file.
    os.register_at_fork(after_in_child=lambda: _point_at(_folder))

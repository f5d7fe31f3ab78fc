"""Sharing a folder with other processes, and with the user's own files.

The product replaces or removes only what it can tell that it wrote. Anything else that is in the
way is refused, or set aside under another name.
"""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

LOCK_FILE = ".nash-trading.lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the only writer of `folder`. The system frees the lock however the process ends."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; a run needs a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / LOCK_FILE)
    try:
        lock.acquire(timeout=0.5)
    except Timeout:
        raise BlockingIOError(f"{folder} is in use by another process.") from None
    try:
        yield
    finally:
        lock.release()


def remove_partial_writes(folder: Path, names: Iterable[str]) -> None:
    """Remove what a killed `write_atomically` of one of `names` left behind."""
    ours = re.compile(rf"\.({'|'.join(map(re.escape, names))})\.\d+\.partial")
    for path in folder.glob(".*.partial"):
        if ours.fullmatch(path.name):
            path.unlink()


def in_the_way(folder: Path, names: Iterable[str]) -> FileExistsError:
    return FileExistsError(
        f"{folder} holds {', '.join(names)}, which this command would replace and did not write. "
        "Choose another folder, or pass --overwrite to keep such files under other names."
    )


def set_aside(path: Path) -> str:
    """Give a user's file a free name beside its own, and return a sentence that says so."""
    names = (f"{path.stem}.kept-{number}{path.suffix}" for number in itertools.count(1))
    kept = next(each for each in map(path.with_name, names) if not os.path.lexists(each))
    path.rename(kept)
    return f"{path} is not as nash-trading wrote it, so it is kept as {kept.name}."

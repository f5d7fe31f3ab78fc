"""The seconds that a method is charged."""

from __future__ import annotations

import importlib
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks.runs.user_code.sources import is_library


class Stopwatch:
    """Wall time, less the pauses. A pause within a pause is taken off once."""

    def __init__(self, seconds: float = 0.0) -> None:
        self._zero = time.perf_counter() - seconds

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._zero

    def _wind_back(self, seconds: float) -> None:
        self._zero = time.perf_counter() - seconds

    @contextmanager
    def paused(self) -> Iterator[float]:
        """Gives the reading, at which the watch stands again when the block ends."""
        reading = self.seconds
        try:
            yield reading
        finally:
            self._wind_back(reading)

    @contextmanager
    def pausing_for_imports(self) -> Iterator[None]:
        """Libraries load lazily: torch's first optimiser alone takes seconds to import.

        A user's own module is charged, since importing it may be how the method trains.
        """
        # Both the import statement and import_module load a module through this function.
        machinery: Any = vars(importlib)["_bootstrap"]
        load, thread = machinery._find_and_load, threading.get_ident()

        def timed(name: str, *more: Any, **options: Any) -> Any:
            if name in sys.modules or threading.get_ident() != thread:
                return load(name, *more, **options)
            reading = self.seconds
            module = load(name, *more, **options)
            file = getattr(module, "__dict__", {}).get("__file__")
            if isinstance(file, str) and is_library(Path(file)):
                self._wind_back(reading)
            return module

        machinery._find_and_load = timed
        try:
            yield
        finally:
            machinery._find_and_load = load

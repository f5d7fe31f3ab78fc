"""`nash-trading speed`: the measurements behind docs/performance.md."""

from __future__ import annotations

import os
import platform
from collections.abc import Callable, Iterator, Sequence

from benchmarks.common.display import say, show_table
from benchmarks.studies import calibration, envs, hidden, learners, memory, scorer
from nash_agents.common.runtime import one_thread
from nash_agents.common.storage import versions
from nash_agents.common.validation import suggest

_QUICK = ("envs", "scaling")


def run(chosen: Sequence[str], long: bool, seeds: int) -> None:
    # Each part yields its column names, and then its rows.
    parts: dict[str, Callable[[], Iterator[list[str]]]] = {
        "envs": envs.step_rates,
        "scaling": envs.scaling,
        "scorer": scorer.accuracy,
        "reference": lambda: hidden.reference(min(seeds, 3)),
        "noise": hidden.noise,
        "memory": lambda: memory.accuracy(min(seeds, 3)),
        "one-step": memory.diagnosis,
        "reading": calibration.reading,
        "coverage": calibration.coverage,
        "accuracy": lambda: learners.accuracy(seeds),
        "cost": learners.cost,
        "games": learners.games,
        "populations": learners.populations,
    }
    for name in chosen:
        if name not in parts:
            raise ValueError(f"Unknown part {name!r}. {suggest(name, parts)}")
    libraries = ", ".join(f"{name} {version}" for name, version in versions().items())
    say(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    say(f"{libraries}. One thread; compare figures within a run only.")
    for name in chosen or (parts if long else _QUICK):
        with one_thread():
            lines, rows = parts[name](), []
            columns = next(lines)
            for row in lines:
                rows.append(row)
                if name not in _QUICK:
                    say(f"{name}: {' | '.join(row)}")
        show_table(name, columns, rows)

"""Noticing that a user's method is model-based, so that it is not ranked with the learners.

Every solver, and the differentiable form of a game, begins by reading `env.parameters` or
`env.simulation`. So it is enough to watch those, and to look at the call stack to see who asked.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from pathlib import Path
from traceback import walk_stack
from types import FrameType
from typing import Any

from benchmarks.runs.user_code.clashes import OUR_PACKAGES, is_installed
from trading_env import BatchedGame, GameEnv, array_game_of

_ATTRIBUTES = ("parameters", "simulation")
_MODULES_THAT_USE_THE_MODEL = (
    "baselines.common.differentiable",
    "baselines.exact",
    "baselines.open_loop",
    "baselines.reference",
    "benchmarks.scoring",
)
_watches: list[list[str]] = []


def note(reason: str) -> None:
    """Record what a method did, if one is being watched. `reason` completes "The method ..."."""
    for reasons in _watches:
        if reason not in reasons:
            reasons.append(reason)


@contextmanager
def watching(package: str) -> Iterator[list[str]]:
    """Collect the ways in which the user's code uses a game's model within the block.

    Args:
        package: the method's own, which counts as the user's code even if it is installed.
    """
    watched = list(product((GameEnv, BatchedGame), _ATTRIBUTES))
    for env_class, name in watched:
        setattr(env_class, name, property(partial(_read, package, name), partial(_write, name)))
    reasons: list[str] = []
    _watches.append(reasons)
    try:
        yield reasons
    finally:
        _watches.pop()
        for env_class, name in watched:
            delattr(env_class, name)


def _write(name: str, env: Any, value: Any) -> None:
    vars(env)[name] = value


def _read(package: str, name: str, env: Any) -> Any:
    if name not in vars(env):
        raise AttributeError(name)
    reader = sys._getframe(1)
    while reader.f_code.co_name == "__getattr__" and reader.f_back:  # a wrapper passes it on
        reader = reader.f_back
    # An env reads its own attributes at every step, which must stay cheap.
    if not _module(reader).startswith("trading_env.") or reader.f_code is array_game_of.__code__:
        _trace_back(reader, package, name)
    return vars(env)[name]


def _trace_back(reader: FrameType, package: str, name: str) -> None:
    """Find the user's code behind a read. Reads by the run's own score are ignored."""
    called: list[FrameType] = []
    for frame, _ in walk_stack(reader):
        if _module(frame).startswith("benchmarks.workers."):
            return
        if _is_users(frame, package):
            if not called:
                note(f"reads env.{name}")
            elif _use_the_model(called):
                note(f"calls {called[-1].f_code.co_qualname.partition('.')[0]}")
            return
        called.append(frame)


def _use_the_model(called: list[FrameType]) -> bool:
    """`array_game_of` counts only if the user calls it; baselines use it to tell a game's kind."""
    in_solver = any(_module(frame).startswith(_MODULES_THAT_USE_THE_MODEL) for frame in called)
    return in_solver or called[-1].f_code is array_game_of.__code__


def _module(frame: FrameType) -> str:
    return frame.f_globals.get("__name__") or ""


def _is_users(frame: FrameType, package: str) -> bool:
    top = _module(frame).partition(".")[0]
    if top in OUR_PACKAGES or top in sys.stdlib_module_names:
        return False
    return top == package or not is_installed(Path(frame.f_code.co_filename))

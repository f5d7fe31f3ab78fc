"""Keeps a package's former module names importable, from one table.

Programs and pickles name modules. A table maps each former module to where its content went:
`"new.module"` for all that is in that module, and `"Old=new.module:New"` for one renamed thing.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

Table = Mapping[str, Sequence[str]]


class _Finder(MetaPathFinder, Loader):
    def __init__(self) -> None:
        self.homes: dict[str, Sequence[str]] = {}

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in self.homes else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = forwarding(module.__name__)


_FINDER = _Finder()


def _look_up(module: str, name: str) -> Any:
    package, folder = module.partition(".")[0], vars(sys.modules[module]).get("__path__", [])
    # `from folder import submodule` asks here first, perhaps while the homes are being imported.
    passed_on = name.startswith("__") or PathFinder.find_spec(name, folder)
    for home in () if passed_on else _FINDER.homes[module]:
        old, _, place = home.rpartition("=")
        path, _, new = place.partition(":")
        if old in ("", name) and (new or name) in vars(found := import_module(f"{package}.{path}")):
            return getattr(found, new or name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def forwarding(module: str) -> Callable[[str], Any]:
    """The `__getattr__` for a folder that has taken over the name of a former module."""
    return partial(_look_up, module)


def keep(package: str, table: Table) -> Callable[[str], Any]:
    """Serve `table`, and return the `__getattr__` that offers its modules on the package."""
    _FINDER.homes |= {f"{package}.{name}": homes for name, homes in table.items()}
    if _FINDER not in sys.meta_path:
        sys.meta_path.append(_FINDER)  # last, so that a real module of the same name wins

    def former_module(name: str) -> Any:
        if name not in table:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return import_module(f"{package}.{name}")

    return former_module

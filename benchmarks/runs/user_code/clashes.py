"""Living beside a user's own package named `baselines` or `benchmarks`.

Ours keep their names. Theirs is imported under an alias, and within it the name means itself.
"""

from __future__ import annotations

import builtins
import os
import sys
from collections.abc import Iterable
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

OUR_PACKAGES = ("trading_env", "nash_agents", "baselines", "benchmarks")
OUR_ROOT = Path(__file__).resolve().parents[3]
ALIAS = "_users_"


def is_installed(path: Path) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


def _namesake_in(entry: str, name: str) -> Path | None:
    folder = Path(entry).resolve()
    files = folder / name / "__init__.py", folder / f"{name}.py"
    return None if folder == OUR_ROOT else next(filter(os.path.isfile, files), None)


def namesake(name: str) -> Path | None:
    """The user's own module or package that is named like our package `name`, if there is one."""
    if name not in OUR_PACKAGES:
        return None
    for entry in (os.getcwd(), *sys.path):
        folder = Path(entry).resolve()
        if folder == OUR_ROOT or is_installed(folder) or (folder / "nash_agents").is_dir():
            continue
        if found := _namesake_in(entry, name):
            return found
        if any((folder / name).glob("*.py")):
            return folder / name
    return None


def ours_first(entries: Iterable[str]) -> list[str]:
    """A search path of absolute entries, with those that would hide our packages last."""
    absolute = dict.fromkeys(os.path.abspath(entry) for entry in entries)
    return sorted(absolute, key=lambda x: any(_namesake_in(x, name) for name in OUR_PACKAGES))


def require_ours() -> None:
    """Name the clash, where Python would otherwise complain of a missing submodule."""
    for name in OUR_PACKAGES:
        spec = None if name in sys.modules else find_spec(name)
        file = spec.origin if spec else getattr(sys.modules.get(name), "__file__", None)
        if file and Path(file).resolve().parents[1] != OUR_ROOT:
            raise ImportError(
                f"{file} hides nash-trading's package of the same name. Rename it, or use the "
                "nash-trading command, which can work beside it."
            )


def hint(error: BaseException) -> str:
    """A sentence to add to an error that may come from getting our package in place of theirs."""
    if isinstance(error, ImportError | AttributeError):
        for name in OUR_PACKAGES:
            if f"'{name}" in str(error) and (theirs := namesake(name)):
                return (
                    f" Outside {theirs}, `import {name}` gives nash-trading's package of the same "
                    "name. Rename yours."
                )
    return ""


def aliased(module: str) -> str:
    """The name under which to import what the user calls `module`."""
    top, _, below = module.partition(".")
    theirs = namesake(top)
    if theirs is None:
        return module
    folder, first = theirs if theirs.is_dir() else theirs.parent, below.partition(".")[0]
    if first and not ((folder / first).is_dir() or (folder / f"{first}.py").is_file()):
        return module
    if _FINDER not in sys.meta_path:
        sys.meta_path.insert(0, _FINDER)
    return ALIAS + module


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        own = module.__name__.removeprefix(ALIAS).partition(".")[0]

        def redirected(
            name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
        ) -> ModuleType:
            theirs = level == 0 and name.partition(".")[0] == own
            return __import__(ALIAS + name if theirs else name, globals, locals, fromlist, level)

        vars(module)["__builtins__"] = vars(builtins) | {"__import__": redirected}
        super().exec_module(module)


class _Finder(MetaPathFinder):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(ALIAS):
            return None
        if path is not None:
            spec = PathFinder.find_spec(name, path)
        elif (theirs := namesake(name.removeprefix(ALIAS))) and theirs.is_dir():
            spec = ModuleSpec(name, None, is_package=True)
            spec.submodule_search_locations = [str(theirs)]
        else:
            spec = spec_from_file_location(name, theirs) if theirs else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.loader.path)
        return spec


_FINDER = _Finder()

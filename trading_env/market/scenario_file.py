"""A market from a TOML file whose top-level keys are market parameters."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from trading_env.market.toml_file import TomlFile


def is_scenario_file(scenario: Any) -> bool:
    """Whether `scenario` is the path of a file, and not the name of a built-in scenario."""
    if isinstance(scenario, str):
        return scenario.strip().lower().endswith(".toml")
    return isinstance(scenario, os.PathLike)


def open_scenario(scenario: str | os.PathLike[str]) -> TomlFile:
    path = Path(os.fspath(scenario).strip()).expanduser()
    try:
        return TomlFile(path)
    except OSError as error:
        raise ValueError(f"Cannot read the scenario file {path}: {error.strerror}.") from None


def values_in(file: TomlFile) -> dict[str, Any]:
    """The file's parameters. Keys may be in any case, and a model's `file` is beside this one."""
    values: dict[str, Any] = {}
    for key, value in file.values.items():
        name, dot, field = key.strip().partition(".")
        if (name := name.lower() + dot + field) in values:
            raise ValueError(f"The key {name} is given twice.")
        values[name] = _anchored(file.path.parent, field, value)
    return values


def _anchored(folder: Path, key: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _anchored(folder, name, item) for name, item in value.items()}
    if key.strip().lower() == "file" and isinstance(value, str):
        return str(folder / Path(value).expanduser())
    return value

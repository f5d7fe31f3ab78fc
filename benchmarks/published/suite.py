"""A suite: the tasks, seeds, budget and scorer that make different people's runs comparable."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import Field, JsonValue

from benchmarks.reporting.results import Row
from benchmarks.runs import methods, scenarios
from benchmarks.runs.records import Result
from benchmarks.scoring.result import SCORER
from nash_agents.common.storage import Folder
from nash_agents.common.validation import Settings
from trading_env import ALL_SCENARIOS
from trading_env.market.toml_file import TomlFile
from trading_env.names import unknown_name

SUITE_FILE = "suite.toml"
_OLDEST_SCORER = 3  # from this version on, gains are close enough to be ranked together
_SHIPPED = Path(__file__).parent
AnyRow = TypeVar("AnyRow", bound=Row)
ByMethod = dict[str, dict[str, JsonValue]]


def _by_canonical_name(settings: ByMethod) -> ByMethod:
    """Key `settings` by registered names, or a method would silently run at its defaults."""
    renamed = {methods.canonical(name): table for name, table in settings.items()}
    if len(renamed) < len(settings):
        raise ValueError(f"The settings name a method twice: {', '.join(settings)}.")
    return renamed


class Suite(Settings):
    """A folder's `suite.toml`. The fields mean what they do in a config file.

    Attributes:
        short_budget: a second, smaller budget at which every method is ranked too.
        scorer: the earliest version of the score that a row may have.
        brief_runs: runs draw no pictures of their own and measure no `distance`, to save time.
        learners: the methods that the suite is to have on every task, once it is complete.
        settings: by method, the settings with which it is run.
        task_settings: by task and then by method, further settings on top of those.
    """

    folder: Path
    scenarios: Annotated[list[str], Field(min_length=1)]
    seeds: int = Field(ge=1)
    budget: int = Field(ge=1)
    short_budget: int = Field(default=0, ge=0)
    effort: float = Field(default=1.0, gt=0)
    scorer: int
    curve_points: int = Field(default=0, ge=0)
    market: dict[str, JsonValue] = {}
    brief_runs: bool = False
    learners: list[str] = []
    settings: ByMethod = {}
    task_settings: dict[str, ByMethod] = {}

    @classmethod
    def named(cls, suite: Folder) -> Suite:
        """A suite that ships with the package, by its name, or the one in a folder."""
        shipped = {path.parent.name: path.parent for path in _SHIPPED.glob(f"*/{SUITE_FILE}")}
        folder = shipped.get(os.fspath(suite).strip().lower(), Path(suite))
        if not (folder / SUITE_FILE).is_file():
            unknown = unknown_name("suite", os.fspath(suite), shipped)
            raise ValueError(f"{unknown} Your own is a folder with a {SUITE_FILE}.")
        file = TomlFile(folder / SUITE_FILE)
        try:
            found = cls.checked(file.values | {"folder": folder.resolve()})
            for task in found.scenarios:
                if task not in ALL_SCENARIOS:  # a file or a function could change unseen
                    raise unknown_name("scenario", task, ALL_SCENARIOS)
            settings = _by_canonical_name(found.settings)
            by_task = {found.task(x): _by_canonical_name(y) for x, y in found.task_settings.items()}
        except ValueError as error:
            raise ValueError(file.locate(error)) from None
        return found.model_copy(update={"settings": settings, "task_settings": by_task})

    @property
    def name(self) -> str:
        return self.folder.name

    def task(self, scenario: str) -> str:
        """The task's name as the suite has it, or an error that offers the nearest."""
        if (task := scenarios.canonical(scenario)) not in self.scenarios:
            raise ValueError(f"Suite {self.name}: {unknown_name('task', scenario, self.scenarios)}")
        return task

    def settings_for(self, method: str, task: str) -> dict[str, JsonValue]:
        return self.settings.get(method, {}) | self.task_settings.get(task, {}).get(method, {})

    def require_scorer(self) -> None:
        if not _OLDEST_SCORER <= self.scorer <= SCORER:
            raise ValueError(
                f"Suite {self.name} is scored by version {self.scorer} of the scorer, and this "
                f"release has version {SCORER}. Their gains cannot be ranked together."
            )

    def enrolled(self, row: AnyRow, short_result: Result | None) -> AnyRow:
        """`row`, with the fields that rank it in this suite."""
        return replace(
            row,
            misfit=self.misfit(row),
            suite_settings=self.settings_for(row.spec.method, row.spec.scenario),
            short_budget=self.short_budget,
            short_result=short_result,
        )

    def misfit(self, row: Row) -> str:
        """What keeps a finished run from being ranked with the suite's. Empty if nothing does."""
        spec, result, score = row.spec, row.result, row.result.score
        if spec.scenario not in self.scenarios:
            return "another task"
        found: dict[str, tuple[Any, Any]] = {
            "budget": (spec.budget, self.budget),
            "effort": (spec.effort, self.effort),
            "scorer": (min(score.scorer, self.scorer), self.scorer),
            "memory": (spec.memory, True),
            "discount": (spec.discount or spec.default_discount or 1, 1),
        }
        for name, usual in scenarios.parameters(spec.scenario, self.market).items():
            found[name] = spec.market.get(name), usual
        faults = [f"{name}={own}" for name, (own, usual) in found.items() if own != usual]
        if spec.seed >= self.seeds:
            faults.append("other seeds")
        if spec.model_replaced:
            faults.append("model replaced")
        if not faults and not result.is_within(self.budget):
            faults.append("over the budget")
        return ", ".join(faults)

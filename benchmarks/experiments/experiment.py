"""A comparison as the user describes it, and the runs that it stands for."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import Field, JsonValue, field_validator

from baselines import NoEquilibriumError, NotApplicableError
from benchmarks.runs import methods
from benchmarks.runs.spec import RunSpec
from benchmarks.scoring.score import MAX_EFFORT
from nash_agents.common.validation import Settings, suggest
from trading_env import market_parameters

MAX_RUNS = 10_000
Values = dict[str, JsonValue]
Names = Annotated[list[str], Field(min_length=1)]


def lower_keys(values: Mapping[str, Any]) -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in values.items():
        if (name := key.strip().lower()) in lowered:
            raise ValueError(f"The key {name} is given twice.")
        lowered[name] = value
    return lowered


def unquoted(value: Any) -> Any:
    """`value`, with text that spells a number or a truth value turned into one."""
    if isinstance(value, list):
        return [unquoted(item) for item in value]
    if not isinstance(value, str):
        return value
    text = value.strip().lower()
    if re.fullmatch(r"[+-]?[\d_.]+(e[+-]?\d+)?", text):
        for kind in (int, float):
            with suppress(ValueError):
                return kind(text)
    return {"true": True, "false": False}.get(text, value)


class Experiment(Settings):
    """Methods × scenarios × seeds. docs/benchmarks.md describes each field as a config key."""

    title: str = "Comparison"
    methods: Names = ["nash-dqn", "fictitious-play", "twap"]
    scenarios: Names = ["paper"]
    seeds: int = Field(3, ge=1, le=MAX_RUNS)
    budget: int | None = Field(None, ge=1, le=10**12)
    effort: float = Field(1.0, gt=0, le=MAX_EFFORT)
    curve_points: int = Field(4, ge=0, le=20)
    jobs: int | None = Field(None, ge=1, le=1024)
    market: Values = {}
    settings: dict[str, Values] = {}
    sweep: dict[str, dict[str, Annotated[list[JsonValue], Field(min_length=1)]]] = {}

    @field_validator("methods", "scenarios", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("seeds", "budget", "curve_points", "jobs", mode="before")
    @classmethod
    def _number(cls, value: Any) -> Any:
        return unquoted(value)


@dataclass
class Plan:
    """The runs to do, and by title those that do not apply or whose method cannot be loaded."""

    runs: list[RunSpec] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)


def _tidy(values: Mapping[str, Any], fold_case: bool) -> dict[str, Any]:
    tidied = {key: unquoted(value) for key, value in values.items()}
    if not fold_case:
        return tidied
    return {
        k: v.strip().lower() if isinstance(v, str) else v for k, v in lower_keys(tidied).items()
    }


def _grid(sweep: Mapping[str, list[Any]]) -> Iterator[dict[str, Any]]:
    for values in itertools.product(*sweep.values()):
        yield dict(zip(sweep, values, strict=True))


def _entry(tables: Mapping[str, Any], name: str) -> dict[str, Any]:
    """The table for `name`, whatever its letter case."""
    return next((dict(t) for key, t in tables.items() if key.lower() == name.lower()), {})


def _configurations(e: Experiment) -> list[tuple[str, str, dict[str, Any], dict[str, Any]]]:
    """Each listed method's name, its method, its settings and its sweep."""
    found = {}
    for name in (name.strip() for name in e.methods):
        settings = _entry(e.settings, name)
        based_on = [settings.pop(key) for key in list(settings) if key.lower() == "method"]
        method = methods.canonical(str(based_on[0]) if based_on else name)
        name, ours = name if based_on else method, method in methods.BUILT_IN
        found[name] = name, method, _tidy(settings, ours), _tidy(_entry(e.sweep, name), ours)
    return list(found.values())


def check_tables(e: Experiment) -> None:
    """Refuse settings and sweeps for a method that is not listed, which are usually a typo."""
    listed = [name.strip().lower() for name in e.methods]
    for name in [*e.settings, *(key for key in e.sweep if key.lower() != "market")]:
        if name.lower() not in listed:
            raise ValueError(
                f"Unknown method {name!r} in settings or sweep: it is not among the methods. "
                f"{suggest(name, listed)}"
            )


def make_plan(e: Experiment) -> Plan:
    """Expand an experiment, and raise on anything unknown or out of range before any training."""
    configurations, plan = _configurations(e), Plan()
    scenarios = dict.fromkeys(name.strip().lower() for name in e.scenarios)
    market, market_sweep = _tidy(e.market, True), _tidy(_entry(e.sweep, "market"), True)
    count = sum(math.prod(map(len, sweep.values())) for *_, sweep in configurations)
    count *= len(scenarios) * math.prod(map(len, market_sweep.values())) * e.seeds
    if count > MAX_RUNS:
        raise ValueError(f"This comparison has {count:,} runs, above the limit of {MAX_RUNS:,}.")
    cells = {}
    for scenario, swept_market in itertools.product(scenarios, _grid(market_sweep)):
        if "scenario" in market | swept_market:
            raise ValueError("The key scenario is not a market parameter; name scenarios instead.")
        parameters = market_parameters(scenario, **market | swept_market)
        for name, method, settings, sweep in configurations:
            for swept in _grid(sweep):
                spec = RunSpec(
                    method=method,
                    name=name,
                    scenario=scenario,
                    market=parameters.model_dump(mode="json"),
                    settings=settings | swept,
                    budget=e.budget,
                    effort=e.effort,
                    curve_points=e.curve_points,
                    swept_settings=swept,
                    swept_market=swept_market,
                )
                cells[spec.folder_name] = spec
    usable = []
    for spec in cells.values():
        title = f"{spec.method_label} on {spec.scenario_label}"
        try:
            methods.check(spec.method, spec.env(), spec.settings)
            usable.append(spec)
        except (NotApplicableError, NoEquilibriumError) as error:
            plan.skipped[title] = str(error)
        except methods.MethodError as error:
            plan.failed[title] = str(error)
    # Seed by seed, so that an interrupted comparison already has something of every method.
    plan.runs = [s.model_copy(update={"seed": seed}) for seed in range(e.seeds) for s in usable]
    return plan

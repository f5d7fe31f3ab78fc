"""The one door into a comparison: finding a method by name, and calling it."""

from __future__ import annotations

import inspect
import os
import sys
import warnings
from collections.abc import Callable, Mapping
from importlib import import_module, metadata
from typing import Any

import numpy as np

from baselines import NoEquilibriumError, NotApplicableError
from benchmarks.scoring.simulation import Draws, lineup, returns
from nash_agents.common.validation import suggest
from trading_env import Policies, TradingEnv
from trading_env.names import unknown_name

ENTRY_POINT_GROUP = "nash_trading.methods"
DEFAULT_BUDGET = 100_000  # for a method whose `budget` has no default, when the user gives none
RULES = ("idle", "twap", "solo", "exact", "cooperative")
BUILT_IN = {
    name: f"benchmarks.runs.built_in:{name.replace('-', '_')}"
    for name in (
        *("nash-dqn", "nash-dqn-paper", "fictitious-play", "ppo", "sac", "mappo", "maddpg"),
        *RULES,
    )
}
_OFFERED = ("report", "resume")

Method = Callable[..., Any]
"""`method(env, seed, budget, **settings)` returns a policy, `{agent: policy}`, or a model with
`policy(agent)`, in the units of `env`. See docs/plugging-in.md for the optional parts."""


class MethodError(RuntimeError):
    """A method could not be imported, raised, or returned something that is not a policy."""


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def load_object(reference: str, kind: str) -> Any:
    """What `module:name` refers to, from an installed package or the working directory."""
    module, _, path = reference.partition(":")
    if os.getcwd() not in sys.path:
        # Last, so that a user's folder called "benchmarks" does not hide this package.
        sys.path.append(os.getcwd())
    try:
        found = import_module(module.removesuffix(".py").replace("/", "."))
        for part in path.split("."):
            found = getattr(found, part)
    except (Exception, SystemExit) as error:
        raise MethodError(
            f"The {kind} {reference} cannot be imported. {describe(error)}"
        ) from error
    return found


def _named() -> dict[str, str]:
    installed = metadata.entry_points(group=ENTRY_POINT_GROUP)
    return {point.name: f"{point.module}:{point.attr}" for point in installed} | BUILT_IN


def canonical(name: str) -> str:
    """`name` as it is registered, whatever its letter case. `module:function` stays as it is."""
    name, known = name.strip(), _named()
    if ":" in name or name in known:
        return name
    for each in known:
        if each.lower() == name.lower():
            return each
    raise ValueError(f"{unknown_name('method', name, known)} Your own is named module:function.")


def find(name: str) -> Method:
    method = load_object(_named().get(name, name), "method")
    if not callable(method):
        raise MethodError(f"The method {name} is a {type(method).__name__}, not a function.")
    return method


def check(name: str, env: TradingEnv, settings: Mapping[str, Any]) -> None:
    """Raise what a run would, as far as can be told without training."""
    method = find(name)
    signature = inspect.signature(method)
    try:
        signature.bind_partial(env, 0, 1)
    except TypeError:
        raise MethodError(f"The method {name} must take (env, seed, budget).") from None
    parameters = list(signature.parameters.values())
    named = [each.name for each in parameters[3:] if each.name not in _OFFERED]
    open_ended = any(each.kind is each.VAR_KEYWORD for each in parameters)
    reserved = {*_OFFERED, *(each.name for each in parameters[:3])}
    try:
        for key in settings:
            if key in reserved:
                raise ValueError(f"{key} is set for the whole run, and is not a method's setting.")
            if key not in named and not open_ended:
                hint = suggest(key, named) if named else "It takes none."
                raise ValueError(f"Unknown setting {key!r}. {hint}")
        if hasattr(method, "check"):
            with warnings.catch_warnings(action="ignore"):  # the run itself will give them
                method.check(env, **settings)
    except ImportError as error:
        raise MethodError(f"The method {name} cannot be imported. {error}") from error
    except (NotApplicableError, NoEquilibriumError):
        raise
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error


def call(
    name: str,
    env: TradingEnv,
    seed: int,
    budget: int | None,
    settings: Mapping[str, Any],
    **offered: Any,
) -> Any:
    """Run a method, with those of `report` and `resume` that it asks for by name."""
    method = find(name)
    parameters = inspect.signature(method).parameters
    third = list(parameters.values())[2:3]
    if budget is None:
        has_default = third and third[0].default is not inspect.Parameter.empty
        budget = third[0].default if has_default else DEFAULT_BUDGET
    wanted = {key: value for key, value in offered.items() if key in parameters}
    try:
        return method(env, seed, budget, **settings, **wanted)
    except (Exception, SystemExit) as error:
        raise MethodError(f"The method {name} failed. {describe(error)}") from error


def as_policies(result: Any, env: TradingEnv, source: str) -> Policies:
    """The policies in what `source` gave, tried out on a few episodes."""
    try:
        policies = result
        if not callable(result) and inspect.ismethod(getattr(result, "policy", None)):
            policies = {agent: result.policy(agent) for agent in env.possible_agents}
        draws = Draws.sample(env.parameters, 3, np.random.default_rng(0))
        returns(env.parameters, lineup(env, policies), draws)
    except Exception as error:
        raise MethodError(f"{source} did not give a usable policy. {describe(error)}") from error
    return policies

"""The methods that ship with the package, written to the same interface as anyone's."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import baselines
from baselines.common.policy_set import Report
from baselines.self_play.settings import (
    OffPolicySettings,
    OnPolicySettings,
    RecurrentSettings,
    SACSettings,
)
from benchmarks.runs.methods import Method
from benchmarks.runs.models import model_class
from nash_agents.common.validation import Settings
from trading_env import is_bare_market


@contextmanager
def _unless_unsuited(env: Any) -> Iterator[None]:
    """A game of the wrong type for a method is a reason to skip it, and no failure."""
    try:
        yield
    except TypeError as error:
        if is_bare_market(env):
            raise
        raise baselines.NotApplicableError(str(error)) from error


def _learner(kind: str, **fixed: Any) -> Method:
    def make(env: Any, seed: int = 0, **settings: Any) -> Any:
        with _unless_unsuited(env):
            return model_class(kind)(env, seed=seed, **fixed | settings)

    def method(
        env: Any,
        seed: int,
        budget: int | None = None,
        report: Report | None = None,
        resume: Path | None = None,
        **settings: Any,
    ) -> Any:
        model = model_class(kind).load(resume, env) if resume else make(env, seed, **settings)

        def tell(_: Any) -> None:
            if report:
                report(lambda: model, model.progress)

        return model.learn(budget, tell) if model.progress < 1 else model

    vars(method)["check"] = make
    return method


def _self_play(module: str, name: str, kind: type[Settings]) -> Method:
    """The module is imported when needed, since it may depend on an extra."""

    def method(
        env: Any,
        seed: int,
        budget: int | None = None,
        report: Report | None = None,
        **settings: Any,
    ) -> Any:
        return getattr(import_module(module), name)(env, seed, budget, report, **settings)

    def check(env: Any, **settings: Any) -> None:
        kind.checked(settings)
        import_module(module)
        baselines.check_game(env)

    vars(method)["check"] = check
    return method


def _rule(name: str) -> Method:
    def method(env: Any, seed: int = 0, budget: int | None = None) -> Any:
        with _unless_unsuited(env):
            return getattr(baselines, name)(env)

    vars(method)["check"] = method
    return method


nash_dqn = _learner("nash-dqn")
nash_dqn_memory = _learner("nash-dqn", memory=True)
nash_dqn_paper = _learner("nash-dqn", preset="paper")
fictitious_play = _learner("fictitious-play")
reference = _learner("reference")
recurrent_ppo = _self_play("baselines.self_play.recurrent", "recurrent_ppo", RecurrentSettings)
ppo = _self_play("baselines.self_play.sb3", "ppo", OnPolicySettings)
sac = _self_play("baselines.self_play.sb3", "sac", SACSettings)
mappo = _self_play("baselines.self_play.torchrl", "mappo", OnPolicySettings)
maddpg = _self_play("baselines.self_play.torchrl", "maddpg", OffPolicySettings)
idle = _rule("idle")
twap = _rule("twap")
solo = _rule("solo")
exact = _rule("exact_equilibrium")
cooperative = _rule("cooperative_optimum")

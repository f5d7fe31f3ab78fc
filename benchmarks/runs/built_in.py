"""The methods that ship with the package, written to the same interface as anyone's."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import baselines
from baselines.common.policy_set import Report
from baselines.self_play.sb3 import OffPolicySettings, OnPolicySettings, SACSettings
from benchmarks.runs.methods import Method
from nash_agents import NashDQN
from nash_agents.common.validation import Settings
from trading_env import TradingEnv


def _learner(kind: Any, **fixed: Any) -> Method:
    def method(
        env: TradingEnv,
        seed: int,
        budget: int | None = None,
        report: Report | None = None,
        resume: Path | None = None,
        **settings: Any,
    ) -> Any:
        model = kind.load(resume, env) if resume else kind(env, seed=seed, **fixed | settings)

        def tell(_: Any) -> None:
            if report:
                report(lambda: model, model.progress)

        return model.learn(budget, tell) if model.progress < 1 else model

    vars(method)["check"] = lambda env, **settings: kind(env, seed=0, **fixed | settings)
    return method


def _self_play(module: str, name: str, kind: type[Settings]) -> Method:
    """The module is imported when needed, since it may depend on an extra."""

    def method(
        env: TradingEnv,
        seed: int,
        budget: int | None = None,
        report: Report | None = None,
        **settings: Any,
    ) -> Any:
        return getattr(import_module(module), name)(env, seed, budget, report, **settings)

    vars(method)["check"] = lambda _, **settings: (kind.checked(settings), import_module(module))
    return method


def _rule(solve: Callable[[TradingEnv], Any]) -> Method:
    def method(env: TradingEnv, seed: int, budget: int | None = None) -> Any:
        return solve(env)

    vars(method)["check"] = solve
    return method


nash_dqn = _learner(NashDQN)
nash_dqn_paper = _learner(NashDQN, preset="paper")
fictitious_play = _learner(baselines.FictitiousPlay)
ppo = _self_play("baselines.self_play.sb3", "ppo", OnPolicySettings)
sac = _self_play("baselines.self_play.sb3", "sac", SACSettings)
mappo = _self_play("baselines.self_play.torchrl", "mappo", OnPolicySettings)
maddpg = _self_play("baselines.self_play.torchrl", "maddpg", OffPolicySettings)
idle = _rule(baselines.idle)
twap = _rule(baselines.twap)
solo = _rule(baselines.solo)
exact = _rule(baselines.exact_equilibrium)
cooperative = _rule(baselines.cooperative_optimum)

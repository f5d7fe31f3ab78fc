"""Carrying out one run: train, checkpoint, score, draw."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from typing import Any

import baselines
from benchmarks.reporting import run_figures
from benchmarks.runs import methods
from benchmarks.runs.folder import (
    MODEL_KINDS,
    PROGRESS_FILE,
    RESULT_FILE,
    CurvePoint,
    Progress,
    Result,
    RunFolder,
    write_json,
)
from benchmarks.runs.imitation import fit_imitation
from benchmarks.runs.spec import CURVE_EFFORT
from benchmarks.scoring.score import exploitability, policy_distance
from nash_agents import NashDQN
from nash_agents.common import storage
from trading_env import Policies, TradingEnv, count_timesteps

CHECKPOINT_VARIABLE = "NASH_TRADING_CHECKPOINT_SECONDS"
Show = Callable[[str, float | None], None]
"""Told the stage of a run, and the share of it that is done if that is known."""


def distance_from_exact(env: TradingEnv, policies: Policies) -> float | None:
    try:
        exact = baselines.exact_equilibrium(env)
    except (baselines.NotApplicableError, baselines.NoEquilibriumError):
        return None
    return policy_distance(env, policies, exact.policies())


class _Watch:
    """The `report` that a method is offered. Its own time is not charged to the method."""

    def __init__(self, run: RunFolder, count: Callable[[], int], show: Show) -> None:
        self._run, self._spec, self._count, self._show = run, run.spec(), count, show
        self._interval = float(os.environ.get(CHECKPOINT_VARIABLE, 10))
        self.resumable = self._spec.method in ("nash-dqn", "nash-dqn-paper", "fictitious-play")
        self.resumed = self.resumable and run.has(storage.MODEL_FILE)
        earlier = run.progress() if self.resumed else Progress()
        self._earlier_timesteps = (
            storage.load_model(run.path)[0]["timesteps"] if self.resumed else 0
        )
        self._seconds, self.curve = earlier.seconds, earlier.curve
        self._since = self._saved = time.perf_counter()

    @property
    def timesteps(self) -> int:
        return self._earlier_timesteps + self._count()

    @property
    def seconds(self) -> float:
        return self._seconds + time.perf_counter() - self._since

    def __call__(self, current: Callable[[], Any], share: float) -> None:
        self._seconds, spec = self.seconds, self._spec
        self._show("training", share)
        # Points fall at 1/2, 1/4, 1/8, ... of the run, evenly spaced on a log axis.
        if (
            len(self.curve) < spec.curve_points
            and 0.5 ** (spec.curve_points - len(self.curve)) <= share < 1
        ):
            env = spec.env()
            policies = methods.as_policies(current(), env, f"The method {spec.method}")
            gain = exploitability(env, policies, spec.seed, effort=spec.effort * CURVE_EFFORT).gain
            self.curve.append(
                CurvePoint(timesteps=self.timesteps, seconds=self._seconds, gain=gain)
            )
        if self.resumable and time.perf_counter() - self._saved >= self._interval:
            self.checkpoint(current(), self._seconds)
        self._since = time.perf_counter()

    def checkpoint(self, model: Any, seconds: float) -> None:
        model.save(self._run.path)
        progress = Progress(seconds=seconds, curve=self.curve)
        write_json(self._run.path / PROGRESS_FILE, progress.model_dump(mode="json"))
        self._saved = time.perf_counter()


def carry_out(run: RunFolder, show: Show) -> Result:
    """Do what is left of the run that has begun in `run`. The caller holds the folder's lock."""
    spec = run.spec()
    show("training", None)
    methods.find(spec.method)  # imported before the clock starts
    with count_timesteps() as count:
        watch = _Watch(run, count, show)
        offered = {"report": watch, "resume": run.path if watch.resumed else None}
        try:
            trained = methods.call(
                spec.method, spec.env(), spec.seed, spec.budget, spec.settings, **offered
            )
        except methods.MethodError as error:
            if isinstance(last_good := getattr(error.__cause__, "model", None), NashDQN):
                last_good.save(run.path)
            raise
        seconds, timesteps = watch.seconds, watch.timesteps

    # A new env, since the method was free to change the one that it was given.
    env, stand_in_error = spec.env(), None
    policies = methods.as_policies(trained, env, f"The method {spec.method}")
    if type(trained) in MODEL_KINDS.values():
        watch.checkpoint(trained, seconds)
    elif spec.method not in methods.RULES:
        imitation = fit_imitation(env, policies, spec.effort)
        imitation.save(run.path)
        stand_in_error = policy_distance(env, imitation.policies(), policies)

    score = exploitability(
        env, policies, spec.seed, effort=spec.effort, progress=lambda share: show("scoring", share)
    )
    result = Result(
        score=score,
        timesteps=timesteps,
        seconds=seconds,
        curve=[*watch.curve, CurvePoint(timesteps=timesteps, seconds=seconds, gain=score.gain)],
        distance=distance_from_exact(env, policies),
        loss=trained.bellman_loss() if isinstance(trained, NashDQN) else None,
        stand_in_error=stand_in_error,
    )
    show("drawing", None)
    history = trained.history if isinstance(trained, NashDQN | baselines.FictitiousPlay) else []
    if isinstance(trained, NashDQN):
        history = history + trained.refinement_history
    run_figures.draw(run.path, env, spec.method_label, policies, history)
    write_json(run.path / RESULT_FILE, result.model_dump())
    (run.path / PROGRESS_FILE).unlink(missing_ok=True)
    return result

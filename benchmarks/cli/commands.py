"""What `train`, `evaluate` and `compare` do."""

from __future__ import annotations

import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import baselines
from benchmarks.common.display import Display, say, show_table
from benchmarks.experiments.comparison import run_comparison
from benchmarks.experiments.config_file import ConfigFile
from benchmarks.experiments.experiment import (
    Experiment,
    check_tables,
    lower_keys,
    make_plan,
    unquoted,
)
from benchmarks.reporting.results import LEADERBOARD_COLUMNS, leaderboards
from benchmarks.runs import methods
from benchmarks.runs.folder import PICTURES, RESULT_FILE, RunFolder, locked, open_policies
from benchmarks.scoring.score import Score, check_effort, exploitability, policy_distance
from benchmarks.workers.training import carry_out
from nash_agents.common.runtime import choose_seed, one_thread
from trading_env import Policies, TradingEnv

_SCORE_COLUMNS = ("policy", "gain", "stderr", "value", "NashConv", "clipped")


def _assignments(words: Sequence[str]) -> dict[str, Any]:
    """`name=value` words as a dict. A value with commas or brackets is a list."""
    values = {}
    for word in words:
        name, equals, text = (part.strip() for part in word.partition("="))
        if not equals or not name:
            raise ValueError(f"Expected NAME=VALUE, such as n_agents=3; got {word!r}.")
        items = [item.strip(" '\"") for item in text.strip("[]()").split(",") if item.strip()]
        listed = "," in text or text.startswith(("[", "("))
        values[name] = unquoted(items if listed else text.strip("'\""))
    return values


def _provenance(config: ConfigFile | None = None) -> dict[str, Any]:
    words = [word for word in sys.argv[1:] if word not in ("--resume", "--overwrite")]
    return {"command": shlex.join(["nash-trading", *words]), "config": config and config.text}


def _score_cells(name: str, score: Score) -> list[str]:
    figures = f"{score.gain:.4f}", f"{score.stderr:.4f}", f"{score.value:.3f}"
    return [name, *figures, f"{score.nash_conv:.4f}", f"{score.clipped:.1%}"]


def _show_scores(scores: dict[str, Score]) -> None:
    rows = [_score_cells(name, score) for name, score in scores.items()]
    show_table("Gain from deviating (0 at an equilibrium)", _SCORE_COLUMNS, rows)
    first = next(iter(scores.values()))
    if len(set(first.gains.values())) > 1 and len(first.gains) <= 20:
        rows = [[a, f"{g:.4f}", f"{first.values[a]:.3f}"] for a, g in first.gains.items()]
        show_table("By trader", ("trader", "gain", "value"), rows)


def train(
    out: Path,
    method: str,
    scenario: str,
    market: Sequence[str],
    settings: Sequence[str],
    seed: int,
    budget: str | None,
    effort: float,
    resume: bool,
    overwrite: bool,
) -> None:
    if resume and overwrite:
        raise ValueError("--resume and --overwrite contradict each other; choose one.")
    described = {"methods": method, "scenarios": scenario, "budget": budget, "effort": effort}
    described |= {"market": _assignments(market), "settings": {method: _assignments(settings)}}  # type: ignore[dict-item]
    plan = make_plan(Experiment.checked(described | {"seeds": 1, "curve_points": 0}))
    if not plan.runs:
        raise ValueError(*(plan.failed | plan.skipped).values())
    spec, run = plan.runs[0].model_copy(update={"seed": choose_seed(seed)}), RunFolder(out)
    with locked(out):
        if run.has("results.csv"):
            raise FileExistsError(f"{out} holds a comparison. Give the run a folder of its own.")
        if overwrite:
            run.clear()
        if run.occupied and not resume:
            raise FileExistsError(
                f"{out} already holds a run. Pass --resume to go on with it, --overwrite to "
                "replace it, or choose another folder."
            )
        run.require_same(spec)
        run.begin(spec, _provenance())
        if not run.finished:
            with Display() as display, one_thread():
                carry_out(run, display.task(spec.title))
    result = run.result()
    say(f"{spec.title}: {result.timesteps:,} timesteps in {result.seconds:.0f} s.")
    _show_scores({spec.method_label: result.score})
    if result.distance is not None:
        say(f"Distance from the exact equilibrium: {result.distance:.1%} (relative RMS).")
    say(f"Pictures: {', '.join(str(out / name) for name in PICTURES if run.has(name))}")
    say(f"Run folder: {out}")


def _target(
    target: str, scenario: str | None, market: Sequence[str], normalize: bool
) -> tuple[TradingEnv, Policies]:
    if ":" in target and not os.path.exists(target) and not os.path.isabs(target):
        overrides = lower_keys(_assignments(market))
        env = TradingEnv((scenario or "paper").lower(), normalize=normalize, **overrides)
        found = methods.load_object(target, "policy")
        return env, methods.as_policies(found, env, target)
    if not os.path.isdir(target):
        raise FileNotFoundError(f"{target} is not a run folder, nor of the form module:policy.")
    if scenario or market or normalize:
        raise ValueError(
            "A run knows its market; --scenario, --set and --normalize are for module:policy."
        )
    opened, run = open_policies(target), RunFolder(target)
    if run.has(RESULT_FILE) and (error := (stored := run.result()).stand_in_error) is not None:
        say(
            f"This folder holds an imitation of the policy, {error:.1%} off (relative RMS). "
            f"The policy itself scored a gain of {stored.score.gain:.4f}."
        )
    return opened


def evaluate(
    target: str,
    scenario: str | None,
    market: Sequence[str],
    normalize: bool,
    seed: int,
    effort: float,
) -> None:
    check_effort(effort)
    env, policies = _target(target, scenario, market, normalize)
    entries, distances = {target: policies}, []
    for rule in methods.RULES:
        try:
            with warnings.catch_warnings(record=True) as caught:
                solution = methods.as_policies(methods.find(rule)(env, 0), env, rule)
        except (baselines.NotApplicableError, baselines.NoEquilibriumError) as error:
            if rule == "exact":
                distances.append(str(error))
            continue
        entries[rule if rule != target else f"{rule} (baseline)"] = solution
        name = {"exact": "exact equilibrium", "cooperative": "cooperative optimum"}.get(rule)
        if name:
            distance = policy_distance(env, policies, solution, seed)
            distances.append(f"Distance from the {name}: {distance:.1%} (relative RMS).")
            distances += [f"  {warning.message}" for warning in caught]
    scores = {}
    with Display() as display:
        for name, each in entries.items():
            show = display.task(name)
            scores[name] = exploitability(
                env, each, seed, effort=effort, progress=partial(show, "scoring")
            )
            display.drop(name)
    _show_scores(scores)
    for line in distances:
        say(line)


def compare(
    out: Path,
    flags: dict[str, Any],
    market: Sequence[str],
    config_path: Path | None,
    scheduler: str | None,
    overwrite: bool,
    dry_run: bool,
) -> bool:
    """Return whether every run succeeded."""
    given = {name: value for name, value in flags.items() if value is not None}
    for name in given.keys() & {"methods", "scenarios"}:
        given[name] = [part for word in given[name] for part in word.split(",") if part.strip()]
    Experiment.checked(given)  # before the file is mixed in, so that it is not blamed for a flag
    overrides = lower_keys(_assignments(market))
    config = ConfigFile(config_path) if config_path else None
    try:
        values = lower_keys(config.values) if config else {}
        experiment = Experiment.checked(values | given)
        if "methods" not in given:  # a flag may pick some of a file's methods
            check_tables(experiment)
        merged = lower_keys(experiment.market) | overrides
        plan = make_plan(experiment.model_copy(update={"market": merged}))
    except ValueError as error:
        if config is None:
            raise
        raise ValueError(config.locate(error)) from None
    if dry_run:
        for spec in plan.runs:
            say(f"{spec.title}: budget {spec.budget or 'default'}, settings {spec.settings}")
        for title, reason in (plan.skipped | plan.failed).items():
            say(f"Not run: {title}. {reason}")
        return not plan.failed
    done = run_comparison(experiment, plan, out, _provenance(config), scheduler, overwrite)
    for scenario, board in leaderboards(done.rows).items():
        show_table(scenario, LEADERBOARD_COLUMNS, [standing.cells() for standing in board])
    for title, reason in done.failed.items():
        say(f"Failed: {title}. {reason}", stderr=True)
    say(f"Report: {done.report.resolve()}")
    return not done.failed

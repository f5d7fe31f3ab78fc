"""The pictures of one run: its policy, sample episodes, the learning curve and its deviator."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.reporting.deviator_figure import deviators
from benchmarks.reporting.plotting import log_axis, picture
from benchmarks.reporting.policy_figures import heatmaps, played_rates
from benchmarks.runs.folder import DEVIATOR_PICTURE, PICTURES
from benchmarks.scoring.result import Score
from benchmarks.scoring.simulation import Draws, lineup, play
from trading_env import AnyPolicy, Policies, TradingEnv, has_memory, is_bare_market

_MOST_GROUPS, _MOST_TRADERS = 4, 10


def draw(
    folder: Path,
    env: Any,
    name: str,
    policies: Policies,
    history: Sequence[dict[str, float]],
    score: Score | None = None,
) -> None:
    """The policy and the episodes are drawn for the bare market only."""
    policy_path, episodes_path, learning_path = (folder / x for x in PICTURES)
    if is_bare_market(env):
        table, groups = lineup(env, policies), env.parameters.groups[:_MOST_GROUPS]
        agents = {env.possible_agents[first]: first for first, *_ in groups}
        titles = {name if len(groups) == 1 else f"{name}, {agent}": agent for agent in agents}
        if any(map(has_memory, table)):
            played_rates(policy_path, env, {title: (a, table) for title, a in titles.items()})
        else:
            heatmaps(policy_path, env, {t: (a, table[agents[a]]) for t, a in titles.items()})
        _episodes(episodes_path, env, table)
    if history:
        _learning(learning_path, history)
    if score:
        deviators(folder / DEVIATOR_PICTURE, {name: score})


def _episodes(path: Path, env: TradingEnv, table: Sequence[AnyPolicy]) -> None:
    p = env.parameters
    draws = Draws.sample(p, 4, np.random.default_rng(0))
    states = [draws.start, *(step.state for step in play(p, table, draws))]
    times = np.arange(p.n_steps + 1) * p.dt
    prices = np.array([state.price for state in states])
    held = np.array([state.inventory[:_MOST_TRADERS] for state in states])
    with picture(path, 11, 5) as figure:
        top, bottom = figure.subplots(2, 4, sharex=True, sharey="row")
        for index in range(4):
            top[index].axhline(p.mean_price, color="0.8", linewidth=1)
            top[index].plot(times, prices[:, index], color="black")
            top[index].set_title(f"episode {index + 1}")
            bottom[index].axhline(0, color="0.8", linewidth=1)
            curves = bottom[index].plot(times, held[..., index])
            bottom[index].set_xlabel("time")
        top[0].set_ylabel("price")
        bottom[0].set_ylabel("inventory")
        figure.legend(curves, p.agents[:_MOST_TRADERS], loc="outside lower center", ncols=10)


def _learning(path: Path, history: Sequence[dict[str, float]]) -> None:
    titles = {
        "loss": "Nash-Bellman loss",
        "return": "mean return, exploration included",
        "gain": "gain of refinement's deviator",
    }
    shown = [key for key in titles if any(key in entry for entry in history)]
    if not shown:
        return
    with picture(path, 4.8 * len(shown), 3.2) as figure:
        for axis, key in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
            times = [entry["timesteps"] for entry in history if key in entry]
            values = [entry[key] for entry in history if key in entry]
            axis.plot(times, values, marker="." * (len(values) < 30))
            axis.set(title=titles[key], xlabel="timesteps")
            axis.xaxis.set_major_formatter("{x:,.0f}")
            axis.locator_params("x", nbins=4)
            if key == "loss" and min(values) > 0:
                axis.set_yscale("log")
                log_axis(axis.yaxis)

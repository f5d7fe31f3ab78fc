"""The pictures of one run: its policy, sample episodes, and the learning curve."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.reporting.plotting import heatmaps, log_axis, picture
from benchmarks.runs.folder import PICTURES
from benchmarks.scoring.simulation import Draws, lineup, play
from trading_env import Policies, Policy, TradingEnv

_MOST_GROUPS, _MOST_TRADERS = 4, 10


def draw(
    folder: Path,
    env: TradingEnv,
    name: str,
    policies: Policies,
    history: Sequence[dict[str, float]],
) -> None:
    policy_path, episodes_path, learning_path = (folder / file for file in PICTURES)
    table, groups = lineup(env, policies), env.parameters.groups[:_MOST_GROUPS]
    rows = {}
    for first, *_ in groups:
        agent = env.possible_agents[first]
        rows[name if len(groups) == 1 else f"{name}, {agent}"] = agent, table[first]
    heatmaps(policy_path, env, rows)
    _episodes(episodes_path, env, table)
    if history:
        _learning(learning_path, history)


def _episodes(path: Path, env: TradingEnv, table: Sequence[Policy]) -> None:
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

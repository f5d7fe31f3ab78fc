"""Nash-DQN with memory: its accuracy, and why one player explores while V reads the history."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from baselines.exact.riccati import exact_equilibrium
from benchmarks.scoring.distance import policy_distance
from benchmarks.scoring.score import exploitability
from benchmarks.studies.hidden import gain_cell
from nash_agents import NashDQN
from trading_env import TradingEnv, begin
from trading_env.market.dynamics import INVENTORY, ORDER_FLOW, PRICE

_EFFORT = 3
_EXPLORATION = 1.5  # a rate: about the standard deviation of Nash-DQN's noise on `paper`


def accuracy(seeds: int) -> Iterator[list[str]]:
    """`memory=True` at its defaults, against a long search and the exact policy."""
    yield [
        "scenario",
        "seed",
        "timesteps",
        "CPU seconds",
        f"gain at effort {_EFFORT}",
        "from exact",
    ]
    for scenario in "paper", "noisy-linear", "noisy":
        for seed in range(seeds):
            yield accuracy_row(scenario, seed)


def accuracy_row(scenario: str, seed: int, keep_in: Path | None = None) -> list[str]:
    env, start = TradingEnv(scenario), time.process_time()
    model = NashDQN(env, seed, memory=True).learn()
    cells = [scenario, str(seed), f"{model.num_timesteps:,}", f"{time.process_time() - start:.0f}"]
    if keep_in is not None:
        model.save(keep_in)
    cells.append(gain_cell(exploitability(env, model.policy(), effort=_EFFORT)))
    if env.parameters.impact_exponent != 1:
        return [*cells, ""]
    return [*cells, f"{policy_distance(env, model.policy(), exact_equilibrium(env).policy()):.1%}"]


def diagnosis(episodes: int = 30_000) -> Iterator[list[str]]:
    """How far one-step Nash-Bellman fits would move the exact policy of `noisy-linear`.

    A sound fit leaves it where it is. Q is fitted by least squares, so that no network's error
    enters, and twice, on separate episodes: what the two fits share is bias, and the rest noise.
    """
    yield ["who explores", "V reads", "bias", "noise"]
    for who, explorers in ("one trader", 1), ("every trader", None):
        plays = [_explore(explorers, episodes, seed) for seed in (0, 1)]
        size = np.mean(plays[0][1] ** 2) ** 0.5
        for reads in "the present", "history too":
            rules = [_peaks(play, remembers=reads != "the present") for play in plays]
            seen = plays[0][0]
            one, other = (
                np.array([_history(seen, step) @ rule for step, rule in enumerate(each)])
                for each in rules
            )
            bias, noise = max(0.0, np.mean(one * other)), np.mean((one - other) ** 2) / 2
            yield [who, reads, f"{bias**0.5 / size:.0%}", f"{noise**0.5 / size:.0%}"]


def _explore(explorers: int | None, episodes: int, seed: int) -> tuple[np.ndarray, ...]:
    """Observations, the exact policy's rates, the noise on them and the first trader's rewards."""
    env, rng = TradingEnv("noisy-linear"), np.random.default_rng([seed, 1])
    markets, traders = env.batched(episodes), env.parameters.n_agents
    play = begin(exact_equilibrium(env).policy(), episodes * traders)
    seen, steps = markets.reset(seed=seed)[0], []
    for _ in range(env.parameters.n_steps):
        rates = play(seen.reshape(episodes * traders, -1)).reshape(episodes, traders)
        noise = np.zeros_like(rates)
        noise[:, :explorers] = rng.normal(0, _EXPLORATION, noise[:, :explorers].shape)
        following, rewards, *_ = markets.step((rates + noise)[..., None])
        steps.append((seen, rates, noise, rewards[:, 0]))
        seen = following
    return tuple(np.array(column, np.float64) for column in zip(*steps, strict=True))


def _history(seen: np.ndarray, step: int) -> np.ndarray:
    """What the first trader knows: 1, its first and present observations, and each order flow."""
    own = seen[:, :, 0]
    flows = own[1:step, :, ORDER_FLOW].T
    return np.hstack([np.ones((own.shape[1], 1)), own[0, :, PRICE:], own[step, :, PRICE:], flows])


def _peaks(play: tuple[np.ndarray, ...], remembers: bool) -> list[np.ndarray]:
    """For each step, from the first trader's history to how far the fitted peak is from its μ."""
    seen, _, noise, rewards = play
    rules, following = [], 0.0
    for step in reversed(range(len(seen))):
        known, rivals = _history(seen, step), seen[step, :, 1:, INVENTORY].sum(1, keepdims=True)
        present = np.hstack([known[:, :1], seen[step, :, 0, PRICE:], rivals])
        everything = np.hstack([known, rivals])
        state = everything if remembers else present
        pairs = np.triu_indices(state.shape[1])
        value_terms = state[:, pairs[0]] * state[:, pairs[1]]
        own, others = noise[step, :, :1], noise[step, :, 1:].sum(1, keepdims=True)
        terms = [
            value_terms,
            own * everything,
            own**2,
            others * np.hstack([everything, own, others]),
        ]
        fitted = _least_squares(np.hstack(terms), rewards[step] + following)
        value, slope, bend, _ = np.split(fitted, np.cumsum([x.shape[1] for x in terms[:-1]]))
        rules.append(_least_squares(known, everything @ slope / (-2 * bend)))
        following = value_terms @ value
    return rules[::-1]


def _least_squares(terms: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """By the normal equations, which are quick. Some terms repeat others, or are zero."""
    products = terms.T @ terms
    sizes = np.sqrt(products.diagonal()) + 1e-30
    scaled = products / np.outer(sizes, sizes) + 1e-11 * np.eye(len(sizes))
    return np.linalg.solve(scaled, terms.T @ targets / sizes) / sizes

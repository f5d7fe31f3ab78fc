"""The other price and impact models: the power law's fit, and trading on a signal."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from baselines.exact.solvers import exact_equilibrium
from benchmarks.scoring.distance import policy_distance
from benchmarks.scoring.score import exploitability
from nash_agents import NashDQN
from trading_env import AnyPolicy, MarketParameters, PowerLaw, Signal, TradingEnv

_TERMS = (3, 5, 8)


def power_law() -> Iterator[list[str]]:
    """The largest relative error of the sum of exponentials, at the default exponent and scale."""
    yield ["steps", *(f"{terms} terms" for terms in _TERMS)]
    dt = MarketParameters().dt
    for steps in 10, 100, 1000:
        p = MarketParameters(n_steps=steps, horizon=steps * dt)
        errors = [100 * PowerLaw(terms=terms).error(p) for terms in _TERMS]
        digits = (np.format_float_positional(x, 2, fractional=False, trim="-") for x in errors)
        yield [f"{steps:,}", *(f"{error}%" for error in digits)]


def signal(seeds: int) -> Iterator[list[str]]:
    """Nash-DQN at default settings, beside a policy that is exact but ignores the signal."""
    yield ["policy", "distance from exact", "gain"]
    env = TradingEnv("signal")
    exact = exact_equilibrium(env).policy()

    def blind(seen: np.ndarray) -> np.ndarray:
        return exact(np.column_stack([seen[:, :-1], np.zeros_like(seen[:, -1])]))

    yield ["exact, but shown a signal of zero", *_measures(env, blind)]
    for seed in range(seeds):
        yield [f"Nash-DQN, seed {seed}", *_measures(env, NashDQN(env, seed).learn().policy())]
    strong = TradingEnv("signal", price_model=Signal(std=0.3, decay=0.5))
    learned = NashDQN(strong, 0).learn().policy()
    yield ["Nash-DQN, seed 0, with `std` 0.3 and `decay` 0.5", *_measures(strong, learned)]


def _measures(env: TradingEnv, policy: AnyPolicy) -> list[str]:
    distance = policy_distance(env, policy, exact_equilibrium(env).policy())
    return [f"{distance:.1%}", exploitability(env, policy).gain_text()]

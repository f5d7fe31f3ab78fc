import math
from dataclasses import dataclass

import numpy as np
import pytest

import baselines
from baselines.exact.gain import exact_gain
from benchmarks.scoring.simulation import Draws, lineup, returns
from trading_env import Signal, SumOfExponentials, begin, has_memory, parallel_env

BOTH = {"price_model": "signal", "impact_model": SumOfExponentials((1, 2, 0.5), (3, 0.6, 0))}


def simulated(env, policies, episodes=8000):
    draws = Draws.sample(env.parameters, episodes, np.random.default_rng(0))
    return returns(env.parameters, lineup(env, policies), draws)


def agrees(sample, expected):
    return abs(sample.mean() - expected) < 4 * sample.std() / len(sample) ** 0.5


def inventories(env, policy):
    game = env.batched(1)
    seen, play, path = game.reset(seed=0)[0], begin(policy, 1), []
    for _ in range(env.parameters.n_steps):
        seen = game.step(play(seen[0])[None])[0]
        path.append(seen[0, 0, 4])
    return np.array(path)


def test_one_trader_follows_almgren_and_chriss():
    # Their holdings are X·sinh(κ(T − t))/sinh(κT), where 2(cosh κτ − 1)/τ² = λσ²/(η − γτ/2).
    shares, horizon, steps, eta, gamma, risk = 40, 5, 20, 0.1, 0.05, 0.03
    env = parallel_env(
        n_agents=1, n_steps=steps, mean_reversion=0, transient_impact=0, initial_impact_std=0,
        transaction_cost=eta, permanent_impact=gamma, urgency=risk, terminal_penalty=1e8,
        initial_inventory_mean=shares, initial_inventory_std=0, max_rate=50,
    )  # fmt: skip
    tau = horizon / steps
    net = eta - gamma * tau / 2
    kappa = math.acosh(1 + risk / net * tau**2 / 2) / tau
    held = (
        shares * np.sinh(kappa * (horizon - tau * np.arange(steps + 1))) / np.sinh(kappa * horizon)
    )
    cost = gamma * shares**2 / 2 + net / tau * np.sum(np.diff(held) ** 2)
    solution = baselines.exact_equilibrium(env)
    assert inventories(env, solution.policy()) == pytest.approx(held[1:], abs=1e-4)
    assert solution.value == pytest.approx(-cost - risk * tau * np.sum(held[1:] ** 2), rel=1e-6)


def test_a_lone_trader_without_impact_trades_on_the_drift_still_to_come():
    env = parallel_env(
        "signal", n_agents=1, mean_reversion=0, permanent_impact=0, transient_impact=0,
        terminal_penalty=0, price_model=Signal(decay=0.5),
    )  # fmt: skip
    to_come = 0.5 * np.cumsum(np.exp(-0.25 * np.arange(10)))[::-1]
    assert baselines.exact_equilibrium(env).rates[:, 0, 3] == pytest.approx(to_come / (2 * 0.1))


def test_exponentials_that_fade_alike_are_one_exponential():
    split = parallel_env("linear", impact_model=SumOfExponentials((0.3, 0.7), (0.5, 0.5)))
    solutions = [baselines.exact_equilibrium(env) for env in (split, parallel_env("linear"))]
    assert np.delete(solutions[0].rates, 3, 2) == pytest.approx(solutions[1].rates, abs=1e-12)
    assert [has_memory(each.policy()) for each in solutions] == [True, False]


@pytest.mark.parametrize(
    ("scenario", "market"),
    [
        ("signal", {"normalize": True}),
        ("linear", {"impact_model": "power-law", "n_agents": 3, "urgency": [0, 0, 0.05]}),
        ("linear", BOTH | {"noise_flow": 2, "n_agents": 2}),
        ("noisy-linear", BOTH | {"n_agents": 2}),
    ],
)
def test_the_equilibrium_earns_its_value_and_cannot_be_beaten(scenario, market):
    env = parallel_env(scenario, **market)
    solution = baselines.exact_equilibrium(env)
    assert agrees(simulated(env, solution.policies()).mean(0), solution.value)
    score = exact_gain(env, solution.policies())
    assert score.gain < 1e-8 and score.values == pytest.approx(solution.values, abs=1e-5)


def test_the_best_response_infers_a_hidden_signal_and_earns_less_than_one_who_sees_it():
    gains = []
    for observed in True, False:
        env = parallel_env("linear", **BOTH | {"price_model": Signal(observed=observed)})
        policies = dict.fromkeys(env.possible_agents, baselines.twap(env))
        score = exact_gain(env, policies)
        left = simulated(env, policies | {"trader_0": score.responses["trader_0"]})
        assert agrees((left - simulated(env, policies))[0], score.gain)
        gains.append(score.gain)
    assert gains[0] > gains[1] + 0.05


def test_solo_is_a_lone_traders_best_response():
    env = parallel_env("linear", n_agents=1, **BOTH)
    assert exact_gain(env, baselines.solo(env)).gain < 1e-9
    seen = np.array([[1.0, 10.3, 0.1, 2.0, 8.0, 0.7]])
    moody = parallel_env(price_model={"name": "stochastic-volatility", "observed": True})
    plain = baselines.solo(parallel_env())["trader_0"](seen[:, :5])
    assert baselines.solo(moody)["trader_0"](seen) == plain


def test_the_cooperative_optimum_uses_the_factors():
    env = parallel_env("linear", n_agents=2, permanent_impact=0.01, **BOTH)
    best, rng = baselines.cooperative_optimum(env), np.random.default_rng(0)
    assert agrees(simulated(env, best.policies()).mean(0), best.value)
    for nudge in rng.normal(0, 1e-4, (5, *best.rates.shape)):
        assert baselines.LinearSolution(env, best.rates + nudge).value < best.value
    pumped = parallel_env("linear", n_steps=5, **BOTH)
    with pytest.warns(UserWarning, match="only max_rate stops them"):
        plan = baselines.cooperative_optimum(pumped)
    assert simulated(pumped, plan.policies(), 500).mean() == pytest.approx(plan.value, rel=0.02)


@dataclass(frozen=True)
class OwnSignal(Signal):
    pass


@dataclass(frozen=True)
class OwnKernel(SumOfExponentials):
    pass


@pytest.mark.parametrize(
    "solve", [baselines.exact_equilibrium, baselines.cooperative_optimum, baselines.solo]
)
@pytest.mark.parametrize(
    ("market", "name"),
    [
        ({"price_model": "geometric"}, "geometric"),
        ({"price_model": {"name": "resampled", "returns": [0.01, -0.01]}}, "resampled"),
        ({"price_model": Signal(observed=False)}, "signal is hidden"),
        ({"price_model": OwnSignal()}, "OwnSignal"),
        ({"impact_model": OwnKernel()}, "OwnKernel"),
    ],
)
def test_other_models_are_refused_by_name(solve, market, name):
    with pytest.raises(baselines.NotApplicableError, match=name):
        solve(parallel_env("linear", **market))


@pytest.mark.parametrize("model", ["jumps", "stochastic-volatility"])
def test_shocks_that_are_not_normal_are_refused(model):
    env = parallel_env("linear", price_model=model)
    for solve in baselines.exact_equilibrium, lambda env: exact_gain(env, baselines.idle(env)):
        with pytest.raises(baselines.NotApplicableError, match=model):
            solve(env)

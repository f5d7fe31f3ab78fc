import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.utils import BaseParallelWrapper

import baselines
import trading_env
from baselines.exact import hidden
from baselines.exact.gain import exact_gain


def noisy(**overrides):
    return trading_env.parallel_env("noisy-linear", **overrides)


def test_the_values_that_iterating_best_responses_on_whole_histories_gave():
    solution = baselines.exact_equilibrium(noisy())
    first, last = [-0.160234, -0.133837, -0.129169], [-0.151302, -0.163799, -0.181868]
    assert solution.inventory_rates[[0, 1, 2, 7, 8, 9]] == pytest.approx(first + last, abs=1e-6)
    assert solution.value == pytest.approx(-2.07364, abs=1e-5) and solution.gain < 1e-10
    # Rows: a unit of S − θ, a unit of Y, and a unit of total rate, each carried through a step.
    policy, decay = pickle.loads(pickle.dumps(solution.policy())), np.exp(-0.25)
    play = policy.begin(3)
    opening = play(np.array([[0, 11, 0, 0, 0], [0, 10, 1, 0, 0], [0, 10, 0, 0, 0]]))[:, 0]
    assert opening == pytest.approx([-1.82436, -3.66615, 0], abs=1e-5)
    seen = [[0.5, 10.95, 0, 0], [0.5, 9 + decay, decay, 0], [0.5, 10.035, 0.01, 0.5]]
    second = play(np.column_stack([seen, opening / 2]))[:, 0]
    assert second == pytest.approx([2.45627, 5.81338, 0.26662], abs=1e-5)


@given(
    n_agents=st.sampled_from([2, 3, 7, 400]),
    n_steps=st.integers(1, 6),
    noise_flow=st.sampled_from([0.01, 0.5, 5]),
    volatility=st.sampled_from([0, 0.1]),
    urgency=st.sampled_from([0, 0.05]),
    initial_inventory_mean=st.sampled_from([0, -10]),
    initial_inventory_std=st.sampled_from([0, 5]),
    normalize=st.booleans(),
)
@settings(max_examples=20)
def test_no_trader_gains_from_leaving_it(**market):
    impact = {name: 0.05 / market["n_agents"] for name in ("permanent_impact", "transient_impact")}
    env = noisy(**market, **impact, horizon=market["n_steps"] / 2, max_rate=500)
    solution = baselines.exact_equilibrium(env)
    score = exact_gain(env, solution.policy())
    assert score.gain < 1e-7 and score.value == pytest.approx(solution.value, abs=1e-4)


def test_with_nothing_to_hide_it_is_the_open_loop_equilibrium():
    # Two traders, two steps, permanent impact alone, and both start with 10. Rivals' plans ignore
    # the price, so ν solves each trader's two first-order conditions at the other's equal ν.
    env = noisy(
        n_agents=2, n_steps=2, horizon=2, mean_reversion=0, transient_impact=0, impact_decay=0,
        initial_inventory_mean=10, initial_inventory_std=0, terminal_penalty=0.5,
    )  # fmt: skip
    eta, b1, b2 = 0.05, 0.1, 0.5
    system = eta * np.array([[3, 2], [1, 3]]) - 2 * b1 * np.eye(2) - 2 * b2
    expected = np.linalg.solve(system, np.full(2, 10 * (2 * b2 - eta)))
    play = baselines.exact_equilibrium(env).policy().begin(1)
    first = play(np.array([[0, 10, 0, 0, 10]])).item()
    second = play(np.array([[1, 10, 0, 2 * first + 3, 10 + first]])).item()
    assert [first, second] == pytest.approx(expected, rel=1e-6)


def test_a_wrong_answer_is_caught_by_the_best_response(monkeypatch):
    right = hidden.hidden_policy(noisy().parameters)
    wrong = dataclasses.replace(right, slopes=right.slopes * 1.01)
    monkeypatch.setattr(hidden, "hidden_policy", lambda p: wrong)
    with pytest.raises(baselines.NoEquilibriumError, match="best response gains"):
        baselines.exact_equilibrium(noisy())


@pytest.mark.parametrize(
    ("overrides", "error", "message"),
    [
        ({"noise_flow": 0}, baselines.NotApplicableError, "no noise traders"),
        ({"urgency": [0, 0, 0, 0, 1]}, baselines.NotApplicableError, "unlike traders"),
        ({"impact_exponent": 0.5}, baselines.NotApplicableError, "square-root"),
        ({"n_steps": 201}, baselines.NotApplicableError, "200 steps"),
        ({"permanent_impact": 0.5, "n_steps": 3}, baselines.NoEquilibriumError, "not concave"),
    ],
)
def test_it_says_why_there_is_no_solution(overrides, error, message):
    with pytest.raises(error, match=message):
        baselines.exact_equilibrium(noisy(**overrides))


class Taxed(trading_env.TradingEnv):
    pass


@pytest.mark.parametrize(
    "solve",
    [baselines.exact_equilibrium, baselines.cooperative_optimum, lambda env: exact_gain(env, abs)],
)
def test_solvers_refuse_by_name_an_env_whose_rules_they_cannot_know(solve):
    patched = trading_env.parallel_env("linear")
    patched.step = patched.step
    for env, name in [
        (BaseParallelWrapper(trading_env.parallel_env("linear")), "wrapper BaseParallelWrapper"),
        (Taxed("linear"), "subclass Taxed"),
        (patched, "replaced"),
        (object(), "object is not the trading market"),
    ]:
        with pytest.raises(baselines.NotApplicableError, match=name):
            solve(env)


def test_the_rules_serve_a_wrapper_and_the_solver_serves_the_turn_based_face():
    env, seen = BaseParallelWrapper(noisy()), np.array([[1.0, 10.3, 0.1, 2.0, 8.0]])
    assert baselines.twap(env)(seen) == -2 and baselines.idle(env)(seen) == 0
    assert baselines.solo(env)["trader_0"](seen) == baselines.solo(noisy())["trader_0"](seen)
    value = baselines.exact_equilibrium(noisy()).value
    assert baselines.exact_equilibrium(trading_env.env("noisy-linear")).value == value

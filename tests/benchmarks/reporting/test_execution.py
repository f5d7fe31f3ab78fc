import numpy as np
import pytest

import baselines
import trading_env
from benchmarks.reporting.execution import execution

SALE = {"initial_inventory_mean": 20.0, "initial_inventory_std": 0.0, "mean_reversion": 0.0}
SALE |= {"transient_impact": 0.0, "initial_impact_std": 0.0, "n_agents": 3, "urgency": 0.3}


@pytest.mark.parametrize("normalize", [False, True])
def test_twaps_shortfall_is_the_closed_form(normalize):
    env = trading_env.parallel_env(normalize=normalize, **SALE)
    found = execution(env, {"twap": baselines.twap(env)}, episodes=50)
    # Each step sells 2 at a rate of 4, and the three traders lower the price by 0.05 × 6.
    shortfall = 20 * 0.1 * 4 + sum(2 * 0.3 * step for step in range(10))
    (cost,) = found.together.values()
    assert cost.shortfall == pytest.approx(shortfall)
    assert cost.inventory == pytest.approx(np.linspace(20, 0, 11), abs=1e-5)
    assert found.basis_points(cost.shortfall) == pytest.approx(1e4 * shortfall / 200)


def test_the_shortfall_is_the_envs_own_cash_for_a_policy_with_memory(tmp_path):
    env = trading_env.parallel_env("noisy", initial_inventory_mean=[0, -30, 0, 0, 0])
    policy = trading_env.from_history(lambda seen: -0.15 * seen[:, 0, 4:5])
    found = execution(env, {"<b>": policy}, episodes=4000)

    game, play = env.batched(4000), policy.begin(20_000)
    seen, _ = game.reset(seed=5)
    worth = seen[:, 1, 4] * seen[:, 1, 1]
    for _ in range(10):
        seen, *_, info = game.step(play(seen.reshape(-1, 5)).reshape(4000, 5, 1))
    paid = worth - info["cash"][:, 1] - seen[:, 1, 4] * seen[:, 1, 1] - info["terminal_cost"][:, 1]
    cost = found.together["<b>"]
    assert found.trader == "trader_1" and cost.inventory[-1] == pytest.approx(-7.5, rel=0.02)
    assert cost.shortfall == pytest.approx(paid.mean(), abs=5 * cost.stderr)
    assert found.twap_among["<b>"].inventory[-1] == pytest.approx(0, abs=1e-4)
    assert "<b>" not in found.html() and "&lt;b&gt;" in found.html()
    found.draw(tmp_path / "schedule.png")
    assert (tmp_path / "schedule.png").read_bytes().startswith(b"\x89PNG")


def test_a_market_with_no_order_to_execute_has_no_schedule():
    env = trading_env.parallel_env()
    assert execution(env, {"idle": baselines.idle(env)}) is None

"""How near Nash-DQN comes to equilibrium, and at what cost. Times are for `learn` alone."""

from __future__ import annotations

import importlib.util
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from baselines import FictitiousPlay
from benchmarks.comparison import compare
from benchmarks.reference_games import Cournot, LinearQuadratic
from benchmarks.scoring import exploitability
from benchmarks.training import distance_from_exact
from nash_agents import NashDQN
from trading_env import TradingEnv

TARGET_GAIN = 0.069  # of the best policy that the paper's authors published for fast-reversion
ACCURACY_FOLDER = "runs/accuracy"
_LADDER = (
    2_500,
    5_000,
    10_000,
    20_000,
    50_000,
    100_000,
    200_000,
    400_000,
    800_000,
    1_600_000,
    3_200_000,
)


def _train(model: Any, budget: int | None = None) -> tuple[Any, list[str]]:
    """The trained model, and its timesteps and seconds as cells."""
    start = time.perf_counter()
    model.learn(budget)
    return model, [f"{model.num_timesteps:,}", f"{time.perf_counter() - start:.1f}"]


def _distance(env: TradingEnv, model: NashDQN) -> str:
    distance = distance_from_exact(env, model.policies())
    return "" if distance is None else f"{distance:.2%}"


def accuracy(seeds: int) -> Iterator[list[str]]:
    """Default settings. Runs in `ACCURACY_FOLDER` are kept; remove it to measure afresh."""
    yield ["scenario", "seed", "gain", "from exact", "timesteps", "seconds"]
    scenarios = ["linear", "paper-public", "fast-reversion", "paper"]
    done = compare(
        ACCURACY_FOLDER, methods="nash-dqn", scenarios=scenarios, seeds=seeds, curve_points=0
    )
    for title, reason in done.failed.items():
        raise RuntimeError(f"{title}: {reason}")
    for row in done.rows:
        spec, result = row.spec, row.result
        distance = "" if result.distance is None else f"{result.distance:.2%}"
        spent = f"{result.timesteps:,}", f"{result.seconds:.0f}"
        yield [spec.scenario, str(spec.seed), f"{result.score.gain:.5f}", distance, *spent]


def cost() -> Iterator[list[str]]:
    """Whole runs at rising budgets, until each learner's gain is at most `TARGET_GAIN`."""
    yield ["learner", "gain", "timesteps", "seconds"]
    env = TradingEnv("fast-reversion")
    learners: dict[Any, tuple[int, ...]] = {NashDQN: _LADDER, FictitiousPlay: _LADDER[4:]}
    for learner, budgets in learners.items():
        for budget in budgets:
            model, spent = _train(learner(env, 0), budget)
            gain = exploitability(env, model.policies()).gain
            yield [learner.KIND, f"{gain:.4f}", *spent]
            if gain <= TARGET_GAIN and budget >= 50_000:
                break


def _mean_return(env: Any, model: NashDQN | None, episodes: int = 200) -> str:
    """Of the model's policies, or of uniform random play, with its standard error."""
    totals = np.zeros(episodes)
    for index, agent in enumerate(env.possible_agents):
        env.action_space(agent).seed(index)
    for episode in range(episodes):
        seen, _ = env.reset(seed=episode)
        while env.agents:
            random = {agent: env.action_space(agent).sample() for agent in env.agents}
            seen, rewards, *_ = env.step(model.predict(seen)[0] if model else random)
            totals[episode] += np.mean(list(rewards.values()))
    return f"{totals.mean():.1f} ± {totals.std(ddof=1) / np.sqrt(episodes):.1f}"


def games() -> Iterator[list[str]]:
    """Default settings throughout, but for the discounts that define the continuing game."""
    yield ["game", "from exact", "timesteps", "seconds"]
    discounts = (0.8, 0.9, 0.95)
    known: dict[str, Cournot | LinearQuadratic] = {
        "Cournot, costs 1, 2, 3": Cournot(),
        "Cournot, one firm at capacity and one idle": Cournot((1, 4, 9), capacity=4),
        **{f"linear-quadratic, draw {draw}": LinearQuadratic(draw) for draw in range(3)},
        "linear-quadratic, continuing": LinearQuadratic(3, (1, 2, 3), discount=discounts),
    }
    for name, game in known.items():
        given = getattr(game, "discount", None)
        discount = given and dict(zip(game.possible_agents, given, strict=True))
        model, spent = _train(NashDQN(game, 0, discount=discount))
        yield [name, f"{game.error(model.policies()):.2%}", *spent]
    markets = {
        "linear, two groups": TradingEnv(
            "linear", urgency=[0.02, 0.02, 0, 0, 0], transaction_cost=[0.1, 0.1, 0.15, 0.15, 0.15]
        ),
        "linear, prices × 20 and inventories × 500": TradingEnv("linear", **rescaled(20, 500)),
    }
    for name, env in markets.items():
        model, spent = _train(NashDQN(env, 0))
        yield [name, _distance(env, model), *spent]
    if importlib.util.find_spec("mpe2"):
        spread = importlib.import_module("mpe2.simple_spread_v4").parallel_env(
            continuous_actions=True
        )
        model, spent = _train(NashDQN(spread, 0))
        returns = f"return {_mean_return(spread, model)}, random {_mean_return(spread, None)}"
        yield ["mpe2 simple_spread", returns, *spent]


def rescaled(price: float, quantity: float) -> dict[str, Any]:
    """The parameters of the `linear` market in other units of money and of the asset."""
    p = TradingEnv("linear").parameters
    factors = {
        price: ("mean_price", "volatility", "initial_price_std", "initial_impact_std"),
        quantity: ("initial_inventory_std", "max_rate"),
        price / quantity: (
            "permanent_impact",
            "transient_impact",
            "transaction_cost",
            "terminal_penalty",
        ),
    }
    return {name: getattr(p, name) * factor for factor, names in factors.items() for name in names}


def populations() -> Iterator[list[str]]:
    """`linear` with both impacts scaled by 5/N. The last two columns use one fixed batch size."""
    yield ["traders", "from exact", "timesteps", "seconds", "ms per update", "tensor MB per update"]
    for traders in (5, 50, 500):
        impacts: dict[str, Any] = {
            "permanent_impact": 0.25 / traders,
            "transient_impact": 0.1 / traders,
        }
        env = TradingEnv("linear", n_agents=traders, **impacts)
        model, spent = _train(NashDQN(env, 0))
        yield [str(traders), _distance(env, model), *spent, *_update_cost(env)]


def _update_cost(env: TradingEnv) -> list[str]:
    from torch.autograd.graph import saved_tensors_hooks

    updates, sizes = 200, []
    model = NashDQN(env, 0, batch_size=64, updates=updates)
    start = time.perf_counter()
    with saved_tensors_hooks(lambda x: (sizes.append(x.nbytes), x.detach())[1], lambda x: x):  # type: ignore[func-returns-value]
        model.learn(2000)
    return [
        f"{1e3 * (time.perf_counter() - start) / updates:.1f}",
        f"{sum(sizes) / updates / 1e6:.1f}",
    ]

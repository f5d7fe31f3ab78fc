"""How far policies are from equilibrium: what one trader gains by deviating."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.scoring.best_response import best_response, replaced
from benchmarks.scoring.simulation import Draws, decide, lineup, play, returns
from nash_agents.common.runtime import choose_seed, one_thread
from trading_env import Policies, market_of

GRADIENT_STEPS = 400
EPISODES = 50_000
MAX_EFFORT = 1000


@dataclass(frozen=True)
class Score:
    """Figures per episode. `value`, `gain` and `stderr` are means over traders.

    Attributes:
        value: the return when everyone follows the policies.
        gain: what one trader adds to it by deviating alone; a lower bound on the true gain.
        stderr: the standard error of `gain`, from the finite number of episodes.
        nash_conv: the traders' gains, summed.
        clipped: the share of actions at or beyond ±max_rate.
        values, gains, stderrs: the same for each trader, by name.
    """

    value: float
    gain: float
    stderr: float
    nash_conv: float
    clipped: float
    values: dict[str, float]
    gains: dict[str, float]
    stderrs: dict[str, float]

    def __str__(self) -> str:
        return f"gain {self.gain:.4f} ± {self.stderr:.4f}, value {self.value:.3f}"


def check_effort(effort: float) -> float:
    if not isinstance(effort, int | float | np.number) or not 0 < effort <= MAX_EFFORT:
        raise ValueError(f"effort must be above 0 and at most {MAX_EFFORT}; got {effort!r}.")
    return float(effort)


def exploitability(
    env: Any,
    policy: Policies,
    seed: int | None = 0,
    *,
    effort: float = 1.0,
    progress: Callable[[float], None] | None = None,
) -> Score:
    """Score one policy for all traders, or `{agent: policy}`, in the units of `env`.

    A best response is trained for one trader of each set of like traders who share a policy
    object. It sees what that trader sees, and the rivals react to it.

    Args:
        effort: multiplies the gradient steps (400) and the scoring episodes (50,000).
        progress: called with the share of the work that is done.

    Raises:
        PolicyError: a policy returns NaN, or something of the wrong shape.
    """
    market, effort = market_of(env), check_effort(effort)
    p, policies = market.parameters, lineup(market, policy)
    # The second word keeps these episodes apart from any that a learner drew from the same seed.
    rng = np.random.default_rng([choose_seed(seed), 1])
    alike: dict[tuple[int, int], list[int]] = {}
    for trader, group in enumerate(p.group_of()):
        alike.setdefault((group, id(policies[trader])), []).append(trader)
    classes = list(alike.values())
    steps = math.ceil(GRADIENT_STEPS * effort)
    episodes = max(500, round(EPISODES * effort * min(1, 10 / p.n_agents)))
    ticks = iter(range(1, steps * len(classes) + 1))

    def tick() -> None:
        if progress is not None:
            progress(next(ticks) / (steps * len(classes)))

    with one_thread():
        responses = [best_response(p, policies, c[0], steps, rng, tick) for c in classes]
        totals, clipped, batches = np.zeros(p.n_agents), 0, []
        for draws in Draws.batches(p, episodes, rng):
            earned = np.zeros_like(draws.start.inventory)
            for step in play(p, policies, draws):
                earned += step.rewards - step.luck
                clipped += int((abs(step.wanted) >= p.max_rate * (1 - 1e-6)).sum())
            totals += earned.sum(1)
            batches.append(
                [
                    returns(p, replaced(policies, first, response), draws)[first] - earned[first]
                    for (first, *_), response in zip(classes, responses, strict=True)
                ]
            )
    gained = np.concatenate(batches, axis=1)  # [classes, episodes]
    values, gains, stderrs = np.empty((3, p.n_agents))
    for members, sample in zip(classes, gained, strict=True):
        values[members] = totals[members].mean() / episodes
        gains[members], stderrs[members] = sample.mean(), _stderr(sample)
    shares = np.array([len(members) for members in classes]) / p.n_agents
    return Score(
        float(values.mean()),
        float(gains.mean()),
        _stderr(shares @ gained),
        float(gains.sum()),
        clipped / (episodes * p.n_agents * p.n_steps),
        *(dict(zip(p.agents, x.tolist(), strict=True)) for x in (values, gains, stderrs)),
    )


def _stderr(sample: np.ndarray) -> float:
    return float(sample.std(ddof=1) / math.sqrt(len(sample)))


def policy_distance(
    env: Any, policy: Policies, reference: Policies, seed: int | None = 0, episodes: int = 2000
) -> float:
    """The relative RMS difference in rates from `reference`, on the states that it visits."""
    market = market_of(env)
    p, policies = market.parameters, lineup(market, policy)
    error = size = 0.0
    for draws in Draws.batches(p, episodes, np.random.default_rng([choose_seed(seed), 2])):
        for step in play(p, lineup(market, reference), draws):
            wanted = step.wanted.clip(-p.max_rate, p.max_rate)
            rates = decide(policies, step.observations).clip(-p.max_rate, p.max_rate)
            error, size = error + np.sum((rates - wanted) ** 2), size + np.sum(wanted**2)
    return math.sqrt(error / size) if size else math.inf if error else 0.0

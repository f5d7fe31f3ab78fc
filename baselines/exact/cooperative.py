"""The policies that maximise the traders' total return in a linear, public market."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from baselines.exact.collusion_plans import PlanPolicy, search_plans
from baselines.exact.factors import tracking
from baselines.exact.linear_game import Viewpoint
from baselines.exact.linear_market import GAP, state_size
from baselines.exact.riccati import solvable_market
from baselines.exact.solution import LinearSolution, Solution
from trading_env import AnyPolicy, MarketParameters, begin
from trading_env.market.draws import Draws
from trading_env.market.dynamics import Dynamics


def cooperative_optimum(env: Any) -> Solution:
    """What perfect collusion would do. It applies to linear markets with public inventories.

    The problem splits in two. Each group's total inventory moves the price, and is steered jointly
    with the others'. A member's distance from its group's mean moves nothing, and is unwound alone.

    Where the total return is concave, the result is an exact `LinearSolution`. Elsewhere it is the
    best rate-limited plan found, with a warning, and its value is a simulated lower bound.
    """
    market = solvable_market(env, "The cooperative optimum")
    p = market.parameters
    counts = np.array([len(members) for members in p.groups], float)
    move, rewards, unwind = _split(p, counts)
    size, own, groups = len(move), state_size(p), np.arange(len(counts))
    value, rates = np.zeros((size, size)), np.empty((p.n_steps, len(counts), size + 1))
    for step in reversed(range(p.n_steps)):
        form = rewards[step] + move.T @ value @ move
        if np.linalg.eigvalsh(form[size:, size:])[-1] >= 0:
            warnings.warn(
                "Colluding traders can pump the price here, and only max_rate stops them. The "
                "cooperative policy is the best rate-limited plan found, not an exact optimum.",
                stacklevel=2,
            )
            found = search_plans(p, move, rewards)
            policies: list[AnyPolicy] = [
                tracking(p, PlanPolicy(p, g, *found, unwind[:, g])) for g in groups.tolist()
            ]
            return Solution(market, policies, _simulated_values(p, policies))
        total_rates = -np.linalg.solve(form[size:, size:], form[size:, :size])
        value = form[:size, :size] + form[:size, size:] @ total_rates
        common = total_rates / counts[:, None]
        common[groups, own + groups] -= unwind[step] / counts
        rates[step] = np.insert(common, own, common[groups, own + groups] + unwind[step], axis=1)
    rates[:, groups, own + 1 + groups] *= counts > 1
    return LinearSolution(market, rates)


def _split(
    p: MarketParameters, counts: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """The totals' step and rewards, as `search_plans` takes them, and the distances' rates."""
    view, own, first = Viewpoint(p, 0), state_size(p), [members[0] for members in p.groups]
    move = np.delete(np.delete(view.transition, own, 0), [own, view.size], 1)
    cost, urgency, penalty = (
        p.per_trader(name)[first] for name in ("transaction_cost", "urgency", "terminal_penalty")
    )
    held, change = move[own:], move[GAP] - np.eye(move.shape[1])[GAP]
    trading = np.diag(np.r_[np.zeros(len(move)), cost * p.dt / counts])
    rewards, unwind, later = [], np.zeros((p.n_steps, len(counts))), np.zeros(len(counts))
    for step in reversed(range(p.n_steps)):
        holding = urgency * p.dt + penalty * (step == p.n_steps - 1)
        form = np.outer(held.sum(0), change) - held.T * (holding / counts) @ held - trading
        rewards.append((form + form.T) / 2)
        burden = holding + later
        np.divide(-burden, cost + burden * p.dt, out=unwind[step], where=burden > 0)
        later = -unwind[step] * cost
    return move, rewards[::-1], unwind


def _simulated_values(p: MarketParameters, policies: list[AnyPolicy]) -> list[float]:
    """Each group's mean return over a fixed sample of episodes."""
    rng, dynamics = np.random.default_rng(0), Dynamics(p)
    episodes = max(20, 1_000_000 // (p.n_agents * p.n_steps))
    draws = Draws.sample(p, episodes, rng)
    state, (totals, rates) = draws.start, np.zeros((2, p.n_agents, episodes))
    plays = [begin(x, len(g) * episodes) for x, g in zip(policies, p.groups, strict=True)]
    for shock in draws.shocks:
        seen = np.stack(np.broadcast_arrays(*dynamics.columns(state)), -1)
        for members, play in zip(map(list, p.groups), plays, strict=True):
            rates[members] = play(np.concatenate(seen[members])).reshape(len(members), episodes)
        before, state = state, dynamics.advance(state, rates, shock)
        totals += dynamics.reward_parts(before, state, rates).total
    return [float(totals[list(members)].mean()) for members in p.groups]

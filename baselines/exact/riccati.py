"""The Nash equilibrium of a linear market. A public one's is the coupled Riccati recursion."""

from __future__ import annotations

from typing import Any

import numpy as np

from baselines.common.errors import NotApplicableError
from baselines.exact import hidden
from baselines.exact.linear_game import Viewpoint
from baselines.exact.linear_market import (
    NoEquilibriumError,
    bare_market,
    hides_inventories,
    nonlinear_impact,
    require_linear_models,
    state_size,
)
from baselines.exact.solution import HiddenSolution, LinearSolution, Solution
from trading_env import MarketParameters, TradingEnv

__all__ = ["LinearSolution", "Solution", "equilibrium_rates", "exact_equilibrium"]

MAX_GROUPS = 200


def solvable_market(env: Any, what: str, with_hidden: bool = False) -> TradingEnv:
    """`env`, or a `NotApplicableError` that says why `what` does not cover it."""
    market = bare_market(env, what)
    p = market.parameters
    require_linear_models(p, what)
    reasons, needs = nonlinear_impact(p), 'information="public", as in the "linear" scenario'
    if with_hidden:
        needs += ', or else like traders and noise_flow above 0, as in "noisy-linear"'
    if hides_inventories(p):
        reason = 'inventories are hidden (information="private")'
        if not with_hidden:
            reasons.append(reason)
        elif not p.noise_flow:
            reasons.append(f"{reason} with no noise traders")
        elif len(p.groups) > 1:
            reasons.append(f"{reason} among unlike traders")
    if reasons:
        raise NotApplicableError(
            f"{what} does not apply here: {' and '.join(reasons)}. It needs impact_exponent=1 and "
            f"{needs}."
        )
    if len(p.groups) > MAX_GROUPS:
        raise NotApplicableError(f"{what} is limited to {MAX_GROUPS} groups of like traders.")
    if hides_inventories(p) and p.n_steps > hidden.MAX_STEPS:
        raise NotApplicableError(
            f"{what} is limited to {hidden.MAX_STEPS} steps when inventories are hidden."
        )
    return market


def exact_equilibrium(env: Any) -> LinearSolution | HiddenSolution:
    """Solve a linear market. The cost depends on the number of groups, not of traders.

    With public inventories this is the feedback equilibrium. With hidden ones it needs like traders
    and noise traders; its policy then has memory, and is verified by an exact best response.

    Raises:
        NotApplicableError: the market is of another kind, or `env` is a wrapper or a subclass.
        NoEquilibriumError: a trader's problem is not concave, or the conditions have no solution.
    """
    market = solvable_market(env, "The exact equilibrium", with_hidden=True)
    if hides_inventories(market.parameters):
        return HiddenSolution(market, hidden.hidden_policy(market.parameters))
    return LinearSolution(market, equilibrium_rates(market.parameters))


def equilibrium_rates(p: MarketParameters) -> np.ndarray:
    """The rows of every group's equilibrium policy, `[steps, groups, entries]`."""
    views = [Viewpoint(p, group) for group in range(len(p.groups))]
    size = views[0].size
    values = [np.zeros((size, size)) for _ in views]
    rates = np.empty((p.n_steps, len(views), size))
    for step in reversed(range(p.n_steps)):
        forms = [view.action_value(step, value) for view, value in zip(views, values, strict=True)]
        for form, members in zip(forms, p.groups, strict=True):
            if not form[size, size] < 0:
                raise NoEquilibriumError(
                    f"There is no equilibrium: at step {step} the problem of trader_{members[0]} "
                    "is not concave in its own rate, so it has no best rate. Lower the impacts, "
                    "or raise transaction_cost or terminal_penalty."
                )
        rates[step] = _stage_equilibrium(p, np.array([form[size] for form in forms]), step)
        loops = [view.closed_loop(rates[step]) for view in views]
        values = [loop.T @ form @ loop for loop, form in zip(loops, forms, strict=True)]
    return rates


def _stage_equilibrium(p: MarketParameters, slopes: np.ndarray, step: int) -> np.ndarray:
    """Solve every trader's first-order condition, `slopes[group]`·y = 0.

    In terms of each group's total inventory Q and total rate U, a trader's condition reads
        market·m + own·q + totals·Q + curvature·ν + flows·U = 0.
    Summed over each group, these fix U; each trader's own then fixes its ν.
    """
    counts = np.array([len(members) for members in p.groups], float)
    mine, others = state_size(p), state_size(p) + 1
    size, groups = others + len(counts), np.arange(len(counts))
    totals, flows = slopes[:, others:size], slopes[:, size + 1 :]
    own, curvature = slopes[:, mine] - totals.diagonal(), slopes[:, size] - flows.diagonal()
    shared = np.hstack([slopes[:, :mine], totals])
    system = np.diag(curvature) + counts[:, None] * flows
    forcing = counts[:, None] * shared
    forcing[groups, mine + groups] += own
    # Rows are measured against the size of their terms, since those may cancel.
    scale = abs(curvature) + counts * abs(flows).sum(1)
    weakest = np.linalg.svd(system / scale[:, None], compute_uv=False)[-1]
    if weakest < 1e-12 or (abs(curvature) < 1e-12 * abs(slopes[:, size])).any():
        raise NoEquilibriumError(
            f"There is no unique equilibrium: at step {step} the traders' first-order conditions "
            "form a singular system. A small change to the impacts or costs removes this."
        )
    common = -(shared - flows @ np.linalg.solve(system, forcing)) / curvature[:, None]
    rates = np.insert(common, mine, common[groups, mine + groups] - own / curvature, axis=1)
    rates[groups, others + groups] *= counts > 1
    return rates

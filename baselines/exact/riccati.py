"""The feedback Nash equilibrium of a linear, public market, by the coupled Riccati recursion."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from baselines.exact.linear_game import (
    OTHERS,
    OWN,
    LinearPolicy,
    NoEquilibriumError,
    NotApplicableError,
    Viewpoint,
    require_linear_public,
)
from trading_env import MarketParameters, Policy, TradingEnv, market_of

MAX_GROUPS = 200


class Solution:
    """A policy for every trader of a market, and what each earns when all follow theirs.

    Attributes:
        values: each trader's expected return, by name.
        value: their mean.
    """

    def __init__(self, env: TradingEnv, policies: list[Policy], values: list[float]) -> None:
        """`policies`, in market units, and `values` have an entry for each group."""
        p = self._parameters = env.parameters
        if env.normalize:
            policies = [env.units.to_normalized(policy) for policy in policies]
        groups = dict(zip(p.agents, p.group_of(), strict=True))
        self._policies = {agent: policies[group] for agent, group in groups.items()}
        self.values = {agent: values[group] for agent, group in groups.items()}
        self.value = float(np.mean(list(self.values.values())))

    def policy(self, agent: str | None = None) -> Policy:
        """The policy of `agent` (by default the first), in the env's units."""
        if agent not in self._policies:
            agent = f"trader_{self._parameters.index_of(agent)}"
        return self._policies[agent]

    def policies(self) -> dict[str, Policy]:
        """Every trader's policy, by name."""
        return dict(self._policies)


class LinearSolution(Solution):
    """A solution in linear policies, with exact values.

    Attributes:
        rates: `[steps, groups, entries]`: the rate per unit of 1, S − θ, Y, own inventory, and the
            summed inventory of the others in each group.
    """

    def __init__(self, env: TradingEnv, rates: np.ndarray) -> None:
        p, self.rates = env.parameters, rates
        outcomes = [Viewpoint(p, group).follow(rates) for group in range(len(p.groups))]
        highest = max(rate for _, rate in outcomes)
        if highest > p.max_rate:
            warnings.warn(
                f"max_rate={p.max_rate:g} would bind: rates reach {highest:.3g} within three "
                "standard deviations. The solution ignores the limit; raise max_rate to match it.",
                stacklevel=3,
            )
        policies: list[Policy] = [LinearPolicy(p, rows) for rows in rates.swapaxes(0, 1)]
        super().__init__(env, policies, [value for value, _ in outcomes])


def solvable_market(env: Any, what: str) -> TradingEnv:
    """The market under `env`, or a `NotApplicableError` that says why `what` does not cover it."""
    market = market_of(env)
    require_linear_public(market.parameters, what)
    if len(market.parameters.groups) > MAX_GROUPS:
        raise NotApplicableError(f"{what} is limited to {MAX_GROUPS} groups of like traders.")
    return market


def exact_equilibrium(env: Any) -> LinearSolution:
    """Solve a linear, public market. The cost depends on the number of groups, not of traders.

    Raises:
        NotApplicableError: impact is not linear, or inventories are hidden.
        NoEquilibriumError: a trader's problem is not concave, or the system is singular.
    """
    market = solvable_market(env, "The exact equilibrium")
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
        market·[1, S − θ, Y] + own·q + totals·Q + curvature·ν + flows·U = 0.
    Summed over each group, these fix U; each trader's own then fixes its ν.
    """
    counts = np.array([len(members) for members in p.groups], float)
    size, groups = OTHERS + len(counts), np.arange(len(counts))
    totals, flows = slopes[:, OTHERS:size], slopes[:, size + 1 :]
    own, curvature = slopes[:, OWN] - totals.diagonal(), slopes[:, size] - flows.diagonal()
    shared = np.hstack([slopes[:, :OWN], totals])
    system = np.diag(curvature) + counts[:, None] * flows
    forcing = counts[:, None] * shared
    forcing[groups, OWN + groups] += own
    # Rows are measured against the size of their terms, since those may cancel.
    scale = abs(curvature) + counts * abs(flows).sum(1)
    weakest = np.linalg.svd(system / scale[:, None], compute_uv=False)[-1]
    if weakest < 1e-12 or (abs(curvature) < 1e-12 * abs(slopes[:, size])).any():
        raise NoEquilibriumError(
            f"There is no unique equilibrium: at step {step} the traders' first-order conditions "
            "form a singular system. A small change to the impacts or costs removes this."
        )
    common = -(shared - flows @ np.linalg.solve(system, forcing)) / curvature[:, None]
    rates = np.insert(common, OWN, common[groups, OWN + groups] - own / curvature, axis=1)
    rates[groups, OTHERS + groups] *= counts > 1
    return rates

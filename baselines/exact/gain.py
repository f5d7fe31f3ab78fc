"""The exact value of linear policies in a linear market, and the exact gain from leaving them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from baselines.common.errors import NotApplicableError
from baselines.exact.best_response import Episode, Team, check_size
from baselines.exact.history_rule import read_rule
from baselines.exact.linear_market import (
    bare_market,
    nonlinear_impact,
    require_linear_models,
    warn_if_limited,
)
from trading_env import AnyPolicy, Policies
from trading_env.policies.checks import assign


@dataclass(frozen=True)
class ExactGain:
    """Expected figures per episode. `value` and `gain` are means over traders.

    Attributes:
        value: the return when everyone follows the policies.
        gain: the most that one trader, who recalls its whole episode, adds by deviating alone.
        values, gains: the same for each trader, by name.
        responses: each trader's best response, a policy with memory in the env's units.
    """

    value: float
    gain: float
    values: dict[str, float]
    gains: dict[str, float]
    responses: dict[str, AnyPolicy] = field(repr=False)


def exact_gain(env: Any, policies: Policies, *, action_noise: float = 0.0) -> ExactGain:
    """Score one linear policy for all traders, or `{agent: policy}`, without sampling or search.

    Policies are black boxes in the env's units, with or without memory. Inventories and any
    signal may be hidden or public. `max_rate` is ignored, with a warning if it would bind.

    Args:
        action_noise: score the policies as if independent normal noise of this standard deviation,
            in the env's units, were added to every action. The deviator drops its own.

    Raises:
        NotApplicableError: the market or a policy is not linear, or the env is not the bare market.
        NoEquilibriumError: the gain is unbounded.
    """
    market = bare_market(env, "The exact gain")
    p, agents = market.parameters, market.possible_agents
    require_linear_models(p, "The exact gain", hidden_signal=True)
    if reasons := nonlinear_impact(p):
        raise NotApplicableError(f"The exact gain does not apply here: {' and '.join(reasons)}.")
    if not isinstance(action_noise, int | float | np.number) or not 0 <= action_noise < math.inf:
        raise ValueError(f"action_noise must be a number, 0 or more; got {action_noise!r}.")
    given = assign(policies, agents, agents)
    alike: dict[tuple[int, int], list[int]] = {}
    for trader, group in enumerate(p.group_of()):
        alike.setdefault((group, id(given[trader])), []).append(trader)
    check_size(p, len(alike))
    teams = []
    for members in alike.values():
        policy = given[members[0]]
        policy = market.units.to_market(policy) if market.normalize else policy
        teams.append(Team(members, read_rule(p, policy, agents[members[0]])))
    noise = float(action_noise) * (p.max_rate if market.normalize else 1)
    (values, gains), highest = np.empty((2, p.n_agents)), 0.0
    responses: dict[str, AnyPolicy] = {}
    for index, members in enumerate(alike.values()):
        episode = Episode(p, teams, index, noise)
        kept, (best, rule) = episode.conform(), episode.deviate()
        values[members], gains[members] = kept.value, max(best.value - kept.value, 0)
        response = market.units.to_normalized(rule) if market.normalize else rule
        responses |= {agents[trader]: response for trader in members}
        highest = max(highest, kept.highest_rate, best.highest_rate)
    warn_if_limited(p, highest)
    named = [dict(zip(agents, x.tolist(), strict=True)) for x in (values, gains)]
    return ExactGain(float(values.mean()), float(gains.mean()), named[0], named[1], responses)

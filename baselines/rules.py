"""Traders who follow a rule. Each function takes an env and returns policies in its units."""

from __future__ import annotations

from typing import Any

import numpy as np

from baselines.exact.factors import tracking
from baselines.exact.linear_game import LinearPolicy
from baselines.exact.linear_market import require_linear_models
from baselines.exact.riccati import equilibrium_rates
from trading_env import MarketParameters, Policy, TradingEnv, market_of
from trading_env.market.models.prices import Jumps, MeanReverting, StochasticVolatility
from trading_env.market.parameters import PER_TRADER
from trading_env.market.twap import Twap


def _in_units(market: TradingEnv, policy: Policy) -> Policy:
    return market.units.to_normalized(policy) if market.normalize else policy


def _do_nothing(observations: np.ndarray) -> np.ndarray:
    return np.zeros((len(observations), 1), np.float32)


def idle(env: Any) -> Policy:
    """Never trade."""
    market_of(env)
    return _do_nothing


def twap(env: Any) -> Policy:
    """Trade the inventory away evenly over the time left: ν = −q/(T − t)."""
    market = market_of(env)
    return _in_units(market, Twap(market.parameters))


def solo(env: Any) -> dict[str, Any]:
    """Each trader optimises as if it were alone in the linearised market (impact_exponent = 1).

    The policies have memory if the impact has several factors.

    Raises:
        NotApplicableError: the market's models have no such optimum in closed form.
    """
    market = market_of(env)
    p = market.parameters
    linear = {name: getattr(p, name) for name in MarketParameters.model_fields}
    if type(p.price_model) in (Jumps, StochasticVolatility):
        # These change only the price's surprises, and an expected return does not depend on them.
        linear["price_model"] = MeanReverting()
    require_linear_models(p.model_copy(update=linear), "The solo rule")
    policies: dict[str, Any] = {}
    traits = {name: p.per_trader(name) for name in PER_TRADER}
    agents = p.agents
    for members in p.groups:
        own = {name: values[members[0]] for name, values in traits.items()}
        alone = MarketParameters.checked(linear | own | {"n_agents": 1, "impact_exponent": 1})
        rates = equilibrium_rates(alone)[:, 0, :-1]
        policy = _in_units(market, tracking(p, LinearPolicy(p, rates)))
        policies |= {agents[index]: policy for index in members}
    return policies

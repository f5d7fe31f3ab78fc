"""Traders who follow a rule. Each function takes an env and returns policies in its units."""

from __future__ import annotations

from typing import Any

import numpy as np

from baselines.exact.linear_game import OTHERS, LinearPolicy
from baselines.exact.riccati import equilibrium_rates
from trading_env import MarketParameters, Policy, TradingEnv, market_of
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


def solo(env: Any) -> dict[str, Policy]:
    """Each trader optimises as if it were alone in the linearised market (impact_exponent = 1)."""
    market = market_of(env)
    p = market.parameters
    policies: dict[str, Policy] = {}
    traits = {name: p.per_trader(name) for name in PER_TRADER}
    agents = p.agents
    for members in p.groups:
        own = {name: values[members[0]] for name, values in traits.items()}
        alone = MarketParameters.checked(
            p.model_dump() | own | {"n_agents": 1, "impact_exponent": 1}
        )
        policy = _in_units(market, LinearPolicy(p, equilibrium_rates(alone)[:, 0, :OTHERS]))
        policies |= {agents[index]: policy for index in members}
    return policies

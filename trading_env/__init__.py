"""A market game with price impact. Importing it registers `NashTrading-v0`."""

from __future__ import annotations

from typing import Any

import gymnasium
import pettingzoo

from trading_env import former_names
from trading_env._moved import MOVED
from trading_env.faces.aec import TradingAECEnv
from trading_env.faces.batched import BatchedGame
from trading_env.faces.parallel import TradingEnv, is_bare_market, market_of
from trading_env.faces.single import SingleTraderEnv
from trading_env.faces.vector import VectorTraderEnv
from trading_env.market.meter import count_timesteps
from trading_env.market.parameters import MarketParameters
from trading_env.market.scenarios import SCENARIOS, market_parameters
from trading_env.market.units import Units
from trading_env.policies.kinds import (
    AnyPolicy,
    Policies,
    Policy,
    PolicyError,
    PolicyWithMemory,
    begin,
    from_history,
    has_memory,
)

__all__ = [
    "ENV_ID",
    "SCENARIOS",
    "AnyPolicy",
    "BatchedGame",
    "MarketParameters",
    "Policies",
    "Policy",
    "PolicyError",
    "PolicyWithMemory",
    "SingleTraderEnv",
    "TradingEnv",
    "Units",
    "VectorTraderEnv",
    "batched_env",
    "begin",
    "count_timesteps",
    "env",
    "from_history",
    "has_memory",
    "is_bare_market",
    "market_of",
    "market_parameters",
    "parallel_env",
]
__getattr__ = former_names.keep(__name__, MOVED)

ENV_ID = "NashTrading-v0"


def parallel_env(scenario: str = "paper", **arguments: Any) -> TradingEnv:
    """The PettingZoo parallel env; see `TradingEnv` for the arguments."""
    return TradingEnv(scenario, **arguments)


def env(scenario: str = "paper", **arguments: Any) -> TradingAECEnv:
    """The PettingZoo AEC env; see `TradingEnv` for the arguments."""
    return TradingAECEnv(scenario, **arguments)


def batched_env(
    n_markets: int, scenario: str = "paper", *, normalize: bool = False, **overrides: Any
) -> BatchedGame:
    """The whole game on `[markets, traders, ...]` arrays."""
    return BatchedGame(market_parameters(scenario, **overrides), n_markets, normalize)


pettingzoo.register("parallel", ENV_ID, entry_point="trading_env:parallel_env")
pettingzoo.register("aec", ENV_ID, entry_point="trading_env:env")
gymnasium.register(
    ENV_ID,
    entry_point="trading_env.faces.single:SingleTraderEnv",
    vector_entry_point="trading_env.faces.vector:VectorTraderEnv",
)

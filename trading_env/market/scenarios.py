"""Named markets."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from trading_env.market.parameters import MarketParameters
from trading_env.names import unknown_name


def _liquidation(n_agents: int) -> dict[str, Any]:
    def seller_then_rest(seller: float, rest: float) -> list[float]:
        return [seller] + [rest] * (n_agents - 1)

    return {
        "initial_inventory_mean": seller_then_rest(40.0, 0.0),
        "initial_inventory_std": seller_then_rest(5.0, 0.0),
        "terminal_penalty": seller_then_rest(0.5, 0.1),
        "urgency": seller_then_rest(0.01, 0.0),
    }


# Each takes the number of traders, so that per-trader lists follow an n_agents override.
_DEPARTURES: dict[str, Callable[[int], dict[str, Any]]] = {
    "paper": lambda _: {},
    "paper-public": lambda _: {"information": "public"},
    "fast-reversion": lambda _: {"mean_reversion": 0.5, "volatility": 0.1},
    "linear": lambda _: {"information": "public", "impact_exponent": 1.0},
    "liquidation": _liquidation,
    "noisy": lambda _: {"noise_flow": 2.0},
    "noisy-linear": lambda _: {"noise_flow": 2.0, "impact_exponent": 1.0},
}
SCENARIOS = tuple(_DEPARTURES)


def market_parameters(scenario: str = "paper", **overrides: Any) -> MarketParameters:
    """The checked parameters of a named scenario, with `overrides` on top."""
    if scenario not in SCENARIOS:
        raise unknown_name("scenario", scenario, SCENARIOS)
    size = MarketParameters.checked({k: v for k, v in overrides.items() if k == "n_agents"})
    return MarketParameters.checked(_DEPARTURES[scenario](size.n_agents) | overrides)

"""What a step does to a trader's inventory, reward and cash.

Each function takes one trader's floats, or arrays or tensors of many traders.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from trading_env.market.models.elementwise import Array
from trading_env.market.parameters import MarketParameters


class RewardParts(NamedTuple):
    """The signed terms that add up to a step's reward."""

    mark_to_market: Array
    transaction_cost: Array
    urgency_cost: Array
    terminal_cost: Array

    @property
    def total(self) -> Array:
        marked, cost, urgency, terminal = self
        absent = type(urgency) is type(terminal) is float and not (urgency or terminal)
        return marked + cost if absent else marked + cost + urgency + terminal


def cost_coefficients(p: MarketParameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """−b1·Δ, −b3·Δ and −b2, each as `[traders]`."""
    return (
        -p.dt * p.per_trader("transaction_cost"),
        -p.dt * p.per_trader("urgency"),
        -p.per_trader("terminal_penalty"),
    )


def traded(held: Array, rate: Array, dt: Array) -> Array:
    return held + rate * dt


def reward_terms(
    held: Array, rate: Array, change: Array, cost: Array, urgency: Array, penalty: Array
) -> tuple[Array, Array, Array, Array]:
    """`RewardParts`, from the next inventory, the price's change and `cost_coefficients`.

    A term whose coefficient is None is absent, and 0.0.
    """
    return (
        held * change,
        cost * rate * rate,
        0.0 if urgency is None else urgency * held * held,
        0.0 if penalty is None else penalty * held * held,
    )


def cash_change(rate: Array, price_by_dt: Array, transaction_cost: Array) -> Array:
    """Trades fill at S + b1·ν."""
    return transaction_cost - rate * price_by_dt

"""The market's formulas (section 6 of the paper), written once for NumPy and torch.

Traders are the leading axis, because summing over it is what NumPy does fastest: a market-wide
quantity is `[markets]` and a per-trader one `[traders, markets]`. A lone market drops the
markets axis, and keeps its market-wide quantities as floats.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from trading_env.parameters import MarketParameters

Array = Any  # a float, a NumPy array or a torch tensor
TIME, PRICE, IMPACT, ORDER_FLOW, INVENTORY = range(5)


class State(NamedTuple):
    """Markets that have all taken `step` steps."""

    step: int
    price: Array
    impact: Array
    order_flow: Array
    inventory: Array


class RewardParts(NamedTuple):
    """The signed terms that add up to a step's reward."""

    mark_to_market: Array
    transaction_cost: Array
    urgency_cost: Array
    terminal_cost: Array

    @property
    def total(self) -> Array:
        return self.mark_to_market + self.transaction_cost + self.urgency_cost + self.terminal_cost


def signed_power(flow: Array, exponent: float, softness: float) -> Array:
    """sign(flow)·|flow|^exponent. A tensor's slope is rounded off within `softness` of zero."""
    if exponent == 1:
        return flow
    if isinstance(flow, float):
        return math.copysign(abs(flow) ** exponent, flow)
    if isinstance(flow, np.ndarray):
        return np.copysign(abs(flow) ** exponent, flow)
    # The true slope is infinite at zero flow, so only the value comes from the true formula.
    smooth = flow * (flow * flow + softness**2) ** ((exponent - 1) / 2)
    fixed = flow.detach()
    return fixed.sign() * abs(fixed) ** exponent + (smooth - smooth.detach())


class Dynamics:
    """One step of the market as pure functions.

    Args:
        batched: whether states carry a markets axis.
        convert: turns constant arrays into the states' kind, such as `torch.as_tensor`.
        softness: the total rate below which a tensor's transient impact has a bounded slope.
    """

    def __init__(
        self,
        parameters: MarketParameters,
        batched: bool = True,
        convert: Callable[[np.ndarray], Array] = np.asarray,
        softness: float = 0.05,
    ) -> None:
        self.parameters = p = parameters
        self.dt = p.dt
        self.shock_size = p.volatility * math.sqrt(p.dt)
        self._decay = math.exp(-p.impact_decay * p.dt)
        self._softness = softness

        def constant(values: np.ndarray) -> Array:
            return convert(values[..., None] if batched else values)

        self._cost = constant(p.per_trader("transaction_cost"))
        self._step_cost = -p.dt * self._cost
        self._step_urgency = constant(-p.dt * p.per_trader("urgency"))
        self._terminal = constant(-p.per_trader("terminal_penalty"))
        self._urgent = bool(p.per_trader("urgency").any())
        self._public = p.information == "public"
        if self._public:
            membership = (np.arange(len(p.groups))[:, None] == p.group_of()).astype(np.float64)
            self._membership = convert(membership)
            self._is_member = constant(membership)

    def advance(self, state: State, rates: Array, shock: Array) -> State:
        """The next state, given rates within ±max_rate and a standard normal shock per market."""
        p, dt = self.parameters, self.dt
        flow = rates.sum(0)
        push = signed_power(flow, p.impact_exponent, self._softness)
        impact = state.impact * self._decay + (p.transient_impact * dt) * push
        price = (
            state.price
            + (p.mean_reversion * dt) * (p.mean_price - state.price)
            + (p.permanent_impact * dt) * flow
            + (impact - state.impact)
            + self.shock_size * shock
        )
        order_flow = state.order_flow + flow * dt
        return State(state.step + 1, price, impact, order_flow, state.inventory + rates * dt)

    def reward_parts(
        self, before: State, after: State, rates: Array, traders: Any = slice(None)
    ) -> RewardParts:
        """What the step from `before` to `after` pays to `traders`. Absent terms are 0.0."""
        held, rate = after.inventory[traders], rates[traders]
        last = after.step == self.parameters.n_steps
        return RewardParts(
            held * (after.price - before.price),
            self._step_cost[traders] * rate * rate,
            self._step_urgency[traders] * held * held if self._urgent else 0.0,
            self._terminal[traders] * held * held if last else 0.0,
        )

    def payment(self, before: State, rates: Array, traders: Any = slice(None)) -> Array:
        """The cash that `traders` spend in a step, filled at S + b1·ν."""
        rate = rates[traders]
        return (before.price + self._cost[traders] * rate) * rate * self.dt

    def columns(self, state: State, traders: Any = slice(None)) -> list[Array]:
        """The observation's columns; each broadcasts against `state.inventory[traders]`."""
        own = state.inventory[traders]
        columns = [state.step * self.dt, state.price, state.impact, state.order_flow, own]
        if self._public:
            totals = self._membership @ state.inventory
            columns += [
                total - member[traders] * own
                for total, member in zip(totals, self._is_member, strict=True)
            ]
        return columns


def draw_start(parameters: MarketParameters, rng: np.random.Generator, n_markets: int) -> State:
    """Independent normal starting states, in the batched layout."""
    p = parameters
    draws = rng.standard_normal((p.n_agents + 2, n_markets))
    inventory = draws[2:]
    inventory *= p.per_trader("initial_inventory_std")[:, None]
    inventory += p.per_trader("initial_inventory_mean")[:, None]
    price = p.mean_price + p.initial_price_std * draws[0]
    return State(0, price, p.initial_impact_std * draws[1], np.zeros(n_markets), inventory)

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

from trading_env.market.parameters import MarketParameters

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
        marked, cost, urgency, terminal = self
        absent = type(urgency) is type(terminal) is float and not (urgency or terminal)
        return marked + cost if absent else marked + cost + urgency + terminal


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
        paid: the traders whose rewards are wanted, as an index; None is all of them.
        softness: the total rate below which a tensor's transient impact has a bounded slope.
    """

    def __init__(
        self,
        parameters: MarketParameters,
        batched: bool = True,
        convert: Callable[[np.ndarray], Array] = np.asarray,
        paid: Any = None,
        softness: float = 0.05,
    ) -> None:
        self.parameters = p = parameters
        self.dt = p.dt
        self.shock_size = p.volatility * math.sqrt(p.dt)
        self._noise_rate = p.noise_flow / math.sqrt(p.dt)
        self._decay = math.exp(-p.impact_decay * p.dt)
        self._softness, self._batched, self._paid = softness, batched, paid
        self._dt_array = convert(np.array(p.dt))  # NumPy multiplies by it faster than by a float

        def constant(values: np.ndarray) -> Array:
            return convert(values[..., None] if batched else values)

        own = slice(None) if paid is None else paid
        self._step_cost = constant(-p.dt * p.per_trader("transaction_cost"))[own]
        self._step_urgency = constant(-p.dt * p.per_trader("urgency"))[own]
        self._terminal = constant(-p.per_trader("terminal_penalty"))[own]
        self._n_steps = p.n_steps
        self._coefficients = (
            p.mean_reversion * p.dt,
            p.mean_price,
            p.permanent_impact * p.dt,
            p.transient_impact * p.dt,
            p.impact_exponent,
        )
        self._urgent = bool(p.per_trader("urgency").any())
        self._public = p.information == "public"
        if self._public:
            membership = (np.arange(len(p.groups))[:, None] == p.group_of()).astype(np.float64)
            self._membership = convert(membership)
            self._is_member = constant(membership)

    def advance(self, state: State, rates: Array, shock: Array) -> State:
        """The next state, given rates within ±max_rate and standard normals of `shock_shape`."""
        reversion, mean_price, permanent, transient, exponent = self._coefficients
        step, price, impact, order_flow, inventory = state
        flow = rates.sum(0) if self._batched else sum(rates.tolist())
        if self._noise_rate:
            shock, flow = shock[0], flow + self._noise_rate * shock[1]
        new_impact = impact * self._decay + transient * signed_power(flow, exponent, self._softness)
        new_price = (
            price
            + reversion * (mean_price - price)
            + permanent * flow
            + (new_impact - impact)
            + self.shock_size * shock
        )
        new_inventory = inventory + rates * self._dt_array
        return State(step + 1, new_price, new_impact, order_flow + flow * self.dt, new_inventory)

    def reward_parts(self, before: State, after: State, rates: Array) -> RewardParts:
        """What the step from `before` to `after` pays. Absent terms are 0.0."""
        held = after.inventory
        if self._paid is not None:
            held, rates = held[self._paid], rates[self._paid]
        return RewardParts(
            held * (after.price - before.price),
            self._step_cost * rates * rates,
            self._step_urgency * held * held if self._urgent else 0.0,
            self._terminal * held * held if after.step == self._n_steps else 0.0,
        )

    def luck(self, before: State, after: State, rates: Array, shock: Array) -> Array:
        """A part of the step's rewards whose mean is zero, whatever the state and the rates.

        It is the inventory times the part of the price change that is odd in the shocks.
        """
        held = after.inventory if self._paid is None else after.inventory[self._paid]
        if not self._noise_rate:
            return held * (self.shock_size * shock)
        return held * ((after.price - self.advance(before, rates, -shock).price) / 2)

    def cash_flow(self, before: State, rates: Array, parts: RewardParts) -> Array:
        """The change in cash over a step, whose trades fill at S + b1·ν."""
        own = rates if self._paid is None else rates[self._paid]
        return parts.transaction_cost - own * (before.price * self.dt)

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


def shock_shape(parameters: MarketParameters, n_markets: int | None) -> tuple[int, ...]:
    """The shape of one step's standard normals: the price's, then any noise traders'."""
    return ((2,) if parameters.noise_flow else ()) + (() if n_markets is None else (n_markets,))


def draw_start(
    parameters: MarketParameters, rng: np.random.Generator, n_markets: int | None
) -> State:
    """Independent normal starting states; a lone market's if `n_markets` is None."""
    p = parameters
    mean: Array = p.initial_inventory_mean
    std: Array = p.initial_inventory_std
    if n_markets is None:
        draws = rng.standard_normal(p.n_agents + 2)
        (price, impact), flow = draws[:2].tolist(), 0.0
    else:
        draws = rng.standard_normal((p.n_agents + 2, n_markets))
        (price, impact), flow = draws[:2], np.zeros(n_markets)  # type: ignore[assignment]
    inventory = draws[2:]
    across = inventory.T  # a view with traders last, which per-trader lists broadcast against
    across *= std
    across += mean
    price = p.mean_price + p.initial_price_std * price
    return State(0, price, p.initial_impact_std * impact, flow, inventory)

"""The one running market behind every face: state, generator, units and input checks."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from gymnasium.spaces import Box

from trading_env.market import meter
from trading_env.market.dynamics import (
    INVENTORY,
    Dynamics,
    RewardParts,
    State,
    draw_start,
    shock_shape,
)
from trading_env.market.parameters import MAX_MAGNITUDE, MarketParameters
from trading_env.market.units import Units
from trading_env.names import unknown_name

INFO_KEYS = ("cash", *RewardParts._fields)
NO_REWARD = RewardParts(0.0, 0.0, 0.0, 0.0)
_START_OPTIONS = ("price", "impact", "inventory")


class Market:
    """`n_markets` markets in lockstep, or a lone one without a markets axis if that is None.

    Arrays are in the layout of `trading_env.market.dynamics`. Actions and observations are in the
    env's units, and everything else in market units. If `paid` selects one trader, only that one
    gets rewards and cash.
    """

    def __init__(
        self,
        parameters: MarketParameters,
        n_markets: int | None,
        normalize: bool,
        paid: slice | None = None,
    ) -> None:
        if not isinstance(normalize, bool | np.bool_):
            raise ValueError(f"normalize must be True or False; got {normalize!r}.")
        self.parameters = parameters
        self.n_markets = None if n_markets is None else parameters.check_batch(n_markets)
        self.normalize = bool(normalize)
        self.units = Units(parameters)
        self.dynamics = Dynamics(parameters, batched=n_markets is not None, paid=paid)
        self.path: list[State] | None = None  # set to a list to have states kept, for rendering
        self._cash_shape = (
            parameters.n_agents if paid is None else 1,
            *filter(None, [self.n_markets]),
        )
        self._shocks = shock_shape(parameters, self.n_markets) or None
        self._limit, self._n_steps = parameters.max_rate, parameters.n_steps
        self._lone_type = np.float64 if normalize else np.float32
        self.running = False
        self._state: State | None = None
        # Made in reset: a pickled copy of an unused env must not replay the original's episodes.
        self.rng: np.random.Generator | None = None

    def observation_space(self) -> Box:
        return Box(-np.inf, np.inf, (self.parameters.observation_size,), np.float32)

    def action_space(self) -> Box:
        bound = np.float32(1.0 if self.normalize else self.parameters.max_rate)
        return Box(-bound, bound, (1,), np.float32)

    @property
    def state(self) -> State:
        if self._state is None:
            raise RuntimeError("The market has not started. Call reset() first.")
        return self._state

    @property
    def done(self) -> bool:
        return self.state.step == self._n_steps

    def check_running(self) -> None:
        if not self.running and self.done:
            raise RuntimeError("The episode has ended. Call reset() to start another.")

    def reset(self, seed: int | None = None, options: Mapping[str, Any] | None = None) -> None:
        """Draw a start; `options` may fix its price, impact and inventory."""
        fixed = self._fixed_start(options) if options else None
        if seed is not None and (not isinstance(seed, int | np.integer) or seed < 0):
            raise ValueError(f"seed must be a whole number, 0 or more; got {seed!r}.")
        if seed is not None or self.rng is None:
            self.rng = np.random.default_rng(seed)
        state = draw_start(self.parameters, self.rng, self.n_markets)
        self._state = state = state._replace(**fixed) if fixed else state
        self.cash, self.running = np.zeros(self._cash_shape), True
        if self.path is not None:
            self.path = [state]

    def _fixed_start(self, options: Mapping[str, Any]) -> dict[str, Any]:
        markets, traders = self.n_markets or 1, self.parameters.n_agents
        fixed: dict[str, Any] = {}
        for name, value in options.items():
            if name == "options":  # PettingZoo's API tests pass this one, and expect it ignored
                continue
            if name not in _START_OPTIONS:
                raise unknown_name("reset option", name, _START_OPTIONS)
            shape = (markets, traders) if name == "inventory" else (markets,)
            try:
                values = np.asarray(value, dtype=np.float64)
            except (TypeError, ValueError):
                raise ValueError(f"Reset option {name} is not numeric: {value!r:.80}.") from None
            if values.shape not in ((), shape[1:], shape):
                wanted = f"{traders} numbers" if name == "inventory" else "one number"
                raise ValueError(
                    f"Reset option {name} needs {wanted} for a market; got shape {values.shape}."
                )
            if not (np.abs(values) <= MAX_MAGNITUDE).all():
                raise ValueError(
                    f"Reset option {name} must be finite and within ±{MAX_MAGNITUDE:g}; "
                    f"got {value!r:.80}."
                )
            fixed[name] = np.broadcast_to(values, shape).T.copy()
            if self.n_markets is None:
                fixed[name] = fixed[name][:, 0] if name == "inventory" else fixed[name].item()
        return fixed

    def step(self, actions: np.ndarray) -> RewardParts:
        """Take one step on float64 `[traders, ...]` actions, which are checked and overwritten."""
        before, rng, limit, rates = self._state, self.rng, self._limit, actions
        assert before is not None and rng is not None
        if self.normalize:
            rates *= limit
        # For a lone market, one quick test usually rules out both clipping and NaN.
        if self.n_markets or not math.hypot(*rates.tolist()) <= limit:
            np.minimum(np.maximum(rates, -limit, out=rates), limit, out=rates)
            if math.isnan(rates.sum()):
                raise ValueError(
                    f"The action of trader_{np.argwhere(np.isnan(rates))[0, 0]} is NaN."
                )
        dynamics = self.dynamics
        self._state = after = dynamics.advance(before, rates, rng.standard_normal(self._shocks))
        parts = dynamics.reward_parts(before, after, rates)
        self.cash += dynamics.cash_flow(before, rates, parts)
        self.running = after.step < self._n_steps
        if self.path is not None:
            self.path.append(after)
        meter.record(self.n_markets or 1)
        return parts

    def observe_lone(self) -> np.ndarray:
        """`observe().T` for a lone market, in fewer NumPy calls."""
        columns = self.dynamics.columns(self.state)
        observations = np.empty((len(columns[INVENTORY]), len(columns)), self._lone_type)
        observations[:, :INVENTORY] = columns[:INVENTORY]
        for index in range(INVENTORY, len(columns)):
            observations[:, index] = columns[index]
        if self.normalize:
            return ((observations - self.units.center) / self.units.scale).astype(np.float32)
        return observations

    def observe(self, traders: Any = slice(None), order: Literal["C", "F"] = "C") -> np.ndarray:
        """A new float32 `[features, traders, ...]` array; an int for `traders` drops that axis."""
        columns = self.dynamics.columns(self.state, traders)
        observations = np.empty((len(columns), *columns[INVENTORY].shape), np.float32, order)
        center, scale = self.units.center, self.units.scale
        for index, column in enumerate(columns):
            if self.normalize:
                column = (column - center[index]) / scale[index]
            observations[index] = column
        return observations

    def full_state(self) -> np.ndarray:
        """Float32 `[..., 4 + traders]`: time, price, impact, order flow, then every inventory."""
        observations = self.observe()
        return np.concatenate([observations[:INVENTORY, 0], observations[INVENTORY]]).T.copy()

    def info(self, parts: RewardParts) -> dict[str, np.ndarray]:
        """The paid traders' cash and the parts of their last reward, as arrays of one shape."""
        values = (self.cash.copy(), *parts)
        return {
            key: np.zeros(self.cash.shape) if type(value) is float else value
            for key, value in zip(INFO_KEYS, values, strict=True)
        }


def as_numbers(actions: Any, shape: tuple[int, ...], owner: str) -> np.ndarray:
    """The action(s) of `owner` as an array of `shape` less its last axis, which has length 1."""
    try:
        array = np.asarray(actions)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"The action of {owner} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "fiu":
        raise ValueError(f"The action of {owner} is not numeric: {actions!r:.80}.")
    if array.shape not in (shape, shape[:-1]):
        raise ValueError(f"The action of {owner} has shape {array.shape}; expected {shape}.")
    return array.reshape(shape[:-1])

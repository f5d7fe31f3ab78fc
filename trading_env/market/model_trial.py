"""Calling a model as a market does, and naming what is wrong with its answer."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from trading_env.market.models.base import Model, ModelError, PriceModel, n_start_shocks
from trading_env.market.models.elementwise import to_numpy
from trading_env.market.models.unresolved import UnresolvedModelError
from trading_env.market.parameters import MarketParameters


@dataclass(frozen=True)
class Call:
    """One call of `start` or `step`. `inputs` is `[values, markets]`, in the arguments' order."""

    model: Model
    p: Any
    method: str
    time: float
    inputs: np.ndarray

    @property
    def label(self) -> str:
        return f"{type(self.model).__name__}.{self.method}"

    @property
    def input_names(self) -> list[str]:
        factors = [f"factors[{i}]" for i in range(self.model.n_factors)]
        shocks = [f"shocks[{i}]" for i in range(len(self.inputs))]
        if self.method == "start":
            return shocks
        names = ["price", *factors, *shocks] if self._moves_price else [*factors, "flow"]
        return names[: len(self.inputs)]

    @property
    def output_names(self) -> list[str]:
        factors = [f"factor {i}" for i in range(self.model.n_factors)]
        return ["the price change", *factors] if self._moves_price else factors

    @property
    def _moves_price(self) -> bool:
        return self.method == "step" and isinstance(self.model, PriceModel)

    def fault(self, what: str) -> ModelError:
        return ModelError(f"{self.label} {what}")

    def answer(self, rows: list[Any], kind: str) -> list[Any]:
        """The model's outputs for `rows`, which are `inputs` as `kind`, in one flat list."""
        model: Any = self.model
        n = model.n_factors
        try:
            with np.errstate(all="ignore"):
                if self.method == "start":
                    result = model.start(self.p, tuple(rows))
                elif self._moves_price:
                    own, shocks = tuple(rows[1 : 1 + n]), tuple(rows[1 + n :])
                    result = model.step(self.p, self.time, rows[0], own, shocks)
                else:
                    result = model.step(self.p, tuple(rows[:n]), rows[n])
        except UnresolvedModelError:
            raise
        except Exception as error:
            raise self.fault(
                f"fails on {kind}: {type(error).__name__}: {error} (trading_env.elementwise has "
                "functions that take floats, arrays and tensors alike.)"
            ) from error
        first = []
        if self._moves_price:
            if not isinstance(result, tuple | list) or len(result) != 2:
                raise self.fault(f"must return (price change, factors); got {_shown(result)}.")
            *first, result = result
        if not isinstance(result, tuple | list) or len(result) != n:
            raise self.fault(
                f"returns factors of the wrong shape: n_factors is {n}, so they must be a tuple of "
                f"{n}; got {_shown(result)}."
            )
        return [*first, *result]

    def numbers(self, outputs: list[Any], shape: tuple[int, ...]) -> np.ndarray:
        """The outputs as a new `[outputs, *shape]` array, if they are real and of that shape."""
        table = np.empty((len(outputs), *shape))
        for index, (name, output) in enumerate(zip(self.output_names, outputs, strict=True)):
            value = None if isinstance(output, tuple | list) else to_numpy(output)
            if value is None or value.dtype.kind not in "fiub":
                raise self.fault(f"returns {_shown(output)} for {name}, not real numbers.")
            if value.shape not in ((), shape):
                raise self.fault(
                    f"returns shape {value.shape} for {name}, where its arguments have shape "
                    f"{shape}: one value for each market."
                )
            table[index] = value
        return table

    def on_arrays(self, inputs: np.ndarray | None = None) -> np.ndarray:
        inputs = self.inputs if inputs is None else inputs
        rows = [row.copy() for row in inputs]
        outputs = self.numbers(self.answer(rows, "NumPy arrays"), inputs.shape[1:])
        for name, row, original in zip(self.input_names, rows, inputs, strict=True):
            if not np.array_equal(row, original):
                raise self.fault(
                    f"changes its argument {name} in place. Write x = x + y, and not x += y."
                )
        return outputs

    def on_floats(self, market: int) -> np.ndarray:
        return self.numbers(self.answer(self.inputs[:, market].tolist(), "floats"), ())


def _shown(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"a {type(value).__name__} of {len(value)}"
    return (
        f"one array of shape {tuple(value.shape)}" if hasattr(value, "shape") else f"{value!r:.40}"
    )


def episode(
    model: Model,
    p: MarketParameters,
    markets: int,
    steps: int,
    view: Callable[[MarketParameters], Any] = lambda p: p,
) -> Iterator[tuple[Call, np.ndarray]]:
    """The calls of a few seeded episodes, each with its finite outputs. `view(p)` stands for p."""
    rng, seen = np.random.default_rng(0), view(p)

    def made(method: str, step: int, *inputs: np.ndarray) -> tuple[Call, np.ndarray]:
        call = Call(model, seen, method, step * p.dt, np.vstack(inputs))
        outputs = call.on_arrays()
        for name, row in zip(call.output_names, outputs, strict=True):
            if not np.isfinite(row).all():
                where = call.inputs[:, np.argmin(np.isfinite(row))]
                given = ", ".join(
                    f"{k}={v:.4g}" for k, v in zip(call.input_names, where, strict=True)
                )
                raise call.fault(
                    f"returns NaN or infinity for {name} at time {call.time:g}, given {given:.200}."
                )
        return call, outputs

    count = n_start_shocks(model) if isinstance(model, PriceModel) else model.n_factors
    factors = np.empty((0, markets))
    if count:
        call, factors = made("start", 0, rng.standard_normal((count, markets)))
        yield call, factors
    price = p.mean_price + p.initial_price_std * rng.standard_normal(markets)
    held = np.hypot(p.per_trader("initial_inventory_mean"), p.per_trader("initial_inventory_std"))
    rate = min(math.hypot(*held) / p.horizon or math.inf, p.max_rate)
    for step in range(min(steps, p.n_steps)):
        if isinstance(model, PriceModel):
            shocks = rng.standard_normal((model.n_shocks, markets))
            call, outputs = made("step", step, price, factors, shocks)
            price, factors = price + outputs[0], outputs[1:]
        else:
            flow = rate * rng.standard_normal(markets)
            flow[0] = 0  # nobody trades in the first market
            call, outputs = made("step", step, factors, flow)
            factors = outputs
        yield call, outputs

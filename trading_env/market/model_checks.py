"""Telling a user what is wrong with a model, and whether gradients can pass through it."""

from __future__ import annotations

import json
import warnings
from collections.abc import Container
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from trading_env.market.model_trial import Call, episode
from trading_env.market.models import naming
from trading_env.market.models.base import ImpactModel, Model, ModelError, PriceModel
from trading_env.market.models.unresolved import UnresolvedModel
from trading_env.market.parameters import MarketParameters, own_models

# The parameters that only a model reads.
_PRICE_PARAMETERS = ("mean_reversion", "volatility")
_IMPACT_PARAMETERS = ("transient_impact", "impact_decay", "impact_exponent", "initial_impact_std")


class _NoGradientError(ModelError):
    """Torch cannot pass through a model. It may be right all the same."""


def check_model(model: Model, parameters: MarketParameters | None = None) -> None:
    """Raise a `ModelError` that names the first fault of a price or impact model.

    It looks for wrong shapes, NaN, arguments changed in place, randomness or memory of the model's
    own, markets that leak into each other, and floats, NumPy and torch that disagree. It warns of a
    model that torch cannot pass through, or that a run cannot store.

    Args:
        parameters: the market to try it in; by default the paper's.
    """
    kind = model if isinstance(model, type) else type(model)
    if not issubclass(kind, PriceModel | ImpactModel):
        raise ModelError(f"{kind.__name__} is not a trading_env.PriceModel or ImpactModel.")
    slot = "price_model" if issubclass(kind, PriceModel) else "impact_model"
    p = (parameters or MarketParameters.checked({})).model_copy(
        update={slot: naming.build(slot, model)}
    )
    _check_numpy(model, p, markets=257, steps=200, floats=16)
    try:
        if find_spec("torch"):
            _check_torch(model, p)
    except _NoGradientError as error:
        warnings.warn(f"{error} The model works, and is scored by play.", stacklevel=2)
    try:
        twin = naming.build(slot, json.loads(json.dumps(naming.describe(model))), may_import=False)
        for (call, ours), (_, theirs) in zip(
            *(episode(m, p, 7, 10) for m in (model, twin)), strict=True
        ):
            _compare(call, ours, theirs, "depends on more than its fields: rebuilt, it changes")
    except (TypeError, ValueError) as error:
        warnings.warn(f"A run cannot store this model. {error}", stacklevel=2)


def check_quickly(p: MarketParameters) -> None:
    """The part of `check_model` that takes a millisecond, which every env runs on users' models."""
    for model in own_models(p):
        if not isinstance(model, UnresolvedModel):
            _check_numpy(model, p, markets=7, steps=3, floats=2)


def torch_can_pass(p: MarketParameters) -> bool:
    """Whether the market's models take tensors, and give the right values and finite slopes."""
    try:
        for model in own_models(p):
            if isinstance(model, UnresolvedModel):
                model.refuse()
            _check_torch(model, p)
    except (_NoGradientError, _DisagreementError):
        return False
    return True


class _DisagreementError(ModelError):
    """Two calls that should give the same answer do not."""


def _compare(call: Call, ours: np.ndarray, theirs: np.ndarray, fault: str) -> None:
    for name, one, other in zip(call.output_names, ours, theirs, strict=True):
        gap = np.abs(one - other).max()
        # Loose enough for the float32 that torch makes of a truth value times a float.
        if not gap <= 1e-6 * np.abs(one).max() + 1e-9 * np.abs(call.inputs).max(initial=1e-3):
            raise _DisagreementError(f"{call.label} {fault} {name} by {gap:.3g}.")


def _check_numpy(model: Model, p: MarketParameters, markets: int, steps: int, floats: int) -> None:
    for call, outputs in episode(model, p, markets, steps):
        if not np.array_equal(outputs, call.on_arrays()):
            raise call.fault(
                "has randomness or memory of its own: the same arguments gave two answers. Take "
                "randomness from `shocks`, and keep memory in the factors."
            )
        lone = np.stack([call.on_floats(market) for market in range(floats)], 1)
        fault = "mixes markets, or treats floats and arrays differently: they disagree on"
        _compare(call, outputs[:, :floats], lone, fault)


def _check_torch(model: Model, p: MarketParameters) -> None:
    torch = import_module("torch")
    rng = np.random.default_rng(0)
    for call, outputs in episode(model, p, 65, 50):
        if call.method == "start":  # starts are always drawn in NumPy
            continue
        # A score's gradient never passes through the shocks, nor through the first state.
        moving = np.array([not name.startswith("shocks") for name in call.input_names])
        for wanted in (moving & False, moving):
            rows = [
                torch.tensor(row, requires_grad=bool(flag))
                for row, flag in zip(call.inputs, wanted, strict=True)
            ]
            with torch.enable_grad(), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                answer = _on_tensors(call, rows)
            fault = "makes NumPy and torch disagree on"
            _compare(call, outputs, call.numbers(answer, outputs.shape[1:]), fault)
        if not naming.is_built_in(model):
            with torch.enable_grad():
                _check_slopes(torch, call, rows, answer, moving, rng)


def _on_tensors(call: Call, rows: list[Any]) -> list[Any]:
    try:
        answer = call.answer(rows, "torch tensors")
        call.numbers(answer, call.inputs.shape[1:])
    except ModelError as error:
        raise _NoGradientError(str(error)) from error
    for name, output in zip(call.output_names, answer, strict=True):
        if isinstance(output, np.ndarray) and output.ndim:
            raise _NoGradientError(f"{call.label} turns torch tensors into NumPy for {name}.")
    for name, row, original in zip(call.input_names, rows, call.inputs, strict=True):
        if not np.array_equal(row.detach().numpy(), original):
            raise _NoGradientError(f"{call.label} changes the torch tensor {name} in place.")
    return answer


def _check_slopes(
    torch: Any,
    call: Call,
    rows: list[Any],
    answer: list[Any],
    moving: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Compare torch's slope of a random mix of the outputs with a finite difference, by input."""
    mix = rng.uniform(0.5, 1.5, len(answer))
    total = sum(float(w) * torch.as_tensor(x).sum() for w, x in zip(mix, answer, strict=True))
    try:
        if getattr(total, "requires_grad", False):
            total.backward()  # type: ignore[union-attr]
    except RuntimeError as error:
        raise _NoGradientError(f"{call.label} has no gradient in torch: {error}") from error
    for index in np.flatnonzero(moving):
        found, name = rows[index].grad, call.input_names[index]
        slope = np.zeros(call.inputs.shape[1]) if found is None else found.numpy()
        if not np.isfinite(slope).all():
            raise _NoGradientError(
                f"{call.label} has an infinite or NaN slope in {name}, in torch. For a root of the "
                "flow, use trading_env.elementwise.signed_power."
            )
        nudge = np.zeros_like(call.inputs)
        size = 1e-6 * np.abs(call.inputs[index]).max()
        if not size:
            continue
        nudge[index] = size
        try:
            up, down = call.on_arrays(call.inputs + nudge), call.on_arrays(call.inputs - nudge)
        except ModelError:  # such as an index, which has no slope to compare
            continue
        true, rounding = mix @ (up - down) / (2 * size), 1e-13 * np.abs(up).max() / size
        # Most markets must agree. A few may sit on a kink, or where a slope is rounded off.
        wrong = np.abs(slope - true) > 0.05 * np.abs(true) + rounding
        if wrong.mean() > 0.5:
            raise _NoGradientError(f"{call.label} loses the slope in {name}, in torch.")


class _Watched:
    """The market's parameters, noting which are read."""

    def __init__(self, parameters: MarketParameters, read: set[str]) -> None:
        self._parameters, self._read = parameters, read

    def __getattr__(self, name: str) -> Any:
        self._read.add(name)
        return getattr(self._parameters, name)


def unread_parameters(p: MarketParameters, given: Container[str]) -> dict[str, Model]:
    """Those of `given` that are there for a user's model, which neither model reads in a trial."""
    suspects = {
        name: model
        for model in own_models(p)
        for name in (_PRICE_PARAMETERS if isinstance(model, PriceModel) else _IMPACT_PARAMETERS)
        if name in given
    }
    read: set[str] = set()
    try:
        for model in own_models(p) if suspects else ():
            for _ in episode(model, p, 2, 1000, lambda p: _Watched(p, read)):
                pass
    except ModelError:  # the env reports a broken model
        return {}
    return {name: model for name, model in suspects.items() if name not in read}

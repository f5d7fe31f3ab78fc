"""The options of `reset`, which fix a part of the starting state."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from trading_env.market.dynamics import State
from trading_env.market.models.fields import MAX_MAGNITUDE
from trading_env.market.parameters import MarketParameters
from trading_env.names import unknown_name


def checked_options(
    p: MarketParameters, n_markets: int | None, options: Mapping[str, Any]
) -> dict[str, Any]:
    """The options as values of a `State`. Each holds one value for all markets, or one for each."""
    widths: dict[str, tuple[int, ...]] = {"price": (), "impact": (), "inventory": (p.n_agents,)}
    if p.price_model.n_factors:
        widths["price_factors"] = (p.price_model.n_factors,)
    fixed: dict[str, Any] = {}
    for name, value in options.items():
        if name == "options":  # PettingZoo's API tests pass this one, and expect it ignored
            continue
        if name not in widths:
            raise unknown_name("reset option", name, widths)
        shape = (n_markets or 1, *widths[name])
        try:
            values = np.asarray(value, dtype=np.float64)
        except (TypeError, ValueError):
            raise ValueError(f"Reset option {name} is not numeric: {value!r:.80}.") from None
        if values.shape not in ((), shape[1:], shape):
            wanted = f"{shape[1]} numbers" if shape[1:] > (1,) else "one number"
            raise ValueError(
                f"Reset option {name} needs {wanted} for a market; got shape {values.shape}."
            )
        if not (np.abs(values) <= MAX_MAGNITUDE).all():
            raise ValueError(
                f"Reset option {name} must be finite and within ±{MAX_MAGNITUDE:g}; "
                f"got {value!r:.80}."
            )
        fixed[name] = np.broadcast_to(values, shape).T.copy()
        if n_markets is None:
            fixed[name] = fixed[name][:, 0] if widths[name] else fixed[name].item()
    return fixed


def with_options(p: MarketParameters, state: State, fixed: dict[str, Any]) -> State:
    """`state` with the fixed values. A fixed impact goes wholly to the first impact factor."""
    fixed, factors, split = dict(fixed), np.array(state.factors), p.price_model.n_factors
    if "price_factors" in fixed:
        factors[:split] = fixed.pop("price_factors")
    if "impact" in fixed and len(factors) > split:
        factors[split], factors[split + 1 :] = fixed["impact"], 0
    lone = isinstance(state.factors, tuple)
    return state._replace(factors=tuple(factors.tolist()) if lone else factors, **fixed)

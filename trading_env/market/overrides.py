"""Laying a user's values over a scenario's, where a value may be a part of a model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from trading_env.market.models.base import ImpactModel, PriceModel
from trading_env.market.models.fields import fields_of
from trading_env.market.models.naming import BUILT_IN, as_table, describe, is_built_in
from trading_env.market.models.unresolved import UnresolvedModel


def overlaid(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """`base | overrides`, with no dotted keys left.

    A model, its name or a table with its name replaces the model in `base`. A table without a
    name, or a key such as `price_model.intensity`, changes only the fields that it names.
    """
    values = dict(base)
    changes: dict[str, dict[str, Any]] = {}
    for key, value in overrides.items():
        slot, dot, field = key.partition(".")
        if slot in BUILT_IN and dot:
            changes[slot] = changes.get(slot, {}) | as_table(slot, {field: value})
        elif slot in BUILT_IN and isinstance(value, Mapping):
            changes[slot] = as_table(slot, value) | changes.get(slot, {})
        else:
            values[key] = value
    for slot, table in changes.items():
        values[slot] = table if "name" in table else _changed(slot, values.get(slot), table)
    return values


def _changed(slot: str, model: Any, changes: dict[str, Any]) -> dict[str, Any]:
    if model is None:
        model = next(iter(BUILT_IN[slot]))
    is_object = isinstance(model, PriceModel | ImpactModel)
    if not is_object:
        table = as_table(slot, model)
    elif is_built_in(model) or isinstance(model, UnresolvedModel):
        table = describe(model, plain=False)
    else:  # by its class, since its name may belong to a newer class too
        table = {"name": type(model), "fields": fields_of(model)}
    replaced = {key.lower() for key in changes} - {*changes} if is_object else set()
    if "file" in map(str.lower, changes):
        replaced.add("returns")
    return {key: value for key, value in table.items() if key not in replaced} | changes

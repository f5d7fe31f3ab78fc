"""What stands in for a user's model that a stored run names, until its module is imported."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NoReturn

from trading_env.market.models.base import ImpactModel, ModelError, PriceModel


class UnresolvedModelError(ModelError):
    """The market needs a user's model whose code has not been imported."""


@dataclass(frozen=True)
class UnresolvedModel:
    """Knows the model's name, fields and sizes, so that spaces and stored policies still work."""

    name: str
    fields: dict[str, Any] = field(hash=False)
    n_factors: int = 1
    n_shocks: int = 1
    n_observed: int = 0

    def refuse(self, *_: Any) -> NoReturn:
        raise UnresolvedModelError(
            f"This market uses the model {self.name}, which was not imported: importing runs code, "
            "and a stored run never does so unasked. If you trust it, pass --allow-import to the "
            f"command. In Python, import {self.name.partition(':')[0]} (or define the class) "
            "before you open the run."
        )

    step = start = refuse


class UnresolvedPrice(UnresolvedModel, PriceModel):
    pass


class UnresolvedImpact(UnresolvedModel, ImpactModel):
    pass

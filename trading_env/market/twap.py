"""The default rival."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from trading_env.market.dynamics import INVENTORY, TIME
from trading_env.market.parameters import MarketParameters


@dataclass(frozen=True)
class Twap:
    """Trade the inventory away evenly over the time left: ν = −q/(T − t). In market units."""

    parameters: MarketParameters

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        p = self.parameters
        # The floor keeps the rate finite on an episode's final observation.
        minus_time_left = np.minimum(observations[:, TIME] - p.horizon, -p.dt)
        return (observations[:, INVENTORY] / minus_time_left)[:, None]

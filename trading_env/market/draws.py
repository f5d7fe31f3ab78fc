"""The randomness of whole episodes, drawn beforehand for code that may use the model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from trading_env.market.dynamics import State, draw_start
from trading_env.market.parameters import MarketParameters

_ROWS_AT_ONCE = 25_000  # markets × traders; larger batches fall out of the processor's cache


@dataclass(frozen=True)
class Draws:
    """The randomness of a batch of episodes. Playing it twice gives common random numbers."""

    start: State
    shocks: np.ndarray  # [steps, markets]

    @classmethod
    def sample(cls, p: MarketParameters, n_markets: int, rng: np.random.Generator) -> Draws:
        return cls(draw_start(p, rng, n_markets), rng.standard_normal((p.n_steps, n_markets)))

    @classmethod
    def batches(
        cls, p: MarketParameters, episodes: int, rng: np.random.Generator
    ) -> Iterator[Draws]:
        """`episodes` in all, in batches of bounded memory."""
        size = max(1, min(_ROWS_AT_ONCE // p.n_agents, 1_000_000 // p.n_steps))
        for done in range(0, episodes, size):
            yield cls.sample(p, min(size, episodes - done), rng)

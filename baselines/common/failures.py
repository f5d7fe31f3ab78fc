"""Telling the user that training failed, or that a setting could not have its way."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from torch import nn

from baselines.common.scaled_market import ScaledBatch, ScaledMarket
from nash_agents import DivergenceError
from nash_agents.common.validation import Settings
from trading_env import AnyPolicy, begin

STUCK = 0.95  # the share of actions at the edge of their range, above which an actor is stuck


@contextmanager
def reporting_divergence(learner: str, networks: Iterable[nn.Module]) -> Iterator[None]:
    """Raise `DivergenceError` if `networks` go to NaN in the block, whoever notices it first."""

    def finite() -> bool:
        return all(p.isfinite().all() for network in networks for p in network.parameters())

    message = (
        f"Training diverged: the networks of {learner} give NaN or infinite values. "
        "Lower learning_rate."
    )
    try:
        yield
    except (FloatingPointError, ValueError, RuntimeError) as error:
        # The last words are those of torch's distributions, when given a NaN mean.
        noticed = isinstance(error, FloatingPointError) or "found invalid values" in str(error)
        if finite() and not noticed:
            raise
        raise DivergenceError(message) from error
    if not finite():
        raise DivergenceError(message)


def share_at_edge(market: ScaledMarket, batch: ScaledBatch, agent: Any, policy: AnyPolicy) -> float:
    """The share of recent observations on which all that `policy` does is at its range's edge."""
    index, play = market.possible_agents.index(agent), begin(policy, batch.n_markets)
    size = market.group_of(agent).observation_size
    with np.errstate(all="ignore"):
        actions = np.concatenate([play(x[:, index, :size]) for x in batch.recent_observations])
    if np.isnan(actions).any():
        raise FloatingPointError("An actor's action is NaN.")
    actions = actions.reshape(len(actions), -1)
    offset, limit = (market.scales[n][index, : actions.shape[1]] for n in ("offset", "limit"))
    return float((abs(actions - offset) >= 0.99 * limit).all(1).mean())


def warn_stuck(who: str) -> None:
    warnings.warn(
        f"Training may have failed: {who} is stuck at a bound of its action range. Unless the "
        "best action lies there, lower learning_rate, or raise action_range.",
        RuntimeWarning,
        stacklevel=3,
    )


def warn_unused(settings: Settings, name: str, reason: str) -> None:
    """Say why a setting does not have its effect, unless the user left it at its default."""
    value = getattr(settings, name)
    if value != type(settings).model_fields[name].default:
        warnings.warn(f"Setting {name}={value} {reason}.", stacklevel=3)


def check_limits(settings: Any, market: ScaledMarket, n_markets: int) -> None:
    """Warn of an `n_markets` or `action_range` that the budget or the game has cut down."""
    if n_markets < settings.n_markets:
        cause = market.batching.copy_fault or "the budget is too small for more"
        warn_unused(settings, "n_markets", f"is cut to {n_markets}: {cause}")
    low, high = market.bounds()
    if (2 * market.scales["limit"] >= (high - low) * (1 - 1e-6)).all():
        warn_unused(settings, "action_range", "is cut to the game's own action bounds")

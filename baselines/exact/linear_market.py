"""Which markets the exact solvers cover, and such a market as a linear system."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from baselines.common.errors import NotApplicableError
from trading_env import MarketParameters, TradingEnv, is_bare_market
from trading_env.faces.aec import TradingAECEnv
from trading_env.market.dynamics import IMPACT, PRICE

ONE, GAP, TRANSIENT = range(3)


class NoEquilibriumError(ValueError):
    """The exact solver applies, and finds that the game has no solution of its kind."""


class NotTheMarketError(NotApplicableError, TypeError):
    """The env has rules of its own, which a solver that works from the formulas cannot know."""


def bare_market(env: Any, what: str) -> TradingEnv:
    """`env`, if the market's formulas are all its rules. Otherwise an error that names it."""
    if type(env) is TradingAECEnv and not {"step", "reset"} & vars(env).keys():
        env = env.env
    if is_bare_market(env):
        return env
    name = type(env).__name__
    if type(env) is TradingEnv:
        fault = "a method of this env has been replaced, and may change them"
    elif isinstance(env, TradingEnv):
        fault = f"the subclass {name} may change them"
    elif isinstance(getattr(env, "unwrapped", None), TradingEnv):
        fault = f"the wrapper {name} may change them. If it does not, pass env.unwrapped"
    else:
        fault = f"{name} is not the trading market, from trading_env.parallel_env()"
    raise NotTheMarketError(
        f"{what} does not apply here: it works from the market's formulas, and {fault}."
    )


def nonlinear_parts(p: MarketParameters) -> list[str]:
    """Each reason why the market is not a linear system."""
    if p.impact_exponent == 1 or not p.transient_impact:
        return []
    shape = "square-root" if p.impact_exponent == 0.5 else "non-linear"
    return [f"transient impact is {shape} (impact_exponent={p.impact_exponent:g})"]


def hides_inventories(p: MarketParameters) -> bool:
    return p.information != "public" and p.n_agents > 1


def warn_if_limited(p: MarketParameters, highest: float) -> None:
    """`highest` is the largest |mean| + 3 standard deviations of any rate."""
    if highest > p.max_rate:
        warnings.warn(
            f"max_rate={p.max_rate:g} would bind: rates reach {highest:.3g} within three "
            "standard deviations. The solution ignores the limit; raise max_rate to match it.",
            stacklevel=4,
        )


def step_costs(p: MarketParameters, trader: int) -> tuple[float, np.ndarray]:
    """What `trader` pays in a step per squared rate, and `[steps]` per squared inventory after."""
    holding = np.full(p.n_steps, p.per_trader("urgency")[trader] * p.dt)
    holding[-1] += p.per_trader("terminal_penalty")[trader]
    return p.per_trader("transaction_cost")[trader] * p.dt, holding


class LinearMarket:
    """m' = move·m + push·(total rate) + shocks·ε, for m = [1, S − θ, Y] and standard normal ε.

    Attributes:
        start: m at the start of an episode is this times [1, standard normals].
        noise_rate: the standard deviation of the noise traders' part of the total rate.
    """

    def __init__(self, p: MarketParameters) -> None:
        self.parameters, self.size = p, 3
        decay = math.exp(-p.impact_decay * p.dt)
        self.move = np.diag([1, 1 - p.mean_reversion * p.dt, decay])
        self.move[GAP, TRANSIENT] = decay - 1
        self.push = p.dt * np.array(
            [0, p.permanent_impact + p.transient_impact, p.transient_impact]
        )
        self.shocks = np.array([[0], [p.volatility * math.sqrt(p.dt)], [0]])
        self.start = np.diag([1, p.initial_price_std, p.initial_impact_std])
        self.noise_rate = p.noise_flow / math.sqrt(p.dt)

    def covariance(self) -> np.ndarray:
        """Of what the shocks and the noise traders add to m in one step."""
        return self.shocks @ self.shocks.T + np.outer(self.push, self.push) * self.noise_rate**2

    def read(self, seen: np.ndarray) -> np.ndarray:
        """m, `[batch, entries]`, from observations in market units."""
        gap = seen[:, PRICE] - self.parameters.mean_price
        return np.stack([np.ones(len(seen)), gap, seen[:, IMPACT]], 1)

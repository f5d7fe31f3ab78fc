"""Whole episodes under given policies, straight from the market's formulas.

Scoring may use the model. These episodes are not counted as any learner's timesteps.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from trading_env import AnyPolicy, MarketParameters, Policies, TradingEnv, begin
from trading_env.market.draws import Draws
from trading_env.market.dynamics import Dynamics, State
from trading_env.policies.checks import act, assign, sharing


def lineup(market: TradingEnv, policies: Policies) -> list[Any]:
    """A policy in market units for each trader. Traders who shared an object still do."""
    given = assign(policies, market.possible_agents, market.possible_agents)
    if not market.normalize:
        return given
    converted = {id(policy): market.units.to_market(policy) for policy in given}
    return [converted[id(policy)] for policy in given]


@dataclass(frozen=True)
class Step:
    """One step of a batch of episodes. Per-trader arrays are `[traders, markets, ...]`."""

    observations: np.ndarray
    wanted: np.ndarray  # the rates before clipping
    state: State  # after the step
    rewards: np.ndarray
    luck: np.ndarray  # the part of the rewards that is this step's price shock; its mean is zero


def observe(dynamics: Dynamics, state: State) -> np.ndarray:
    """Float32 `[traders, markets, features]`."""
    columns = dynamics.columns(state)
    observations = np.empty((*state.inventory.shape, len(columns)), np.float32)
    for index, column in enumerate(columns):
        observations[..., index] = column
    return observations


class Lineup:
    """Every trader's policy, begun for one batch of episodes. Shared policies are called once."""

    def __init__(self, policies: Sequence[AnyPolicy], n_markets: int) -> None:
        self._plays = [
            (traders, begin(policies[traders[0]], len(traders) * n_markets))
            for traders in sharing(policies)
        ]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        """Each trader's rates on its part of `[traders, ..., features]`."""
        rates = np.empty(observations.shape[:-1])
        for traders, play in self._plays:
            seen: Any = observations[traders]
            actions = act(play, seen.reshape(-1, seen.shape[-1]), f"trader_{traders[0]}")
            rates[traders] = actions.reshape(seen.shape[:-1])
        return rates


def decide(policies: Sequence[AnyPolicy], observations: np.ndarray) -> np.ndarray:
    """The rates of policies without memory, on `[traders, ..., features]`."""
    return Lineup(policies, observations[0, ..., 0].size)(observations)


def play(p: MarketParameters, policies: Sequence[AnyPolicy], draws: Draws) -> Iterator[Step]:
    dynamics, state = Dynamics(p), draws.start
    traders = Lineup(policies, len(state.price))
    for shock in draws.shocks:
        observations = observe(dynamics, state)
        wanted = traders(observations)
        rates = wanted.clip(-p.max_rate, p.max_rate)
        before, state = state, dynamics.advance(state, rates, shock)
        rewards = dynamics.reward_parts(before, state, rates).total
        yield Step(observations, wanted, state, rewards, dynamics.luck(before, state, rates, shock))


def returns(
    p: MarketParameters, policies: Sequence[AnyPolicy], draws: Draws, with_luck: bool = False
) -> np.ndarray:
    """Episode returns, `[traders, markets]`. Leaving luck out keeps the mean and cuts the noise."""
    total = np.zeros_like(draws.start.inventory)
    for step in play(p, policies, draws):
        total += step.rewards if with_luck else step.rewards - step.luck
    return total

"""What every self-play run starts from: a scaled game, and a plan for its budget."""

from __future__ import annotations

import numpy as np

from baselines.common.dense_policy import Layer
from baselines.common.policy_set import PolicySet
from baselines.common.scaled_market import ScaledMarket
from baselines.self_play.settings import SelfPlaySettings
from trading_env import TradingEnv


class SelfPlay:
    """A self-play run's scaled market and budget, and its networks as policies."""

    def __init__(self, env: TradingEnv, seed: int, budget: int, settings: SelfPlaySettings) -> None:
        self.env, self.seed = env, seed % 2**32
        rng = np.random.default_rng(seed)
        self.market, found = ScaledMarket.measure(env, budget, settings.action_range, rng)
        self.episode_length = round(found.episode_length)
        episodes = max(2, (budget - found.timesteps) // self.episode_length)
        self.n_markets = max(1, min(settings.n_markets, episodes // 10))
        self.episode_batches = episodes // self.n_markets
        self.timesteps = self.episode_batches * self.n_markets * self.episode_length

    def policies(self, layers: list[Layer], squash: str) -> PolicySet:
        groups = self.env.agent_groups
        policies = [self.market.policy(group[0], layers, "SiLU", squash) for group in groups]
        return PolicySet(groups, policies)

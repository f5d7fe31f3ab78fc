"""Self-play with Stable-Baselines3: one network plays every trader."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from pydantic import Field
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger

from baselines.bridges.sb3 import MarketVecEnv, actor_modules
from baselines.common.dense_policy import Layer, layers_of
from baselines.common.global_seed import borrowed_generators
from baselines.common.policy_set import PolicySet, Report
from baselines.common.scaled_market import ScaledMarket
from nash_agents.common.validation import Settings
from nash_agents.settings import Layers
from trading_env import TradingEnv


class SelfPlaySettings(Settings):
    """What the general-purpose learners share. Learning rates fall linearly to zero.

    Attributes:
        n_markets: markets played at once.
        action_range: the largest action, in measured action scales, if max_rate is looser.
        noise: the exploration noise (at the start, where it is learned), as a share of that range.
        batch_size: samples per gradient step.
    """

    n_markets: int = Field(200, ge=1, le=100_000)
    layers: Layers = (64, 64)
    learning_rate: float = Field(0.003, gt=0)
    batch_size: int = Field(1000, ge=2, le=1_000_000)
    action_range: float = Field(3.0, gt=0)
    noise: float = Field(0.2, gt=0)


class OnPolicySettings(SelfPlaySettings):
    epochs: int = Field(4, ge=1)
    gae_lambda: float = Field(0.8, ge=0, le=1)


class OffPolicySettings(SelfPlaySettings):
    n_markets: int = Field(32, ge=1, le=100_000)
    batch_size: int = Field(256, ge=2, le=1_000_000)
    timesteps_per_update: int = Field(32, ge=1)
    noise: float = Field(0.35, gt=0)
    tau: float = Field(0.05, gt=0, le=1)


class SACSettings(OffPolicySettings):
    """`entropy` weighs SAC's entropy bonus; `n_steps` is as in `FictitiousPlaySettings`."""

    entropy: float = Field(0.04, ge=0)
    n_steps: int = Field(2, ge=1)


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


def _run_sb3(
    run: SelfPlay,
    algorithm: Any,
    settings: SelfPlaySettings,
    policy_arguments: dict[str, Any],
    policies: Callable[[Any], PolicySet],
    report: Report | None,
    **arguments: Any,
) -> PolicySet:
    vec_env = MarketVecEnv(run.market, run.n_markets)
    total = run.timesteps * len(run.env.possible_agents)
    with borrowed_generators(run.seed):
        model = algorithm(
            "MlpPolicy",
            vec_env,
            learning_rate=lambda left: settings.learning_rate * max(left, 0),
            gamma=1.0,
            policy_kwargs={
                "net_arch": list(settings.layers),
                "activation_fn": torch.nn.SiLU,
                "optimizer_kwargs": {"fused": True},
                **policy_arguments,
            },
            seed=run.seed,
            device="cpu",
            **arguments,
        )
        model.set_logger(Logger(None, []))

        def after_step(*_: Any) -> bool:
            if report and model.num_timesteps % (vec_env.num_envs * run.episode_length) == 0:
                report(lambda: policies(model), model.num_timesteps / total)
            return True

        model.learn(total, after_step, log_interval=None)
    return policies(model)


def ppo(
    env: TradingEnv, seed: int, budget: int | None, report: Report | None = None, **settings: Any
) -> PolicySet:
    """SB3's PPO. Keyword arguments are `OnPolicySettings`; the budget defaults to 300,000."""
    s = OnPolicySettings.checked(settings)
    run = SelfPlay(env, seed, budget or 300_000, s)
    rollout = run.n_markets * run.episode_length * len(env.possible_agents)

    def policies(model: PPO) -> PolicySet:
        actor = model.policy.mlp_extractor.policy_net, model.policy.action_net
        return run.policies(layers_of(actor), "Clip")

    return _run_sb3(
        run,
        PPO,
        s,
        {"log_std_init": float(np.log(s.noise))},
        policies,
        report,
        n_steps=max(run.episode_length, 2),
        batch_size=max(2, min(s.batch_size, rollout)),
        n_epochs=s.epochs,
        gae_lambda=s.gae_lambda,
    )


def sac(
    env: TradingEnv, seed: int, budget: int | None, report: Report | None = None, **settings: Any
) -> PolicySet:
    """SB3's SAC. Keyword arguments are `SACSettings`; the budget defaults to 100,000."""
    s = SACSettings.checked(settings)
    run = SelfPlay(env, seed, budget or 100_000, s)
    samples = run.timesteps * len(env.possible_agents)
    return _run_sb3(
        run,
        SAC,
        s,
        {},
        lambda model: run.policies(layers_of(actor_modules(model)), "Tanh"),
        report,
        buffer_size=min(samples // 4 + 1000, 1_000_000),
        learning_starts=0,
        batch_size=s.batch_size,
        tau=s.tau,
        ent_coef=s.entropy,
        n_steps=s.n_steps,
        train_freq=run.episode_length,
        gradient_steps=max(1, run.n_markets * run.episode_length // s.timesteps_per_update),
    )

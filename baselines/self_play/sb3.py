"""Self-play with Stable-Baselines3: one network plays every trader."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger

from baselines.bridges.sb3 import MarketVecEnv, actor_modules
from baselines.common.central_critic import blind_the_actor
from baselines.common.dense_policy import layers_of
from baselines.common.failures import reporting_divergence
from baselines.common.policy_set import PolicySet, Report
from baselines.self_play.run import SelfPlay
from baselines.self_play.settings import OnPolicySettings, SACSettings, SelfPlaySettings
from trading_env import ParallelGame


def train(
    run: SelfPlay,
    build: Callable[..., Any],
    settings: SelfPlaySettings,
    policy_arguments: dict[str, Any],
    policies: Callable[[Any], PolicySet],
    report: Report | None,
) -> PolicySet:
    """Train the model that `build` makes from the arguments which all SB3 algorithms share."""
    market = run.market.showing_rivals() if settings.central_critic else run.market
    vec_env, done = MarketVecEnv(market, run.n_markets), 0
    with run.training(), warnings.catch_warnings():
        # The rollout's size follows from the budget, so a user could not act on this advice.
        warnings.filterwarnings("ignore", "You have specified a mini-batch size")
        model = build(
            env=vec_env,
            # Not from SB3's own progress, which is already 0 by the last rollout's updates.
            learning_rate=lambda _: settings.learning_rate * run.rate_share(done),
            gamma=run.discount,
            policy_kwargs={
                "net_arch": list(settings.layers),
                "activation_fn": torch.nn.SiLU,
                "optimizer_kwargs": {"fused": True},
                **policy_arguments,
            },
            seed=run.seed,
            device="cpu",
        )
        model.set_logger(Logger(None, []))
        if settings.central_critic:
            blind_the_actor(model.policy)
        with reporting_divergence(type(model).__name__, [model.policy]):
            while done < run.rollouts:
                model.learn(run.samples, log_interval=None, reset_num_timesteps=False)
                done += 1
                if report:
                    report(lambda: policies(model), done / run.rollouts)
            return run.checked(policies(model), vec_env.game)


def on_policy_arguments(run: SelfPlay, settings: OnPolicySettings) -> dict[str, Any]:
    return {
        "n_steps": run.steps,
        "batch_size": min(settings.batch_size, run.samples),
        "n_epochs": settings.epochs,
        "gae_lambda": settings.gae_lambda,
    }


def ppo(
    env: ParallelGame, seed: int, budget: int | None, report: Report | None = None, **settings: Any
) -> PolicySet:
    """SB3's PPO. Keyword arguments are `OnPolicySettings`; the budget defaults to 300,000."""
    s = OnPolicySettings.checked(settings)
    run = SelfPlay(env, seed, budget, 300_000, s)

    def build(**shared: Any) -> PPO:
        return PPO("MlpPolicy", **shared, **on_policy_arguments(run, s))

    def policies(model: PPO) -> PolicySet:
        actor = model.policy.mlp_extractor.policy_net, model.policy.action_net
        return run.policies(layers_of(actor), "Clip")

    return train(run, build, s, {"log_std_init": float(np.log(s.noise))}, policies, report)


def sac(
    env: ParallelGame, seed: int, budget: int | None, report: Report | None = None, **settings: Any
) -> PolicySet:
    """SB3's SAC. Keyword arguments are `SACSettings`; the budget defaults to 100,000."""
    s = SACSettings.checked(settings)
    run = SelfPlay(env, seed, budget, 100_000, s)

    def build(**shared: Any) -> SAC:
        model = SAC(
            "MlpPolicy",
            **shared,
            buffer_size=max(run.samples, min(run.rollouts * run.samples // 4 + 1000, 1_000_000)),
            learning_starts=0,
            batch_size=s.batch_size,
            tau=s.tau,
            ent_coef=s.entropy,
            n_steps=s.n_steps,
            train_freq=run.steps,
            gradient_steps=max(1, run.n_markets * run.steps // s.timesteps_per_update),
        )
        log_std: Any = model.actor.log_std  # a new layer's output is near 0, for a spread of 1
        log_std.bias.data += float(np.log(s.noise))
        return model

    def policies(model: SAC) -> PolicySet:
        return run.policies(layers_of(actor_modules(model)), "Tanh")

    return train(run, build, s, {}, policies, report)

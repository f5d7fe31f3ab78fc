"""Self-play with Stable-Baselines3: one network plays every trader."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger

from baselines.bridges.sb3 import MarketVecEnv, actor_modules
from baselines.common.dense_policy import layers_of
from baselines.common.global_seed import borrowed_generators
from baselines.common.policy_set import PolicySet, Report
from baselines.self_play.run import SelfPlay
from baselines.self_play.settings import OffPolicySettings as OffPolicySettings
from baselines.self_play.settings import OnPolicySettings, SACSettings, SelfPlaySettings
from trading_env import TradingEnv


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

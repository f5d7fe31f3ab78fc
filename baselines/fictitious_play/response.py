"""One round of fictitious play for one trader: an SB3 learner against frozen rivals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3 import DDPG, SAC, TD3
from stable_baselines3.common.logger import Logger

from baselines.bridges.sb3 import actor_modules
from baselines.common.dense_policy import DensePolicy, layers_of
from baselines.common.global_seed import borrowed_generators
from baselines.common.scaled_market import ScaledMarket
from baselines.fictitious_play.exploration import ExplorationNoise
from baselines.fictitious_play.responder_env import ResponderEnv
from baselines.fictitious_play.settings import FictitiousPlaySettings
from nash_agents.common.storage import Arrays
from trading_env import Policy

_ALGORITHMS = {"ddpg": DDPG, "td3": TD3, "sac": SAC}


class Response(NamedTuple):
    """A best response, the weights from which the next one starts, and what learning it took."""

    policy: DensePolicy
    weights: Arrays
    timesteps: int
    mean_reward: float  # for a step, while exploring


def _start_idle(model: Any) -> None:
    """A random actor trades heavily, and its first round would be spent recovering."""
    for actor in (model.actor, getattr(model, "actor_target", model.actor)):
        last = [layer for layer in actor.mu.modules() if isinstance(layer, torch.nn.Linear)][-1]
        for parameter in last.parameters():
            torch.nn.init.zeros_(parameter)


def learn_response(
    market: ScaledMarket,
    agent: str,
    pools: Sequence[Sequence[Policy]],
    weights: Arrays | None,
    settings: FictitiousPlaySettings,
    timesteps: int,
    rates: tuple[float, float],
    device: torch.device,
    rng: np.random.Generator,
) -> Response:
    """Train a fresh SB3 model, from `weights` if given, at a rate that moves between `rates`."""
    s, seed = settings, int(rng.integers(2**31))
    n_markets = max(1, min(s.n_markets, timesteps // 100))
    env = ResponderEnv(market, n_markets, agent, pools, rng)
    steps_between = max(1, min(s.timesteps_per_update, timesteps // 30) // n_markets)
    extra: dict[str, Any] = {"action_noise": ExplorationNoise(s, n_markets, rng)}
    if s.algorithm == "td3":
        extra |= {"target_policy_noise": s.noise / 10}
    elif s.algorithm == "sac":
        extra = {"ent_coef": 0.01}
    with borrowed_generators(seed):
        model = _ALGORITHMS[s.algorithm](
            "MlpPolicy",
            env,
            learning_rate=lambda left: rates[1] + max(left, 0) * (rates[0] - rates[1]),
            buffer_size=min(timesteps + n_markets, 1_000_000),
            # Not learning_starts, during which SB3 would ignore the warm start and act at random.
            learning_starts=0,
            batch_size=s.batch_size,
            tau=s.tau,
            gamma=1.0,
            n_steps=s.n_steps,
            train_freq=steps_between,
            gradient_steps=0,
            policy_kwargs={
                "net_arch": {"pi": list(s.policy_layers), "qf": list(s.critic_layers)},
                "activation_fn": getattr(torch.nn, s.activation),
                "optimizer_kwargs": {"fused": True},
            },
            device=device,
            **extra,
        )
        model.set_logger(Logger(None, []))
        env.seed(seed)
        if weights is not None:
            model.policy.load_state_dict({name: torch.tensor(x) for name, x in weights.items()})
        else:
            _start_idle(model)
        # Gather every stage of an episode before any update, or early steps alone shape the critic.
        model.learn(timesteps // 10)
        model.gradient_steps = max(1, n_markets * steps_between // s.timesteps_per_update)
        model.learn(timesteps - model.num_timesteps, reset_num_timesteps=False)
    policy = market.policy(agent, layers_of(actor_modules(model)), s.activation, "Tanh")
    learned = {name: x.cpu().numpy().copy() for name, x in model.policy.state_dict().items()}
    scale = float(market.scales["reward"][market.possible_agents.index(agent)])
    earned = scale * env.reward_sum / model.num_timesteps
    return Response(policy, learned, model.num_timesteps, earned)

"""One round of fictitious play for one trader: an SB3 learner against frozen rivals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from pydantic import Field
from stable_baselines3 import DDPG, SAC, TD3
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise, VectorizedActionNoise

from baselines.bridges.sb3 import MarketVecEnv, actor_modules
from baselines.common.dense_policy import DensePolicy, layers_of
from baselines.common.global_seed import borrowed_generators
from baselines.common.scaled_market import ScaledMarket
from nash_agents.common.storage import Arrays
from nash_agents.common.validation import Settings
from nash_agents.settings import Layers
from trading_env import Policy

_ALGORITHMS = {"ddpg": DDPG, "td3": TD3, "sac": SAC}


class FictitiousPlaySettings(Settings):
    """The configuration of `FictitiousPlay`.

    Attributes:
        rivals: "latest" is the paper's Algorithm 2, where rivals adopt the latest response.
            "average" is classical fictitious play: each rival draws a past response per episode.
            "recent" is the same over the later half of the rounds so far, which damps cycles yet
            forgets the poor responses of early rounds.
        algorithm: the SB3 learner of the best responses.
        rounds: the budget of timesteps is split evenly over these, and over the groups.
        warm_start: each round starts from the last one's actor and critic.
        n_markets: markets played at once.
        timesteps_per_update: how much new play there is for each gradient step.
        learning_rate: at the start; it falls linearly, through the rounds if they start warm.
        noise: the exploration noise, as a share of the action range.
        noise_probability: the share of actions that get noise.
        action_range: the largest action, in measured action scales, if max_rate is looser.
        n_steps: rewards summed before the critic bootstraps. With hidden inventories an observation
            is not a Markov state, and one-step targets are biased.
        tau: the rate at which target networks follow.
    """

    rivals: Literal["latest", "average", "recent"] = "recent"
    algorithm: Literal["ddpg", "td3", "sac"] = "ddpg"
    rounds: int = Field(24, ge=1, le=10_000)
    warm_start: bool = True
    n_markets: int = Field(128, ge=1, le=100_000)
    timesteps_per_update: int = Field(32, ge=1)
    batch_size: int = Field(256, ge=2, le=100_000)
    policy_layers: Layers = (32, 32)
    critic_layers: Layers = (64, 64)
    activation: Literal["ReLU", "Tanh", "SiLU"] = "SiLU"
    learning_rate: float = Field(0.002, gt=0)
    noise: float = Field(0.3, ge=0)
    noise_probability: float = Field(0.5, gt=0, le=1)
    action_range: float = Field(4.5, gt=0)
    n_steps: int = Field(4, ge=1)
    tau: float = Field(0.02, gt=0, le=1)


class _ResponderEnv(MarketVecEnv):
    """A slot for one trader of each market. Rivals draw from their group's pool each episode."""

    def __init__(
        self,
        market: ScaledMarket,
        n_markets: int,
        agent: str,
        pools: Sequence[Sequence[Policy]],
        rng: np.random.Generator,
    ) -> None:
        super().__init__(market, n_markets)
        self._index, self._limit = market.possible_agents.index(agent), market.scales["limit"]
        self._groups = [np.isin(market.possible_agents, group) for group in market.env.agent_groups]
        self._pools, self._rng = pools, rng
        self.reward_sum = 0.0

    def _slots_per_market(self) -> int:
        return 1

    def _to_slots(self, values: np.ndarray) -> np.ndarray:
        return values[:, self._index]

    def _draw_rivals(self) -> None:
        self._rivals = []
        for members, pool in zip(self._groups, self._pools, strict=True):
            drawn = self._rng.integers(max(1, len(pool)), size=(self.num_envs, len(members)))
            rivals = members & (np.arange(len(members)) != self._index)
            self._rivals += [(policy, rivals & (drawn == i)) for i, policy in enumerate(pool)]

    def reset(self) -> np.ndarray:
        self._draw_rivals()
        return super().reset()

    def _restart(self) -> np.ndarray:
        self._draw_rivals()
        return super()._restart()

    def _joint(self, actions: np.ndarray) -> np.ndarray:
        seen = self.game.unscaled_observations
        joint = np.zeros((*seen.shape[:2], 1), np.float32)  # with an empty pool, rivals stay idle
        for policy, where in self._rivals:
            joint[where] = policy(seen[where])
        joint /= self._limit[:, None]
        joint[:, self._index] = actions
        return joint

    def step_wait(self) -> Any:
        outcome = super().step_wait()
        self.reward_sum += float(outcome[1].sum())
        return outcome


class _Noise(VectorizedActionNoise):
    """Gaussian noise for all slots in one draw; SB3's own class loops over them."""

    def __init__(
        self, settings: FictitiousPlaySettings, n_envs: int, rng: np.random.Generator
    ) -> None:
        super().__init__(NormalActionNoise(np.zeros(1), np.full(1, settings.noise)), n_envs)
        self._settings, self._rng = settings, rng

    def __call__(self) -> np.ndarray:
        s, shape = self._settings, (self.n_envs, 1)
        return self._rng.normal(0, s.noise, shape) * (self._rng.random(shape) < s.noise_probability)

    def reset(self, indices: Any = None) -> None:
        """The noise has no memory."""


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
) -> tuple[DensePolicy, Arrays, int, float]:
    """Train a fresh SB3 model, from `weights` if given, at a rate that moves between `rates`.

    Returns the response, its weights, the timesteps taken, and the mean reward while exploring.
    """
    s, seed = settings, int(rng.integers(2**31))
    n_markets = max(1, min(s.n_markets, timesteps // 100))
    env = _ResponderEnv(market, n_markets, agent, pools, rng)
    steps_between = max(1, min(s.timesteps_per_update, timesteps // 30) // n_markets)
    extra: dict[str, Any] = {"action_noise": _Noise(s, n_markets, rng)}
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
    return policy, learned, model.num_timesteps, scale * env.reward_sum / model.num_timesteps

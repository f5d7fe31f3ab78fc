"""The batched market as a native Stable-Baselines3 `VecEnv`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from stable_baselines3 import SAC
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn


def actor_modules(model: Any) -> list[torch.nn.Module]:
    """The layers of an off-policy SB3 model's deterministic action, before its final tanh."""
    return [model.actor.latent_pi, model.actor.mu] if isinstance(model, SAC) else [model.actor.mu]


class MarketVecEnv(VecEnv):
    """A slot for each trader of each market, so one SB3 policy plays them all (self-play).

    Slot `market × traders + trader` is that trader in that market. Units are those of `env`, a
    `trading_env.parallel_env`. SB3 counts a step of every slot, so its `num_timesteps` is the
    number of traders times the market's.
    """

    render_mode = None

    def __init__(self, env: Any, n_markets: int = 16) -> None:
        # Not through a wrapper's __getattr__: the batched market would silently skip the wrapper.
        if not hasattr(type(env), "batched"):
            raise TypeError(
                f"Expected an unwrapped trading_env.parallel_env(); got {type(env).__name__}. "
                "Apply SB3's VecEnv wrappers to the result instead."
            )
        self.game = env.batched(n_markets)
        slots = n_markets * self._slots_per_market()
        super().__init__(slots, self.game.observation_space, self.game.action_space)

    def _slots_per_market(self) -> int:
        return len(self.game.possible_agents)

    def _to_slots(self, values: np.ndarray) -> np.ndarray:
        """From `[markets, traders, ...]` to `[slots, ...]`."""
        return values.reshape(self.num_envs, *values.shape[2:])

    def _joint(self, actions: np.ndarray) -> np.ndarray:
        """From the slots' actions to `[markets, traders, 1]`."""
        return np.reshape(actions, (self.game.n_markets, -1, 1))

    def reset(self) -> np.ndarray:
        # The markets share one generator and one start, so the first slot's seed and options count.
        observations, _ = self.game.reset(self._seeds[0], self._options[0])
        self._reset_seeds()
        self._reset_options()
        return self._to_slots(observations)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, done, _, info = self.game.step(self._joint(self._actions))
        observations, done = self._to_slots(observations), self._to_slots(done)
        infos: list[dict[str, Any]] = [{"TimeLimit.truncated": False} for _ in done]
        for key, values in info.items():
            for slot, value in zip(infos, self._to_slots(values).tolist(), strict=True):
                slot[key] = value
        if done.all():
            for slot, last in zip(infos, observations, strict=True):
                slot["terminal_observation"] = last
            observations = self._restart()
        return observations, self._to_slots(rewards).astype(np.float32), done, infos

    def _restart(self) -> np.ndarray:
        return self._to_slots(self.game.reset()[0])

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        owner = self if attr_name == "render_mode" else self.game
        return [getattr(owner, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute of the one batched game that all slots share."""
        setattr(self.game, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call a method of the batched game once, and give each slot the result."""
        result = getattr(self.game, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def get_images(self) -> Sequence[np.ndarray | None]:
        return [None] * self.num_envs

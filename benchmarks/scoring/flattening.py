"""Games whose observations are not Boxes, seen as if they were."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import concatenate, create_empty_array
from pettingzoo.utils import BaseParallelWrapper

from trading_env import AnyPolicy, Policy, begin, has_memory


class FlatObservations(BaseParallelWrapper):
    """Each observation as one vector, by `gymnasium.spaces.flatten`."""

    def observation_space(self, agent: Any) -> Any:
        size = spaces.flatdim(self.env.observation_space(agent))
        return spaces.Box(-np.inf, np.inf, (size,), np.float64)

    def _flat(self, observations: dict[Any, Any]) -> dict[Any, Any]:
        known = (agent for agent in observations if agent in self.env.possible_agents)
        return {a: spaces.flatten(self.env.observation_space(a), observations[a]) for a in known}

    def reset(self, seed: int | None = None, options: Any = None) -> Any:
        observations, infos = self.env.reset(seed=seed, options=options)
        return self._flat(observations), infos

    def step(self, actions: Any) -> Any:
        observations, *rest = self.env.step(actions)
        return self._flat(observations), *rest


def _unflattened(space: spaces.Space[Any], flat: np.ndarray) -> Any:
    """A batch of `space`, from `[batch, features]`. Gymnasium's own way takes a row at a time."""
    if isinstance(space, spaces.Box):
        return flat.astype(space.dtype).reshape(-1, *space.shape)
    if isinstance(space, spaces.Discrete):
        return space.start + flat.argmax(1)
    if isinstance(space, spaces.Dict):
        ends = np.cumsum([spaces.flatdim(part) for part in space.values()])
        parts = map(_unflattened, space.values(), np.split(flat, ends[:-1], axis=1))
        return dict(zip(space, parts, strict=True))
    batch: Any = create_empty_array(space, len(flat))
    return concatenate(space, [spaces.unflatten(space, row) for row in flat], batch)


@dataclass(frozen=True, eq=False)
class _Unflattened:
    policy: Any
    space: spaces.Space[Any]

    def __call__(self, flat: np.ndarray) -> np.ndarray:
        return self.policy(_unflattened(self.space, flat))


class _UnflattenedWithMemory(_Unflattened):
    def begin(self, batch: int) -> Policy:
        return _Unflattened(begin(self.policy, batch), self.space)


def on_flat_observations(policy: AnyPolicy, space: spaces.Space[Any]) -> AnyPolicy:
    """The policy still gets batches of `space`, as Gymnasium's vector envs give them."""
    return (_UnflattenedWithMemory if has_memory(policy) else _Unflattened)(policy, space)

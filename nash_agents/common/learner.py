"""What all learners share."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nash_agents.common.storage import Folder

Policy = Callable[[np.ndarray], np.ndarray]


class Learner(ABC):
    """A source of policies that can be saved."""

    possible_agents: list[Any]

    @abstractmethod
    def policy(self, agent: Any = None) -> Policy:
        """The policy of `agent`, by default the first. Like agents get the same object."""

    @abstractmethod
    def save(self, folder: Folder) -> None:
        """Write `folder/model.safetensors`."""

    def policies(self) -> dict[Any, Policy]:
        """Every agent's policy, by name."""
        return {agent: self.policy(agent) for agent in self.possible_agents}

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        *,
        agent: Any = None,
    ) -> tuple[Any, None]:
        """As in SB3, `(action, None)`, for one observation, a batch, or a dict of them by agent.

        Policies are deterministic, so `deterministic=False` only draws a warning. They have no
        memory, so `state` and `episode_start` are not needed.
        """
        if not deterministic:
            warnings.warn(
                f"deterministic=False has no effect: {type(self).__name__}'s policies draw nothing "
                "at random. Add your own noise to the action.",
                stacklevel=2,
            )
        if isinstance(observation, Mapping):
            return {a: self.predict(seen, agent=a)[0] for a, seen in observation.items()}, None
        policy, seen = self.policy(agent), np.asarray(observation)
        if seen.ndim == len(self._observation_shape(agent)):
            return policy(seen[None])[0], None
        return policy(seen), None

    def _observation_shape(self, agent: Any) -> tuple[int, ...]:
        return (-1,)

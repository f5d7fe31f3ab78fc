"""What all learners share."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nash_agents.common.episode_state import recalled_step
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
    ) -> tuple[Any, Any]:
        """As in SB3, `(action, state)`, for one observation, a batch, or a dict of them by agent.

        The state is None for policies without memory. Otherwise, pass it back at the next step;
        None begins new episodes, and `episode_start` begins them in some rows. Policies are
        deterministic, so `deterministic=False` only draws a warning.
        """
        if not deterministic:
            warnings.warn(
                f"deterministic=False has no effect: {type(self).__name__}'s policies draw nothing "
                "at random. Add your own noise to the action.",
                stacklevel=2,
            )
        if isinstance(observation, Mapping):
            return self._predict_all(observation, {} if state is None else state, episode_start)
        policy: Any = self.policy(agent)
        seen = np.asarray(observation)
        single = seen.ndim == len(self._observation_shape(agent))
        rows = seen[None] if single else seen
        if hasattr(policy, "begin"):
            actions, state = recalled_step(policy, rows, state, episode_start)
        else:
            actions, state = policy(rows), None
        return actions[0] if single else actions, state

    def _predict_all(
        self, observations: Mapping[Any, Any], states: Any, episode_start: Any
    ) -> tuple[dict[Any, Any], dict[Any, Any] | None]:
        """`episode_start` is one for all agents, or a dict by agent."""
        actions, following = {}, {}
        for agent, seen in observations.items():
            # Anything but a dict is passed on, for a policy with memory to refuse.
            own = states.get(agent) if isinstance(states, Mapping) else (states,)
            start = (
                episode_start.get(agent) if isinstance(episode_start, Mapping) else episode_start
            )
            actions[agent], own = self.predict(seen, own, start, agent=agent)
            if own is not None:
                following[agent] = own
        return actions, following or None

    def _observation_shape(self, agent: Any) -> tuple[int, ...]:
        return (-1,)

"""A learned policy as a plain callable on NumPy arrays."""

from __future__ import annotations

import copy

import numpy as np
import torch

from nash_agents.q_function import QFunction, Team
from nash_agents.scaling import Scaling


class NetworkPolicy:
    """A frozen copy of one team's μ, from `[batch, features]` to `[batch, action]` in env units."""

    def __init__(self, q: QFunction, team: Team, scaling: Scaling) -> None:
        seat, group = team.seats.start, q.game.groups[team.group]
        self._network = copy.deepcopy(team.policy).cpu().requires_grad_(False)
        self._observation_shape, self._action_shape = group.observation_shape, group.action_shape
        seen = scaling.observation_center, scaling.observation_scale
        done = scaling.action_center, scaling.action_scale, *q.game.bounds
        self._center, self._scale = (x[seat, : team.observation_size].astype("f") for x in seen)
        self._action = [x[seat, : team.action_size].astype("f") for x in done]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        seen, size = np.asarray(observations, np.float32), len(self._center)
        if list(seen.shape[1:]) not in ([size], self._observation_shape) or not seen.ndim:
            raise ValueError(
                f"The policy takes observations of shape [batch, {size}]; got {seen.shape}."
            )
        scaled = (seen.reshape(-1, size) - self._center) / self._scale
        output = self._network.forward(torch.from_numpy(np.ascontiguousarray(scaled))).numpy()
        center, scale, low, high = self._action
        return (center + scale * output).clip(low, high).reshape(len(seen), *self._action_shape)

"""SB3 learners whose critic sees the rivals, although SB3 gives both networks one observation."""

from __future__ import annotations

from typing import Any

import torch
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor


class _OwnHalf(BaseFeaturesExtractor):
    """Blanks the second half of an observation, where `ScaledMarket` puts the rivals' mean."""

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        own, rivals = observations.chunk(2, 1)
        return torch.cat([own, torch.zeros_like(rivals)], 1)


def blind_the_actor(policy: Any) -> None:
    """Hide the rivals from an SB3 policy's actor, and from its target if it has one."""
    blind = _OwnHalf(policy.observation_space, policy.observation_space.shape[0])
    if hasattr(policy, "pi_features_extractor"):
        policy.share_features_extractor, policy.pi_features_extractor = False, blind
        return
    for actor in policy.actor, getattr(policy, "actor_target", policy.actor):
        actor.features_extractor = blind

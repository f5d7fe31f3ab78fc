"""Scales measured from play, which make the learner indifferent to a game's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nash_agents.games.game import Game
from nash_agents.games.sampling import Experience

NEUTRAL_SHARE = 0.1  # of half the action range


@dataclass
class Scaling:
    """Centres and scales, equal within a group. The first axis of each is players."""

    observation_center: np.ndarray
    observation_scale: np.ndarray
    action_center: np.ndarray
    action_scale: np.ndarray
    value_center: np.ndarray
    value_scale: np.ndarray
    discount: np.ndarray

    @classmethod
    def neutral(cls, game: Game) -> Scaling:
        """What holds before any play: actions centred in their bounds, and all else as it comes."""
        low, high = game.bounds
        bounded = np.isfinite(low) & np.isfinite(high)
        low_end, high_end = np.where(bounded, low, 0), np.where(bounded, high, 0)
        scale = np.where(high_end > low_end, NEUTRAL_SHARE * (high_end - low_end) / 2, 1.0)
        center = np.where(bounded, (low_end + high_end) / 2, np.clip(0, low + 1, high - 1))
        players = len(game.agents)
        seen = np.zeros((players, game.observation_size))
        return cls(seen, seen + 1, center, scale, np.zeros(players), *np.ones((2, players)))

    def fit(self, game: Game, play: Experience) -> None:
        """Measure observations and discounted returns."""
        returns = np.zeros_like(play.rewards)
        # Where play was cut off, the average reward stands in for what would have followed.
        rest = np.where(self.discount < 1, 1 / np.maximum(1 - self.discount, 1e-3), 0)
        following = tail = play.rewards.mean((0, 1)) * rest
        for step in reversed(range(len(returns))):
            following = np.where(play.ended[step, :, None], tail, following)
            following = play.rewards[step] + self.discount * following * ~play.terminated[step]
            returns[step] = following
        for span in game.slices:
            seen = play.observations[:, :, span].astype(np.float64)
            self.observation_center[span], self.observation_scale[span] = _moments(seen)
            self.value_center[span], self.value_scale[span] = _moments(returns[:, :, span])

    def track(self, game: Game, play: Experience, weight: float) -> None:
        """Move the observation scales a share `weight` of the way to those of `play`.

        Learned play can spread a feature many times wider than random play did.
        """
        for span in game.slices:
            seen = play.observations[:, :, span].astype(np.float64)
            center, scale = self.observation_center[span], self.observation_scale[span]
            gap = seen.mean((0, 1, 2)) - center
            variance = (1 - weight) * (scale**2 + weight * gap**2) + weight * seen.var((0, 1, 2))
            moved = np.ptp(seen, (0, 1, 2)) > 0  # a constant's scale would wither to nothing
            self.observation_center[span] = center + weight * gap
            self.observation_scale[span] = np.where(moved, np.sqrt(variance), scale)


def _moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and spread over `[steps, copies, players]`. A constant is scaled by its own size."""
    mean, spread = values.mean((0, 1, 2)), values.std((0, 1, 2))
    return mean, np.where(spread > 1e-7 * abs(mean), spread, np.where(mean == 0, 1, abs(mean)))

"""A little random play before learning, to find a game's scales and the length of its episodes."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nash_agents.common.callbacks import Rollout
from nash_agents.games.game import Game
from nash_agents.games.sampling import BatchedSampler, Experience, Sampler
from nash_agents.games.scaling import NEUTRAL_SHARE, Scaling

_BOLDEST = 0.5  # of half the action range
_DISTURBANCE = 1.25  # the growth in RMS reward that a unit of action noise should cause
_MAX_PROBES = 16
_CONTINUING_DISCOUNT = 0.95


class Probe:
    """Plays with noise around the centre of the action space. It costs about 1 to 15% of `budget`.

    Attributes:
        scaling: what was measured.
        episode_length: the mean timesteps per episode.
        hidden: whether some player cannot read its rivals' observations off its own.
        repeatable: whether the env is batched, and its episodes terminate, are of one length, and
            repeat from a seed.
        timesteps, rollouts: what the measuring took.
    """

    def __init__(
        self,
        game: Game,
        sampler: Sampler,
        budget: int,
        rng: np.random.Generator,
        action_scale: float | None = None,
        discount: float | Mapping[str, float] | None = None,
    ) -> None:
        self._game, self._sampler = game, sampler
        self._seed = int(rng.integers(2**31))
        self.scaling = scaling = Scaling.neutral(game)
        self.timesteps, self.episode_length = 0, 0.0
        self.rollouts: list[Rollout] = []
        probe = min(1000, math.ceil(max(budget / 200, min(150, budget / 60))))
        first = self._play(0.0, 1)
        if action_scale is None:
            bounded = bool(np.isfinite(game.bounds).all())
            still = self._play(0.0, probe).rewards
            factor = probe_action_scale(
                lambda noise: _rms(self._play(noise, probe).rewards), _rms(still), bounded
            )
            for span in game.slices:
                # Players who earn nothing in still play had no say in the probe.
                scaling.action_scale[span] *= factor if still[..., span].any() else min(factor, 1)
        else:
            scaling.action_scale[:] = action_scale
        play = self._play(0.5, 4 * probe)
        terminates = play.ended.any() and play.terminated[play.ended].all()
        scaling.discount[:] = 1.0 if terminates else _CONTINUING_DISCOUNT
        if isinstance(discount, Mapping):
            scaling.discount[:] = [discount[str(agent)] for agent in game.agents]
        elif discount is not None:
            scaling.discount[:] = discount
        scaling.fit(game, play)
        self.hidden = _hides_something(game, play)
        self.repeatable = bool(
            terminates
            and isinstance(sampler, BatchedSampler)
            and len(first.rewards) == len(play.rewards)
            and np.array_equal(self._play(0.0, 1).rewards, first.rewards)
        )

    def _play(self, noise: float, timesteps: int) -> Experience:
        # The same starts every time, so that probes differ by their noise alone.
        starts, noises = (np.random.default_rng([self._seed, stream]) for stream in range(2))
        center, scale = self.scaling.action_center, self.scaling.action_scale

        def actor(observations: np.ndarray, fresh: bool) -> Any:
            draws = noises.standard_normal((len(observations), *center.shape))
            return (center + noise * scale * draws).clip(*self._game.bounds)

        self._sampler.restart()
        play = self._sampler.play(actor, timesteps, self.episode_length, starts)
        if not play.finite:
            raise ValueError(
                "The env returned a NaN or infinite observation or reward in random play."
            )
        self.timesteps += play.timesteps
        self.rollouts.append(play.rollout)
        self.episode_length = play.timesteps / max(1, int(play.ended.sum()))
        return play


def _rms(values: np.ndarray) -> float:
    return math.sqrt(np.mean(values**2))


def _hides_something(game: Game, play: Experience) -> bool:
    """Whether the total of all observations is more than a linear function of a player's own."""
    seen = np.concatenate(play.observations).astype(np.float64)
    if len(seen) < 2 * game.observation_size:  # too few to tell
        return True
    seen -= seen.mean(0)
    totals = np.hstack([seen[:, span].sum(1) for span in game.slices])
    for span in game.slices:
        own = seen[:, span.start]
        unexplained = totals - own @ np.linalg.lstsq(own, totals, rcond=None)[0]
        if (unexplained.std(0) > 0.01 * totals.std(0) + 1e-12).any():
            return True
    return False


def probe_action_scale(reward_size: Callable[[float], float], still: float, bounded: bool) -> float:
    """The factor on the neutral action scale at which noise begins to tell on the rewards.

    Action bounds are often far looser than any sensible action, so they are only a starting point.

    Args:
        reward_size: RMS reward under action noise of the given multiple of the neutral scale.
        still: the same without noise.
        bounded: whether bounds cap the search from above.
    """
    if not still > 0:
        return 1.0

    def excess(factor: float) -> float:
        return math.log(max(reward_size(factor) / still - 1, 1e-3) / (_DISTURBANCE - 1))

    factor = _BOLDEST / NEUTRAL_SHARE if bounded else 1.0
    current = excess(factor)
    if current <= 0 and bounded:
        return factor
    ratio = 1 / 3 if current > 0 else 3.0
    for _ in range(_MAX_PROBES):
        following = excess(factor * ratio)
        if (following > 0) != (current > 0):
            return float(factor * ratio ** (current / (current - following)))
        factor, current = factor * ratio, following
    return 1.0

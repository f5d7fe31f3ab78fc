"""The learning rates and the exploration noise at each point of a schedule."""

from __future__ import annotations

import math
from typing import NamedTuple

from nash_agents.settings import NashDQNSettings
from nash_agents.training.schedule import Schedule

_WARM_UP, _POLICY_WARM_UP = 50, 300  # updates


class Rates(NamedTuple):
    critic: float  # the learning rate of V and A
    policy: float
    speedup: float


def learning_rates(schedule: Schedule, settings: NashDQNSettings) -> Rates:
    rate = settings.learning_rate or 0.005 * math.sqrt(max(1, schedule.batch_size / 256))
    if not settings.schedule:
        return Rates(rate, rate, 1.0)
    done = schedule.updates_done + 1
    speedup = 1.0 if settings.learning_rate else schedule.speedup
    left = 1 - schedule.updates_done / schedule.updates
    rate *= speedup**0.85 * min(1, speedup * done / _WARM_UP) * left
    # Until V has taken shape, the stage game is myopic, and its equilibrium can lie far off.
    ramp = min(1, done / min(_POLICY_WARM_UP, schedule.updates / 4)) ** 2
    return Rates(rate, rate * ramp, speedup)


def noise(schedule: Schedule, settings: NashDQNSettings, delayed: bool) -> float:
    """σ_b, in action scales."""
    # Wide noise blurs a Q that is not quite quadratic, and plenty of data can do with less.
    usual = 0.8 if delayed else schedule.final_noise or max(0.2, 300_000 / schedule.timesteps)
    final = settings.final_noise or min(settings.noise, usual)
    share = min(1, schedule.timesteps_done / schedule.timesteps)
    return settings.noise + share * (final - settings.noise)

"""One call of `learn`: the stages in turn, with the callbacks in between."""

from __future__ import annotations

from nash_agents.common.callbacks import Callbacks, Rollout
from nash_agents.games.sampling import Sampler
from nash_agents.training.state import TrainingState


def run_stages(
    state: TrainingState, sampler: Sampler, callbacks: Callbacks, probed: Rollout
) -> None:
    """Train until the stages are finished, or a callback says to stop.

    Args:
        probed: the play that measured the game, which has not been counted yet.
    """
    start = state.rng.bit_generator.state

    def count(rollout: Rollout) -> None:
        # A model that a callback saves here will play this iteration again, from the same draws.
        now, state.rng.bit_generator.state = state.rng.bit_generator.state, start
        callbacks.count(rollout)
        state.rng.bit_generator.state = now

    count(probed)
    if callbacks.stopped:
        return
    for stage in state.stages:
        for _ in () if stage.finished else stage.iterations(sampler, count):
            state.forget_policies()
            if not callbacks.proceed():
                return
            start = state.rng.bit_generator.state

"""Algorithm 1 of the paper, as a stage of training."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import torch

from nash_agents.common.storage import prefixed, under
from nash_agents.games.sampling import Experience, Sampler
from nash_agents.training import annealing
from nash_agents.training.divergence import NOT_FINITE, DivergenceWatch
from nash_agents.training.exploration import Exploration
from nash_agents.training.replay import Batch, Replay
from nash_agents.training.schedule import Schedule
from nash_agents.training.state import Count, Snapshot, Stage, Tensors, TrainingState
from nash_agents.training.update import residuals

_TRACKING_UPDATES = 100  # the memory of the observation scales
_NEWEST_SHARE = 0.25  # of a batch, when there is a replay buffer to fill the rest
_ROWS_AT_ONCE = 10**6  # timesteps × players, in measuring the loss


class NashBellmanStage(Stage):
    """Fits V, A and μ to the Nash-Bellman equation, on exploring play."""

    KIND = "updates"

    def __init__(self, state: TrainingState, schedule: Schedule) -> None:
        self._state, self.schedule = state, schedule
        self._replay = Replay(schedule.replay_size)

    def iterations(self, sampler: Sampler, count: Count) -> Iterator[None]:
        """Algorithm 1. An iteration plays many timesteps, and then makes the updates they earn."""
        state, schedule, settings = self._state, self.schedule, self._state.settings
        exploration = Exploration(state.game, self._delayed, state.traits.episode_length, state.rng)
        watch = DivergenceWatch(state.snapshot())
        while not schedule.finished:
            before = state.snapshot()
            # Select actions u ← μ(x) + ε, and observe the transitions y = (x, u, x').
            sigma = annealing.noise(schedule, settings, self._delayed)
            play = _explore(state, sampler, exploration, sigma, schedule.next_timesteps, state.rng)
            count(play.rollout)
            if not play.finite:
                raise state.give_up(NOT_FINITE, watch.last_good)
            # Store D ← y.
            newest = self._store(play, exploration.take_weights())
            losses = []
            # Sample Y from D, and take an optimisation step on Y ∪ {y} over θ_V and θ_A.
            for batch in self._minibatches(newest):
                rates = annealing.learning_rates(schedule, settings)
                losses.append(state.updater.step(batch, rates, state.scaling))
                schedule.updates_done += 1
            self._review(play, losses, before, watch)
            yield

    @property
    def _delayed(self) -> bool:
        chosen = self._state.settings.delayed_exploration
        return self._state.traits.hidden if chosen is None else chosen

    def _store(self, play: Experience, weights: np.ndarray) -> np.ndarray:
        """Add play to the replay buffer and to the observation scales. Returns its rows there."""
        state, schedule = self._state, self.schedule
        schedule.timesteps_done += play.timesteps
        rows = self._replay.add(state.convert.transitions(play, weights))
        due = schedule.updates_due
        if due and state.settings.track_scales and schedule.updates_done < schedule.updates / 2:
            weight = min(0.5, schedule.speedup * due / _TRACKING_UPDATES)
            state.scaling.track(state.game, play, weight)
            state.set_scaling(state.scaling)
        return rows

    def _minibatches(self, newest: np.ndarray) -> Iterator[Batch]:
        """One for each update that is due. The newest transitions are dealt out among them."""
        state, size, due = self._state, self.schedule.batch_size, self.schedule.updates_due
        most = math.ceil(size * (_NEWEST_SHARE if state.settings.replay_share else 1))
        for part in np.array_split(state.rng.permutation(newest), due) if due else ():
            yield state.convert.scaled(self._replay.sample(size, part[:most], state.rng))

    def _review(
        self, play: Experience, losses: list[float], before: Snapshot, watch: DivergenceWatch
    ) -> None:
        """Record an iteration, and stop if the loss has stalled or blown up."""
        state, schedule = self._state, self.schedule
        if not losses:
            return
        loss = sum(losses) / len(losses)
        schedule.note_loss(loss, state.settings.patience)
        state.history.add(
            state.num_timesteps,
            loss * float(np.mean(state.scaling.value_scale**2)),
            float(play.rewards.mean()) * state.traits.episode_length,
            made=len(losses),
            done=schedule.updates if schedule.finished else schedule.updates_done,
            total=schedule.updates,
        )
        if watch.diverged(loss, before, schedule.finished):
            raise state.give_up(f"the scaled loss reached {loss:.3g}", watch.last_good)
        if schedule.finished:
            self._replay = Replay(0)

    @property
    def finished(self) -> bool:
        return self.schedule.finished

    @property
    def work(self) -> tuple[float, float]:
        return self.schedule.updates_done, self.schedule.updates

    @property
    def timesteps_left(self) -> int:
        return 0 if self.finished else self.schedule.timesteps - self.schedule.timesteps_done

    def stored(self, resumable: bool) -> tuple[dict[str, Any], Tensors]:
        header = {"schedule": asdict(self.schedule), "replayed": self._replay.added}
        return header, prefixed("replay", self._replay.state()) if resumable else {}

    @classmethod
    def restored(cls, state: TrainingState, header: dict[str, Any], tensors: Tensors) -> Self:
        stage = cls(state, Schedule(**header["schedule"]))
        stage._replay.restore(under("replay", tensors), header["replayed"])
        return stage


@torch.no_grad()
def _explore(
    state: TrainingState,
    sampler: Sampler,
    exploration: Exploration,
    sigma: float,
    timesteps: int,
    rng: np.random.Generator,
) -> Experience:
    """Play μ with noise of `sigma` action scales."""

    def actor(observations: np.ndarray, fresh: bool) -> np.ndarray:
        mu = state.q_function.act(state.convert.observations(observations))
        return state.convert.actions(mu, sigma * exploration.noise(tuple(mu.shape), fresh))

    return sampler.play(actor, timesteps, state.traits.episode_length, rng)


@torch.no_grad()
def bellman_loss(state: TrainingState, sampler: Sampler, episodes: int, seed: int) -> float:
    """The loss on fresh play with the latest noise, in squared reward units."""
    rng, length = np.random.default_rng(seed), state.traits.episode_length
    sigma = state.settings.noise
    for stage in state.stages if state.budget else ():
        if isinstance(stage, NashBellmanStage):
            sigma = annealing.noise(stage.schedule, state.settings, stage._delayed)
    timesteps = min(math.ceil(episodes * length), 1 + _ROWS_AT_ONCE // len(state.game.agents))
    exploration = Exploration(state.game, False, length, rng)
    play = _explore(state, sampler, exploration, sigma, timesteps, rng)
    batch = state.convert.scaled(state.convert.transitions(play, exploration.take_weights()))
    residual = residuals(state.q_function, batch)[0].cpu().numpy()
    return float(np.mean((residual * state.scaling.value_scale) ** 2))

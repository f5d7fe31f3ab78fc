"""How a budget of timesteps is spent: on how many updates, of what size, at what rates."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from nash_agents.games.game import Game
from nash_agents.refinement.descent import PLAYS
from nash_agents.settings import NashDQNSettings

_UPDATES_PER_ITERATION = 25
_ROWS_PER_UPDATE = 1280  # transitions × the players who share a network
_REPLAY_BYTES = 200e6
_FEWEST_REPLAYED = 50_000
_WARM_UP, _POLICY_WARM_UP = 50, 300  # updates
_FULL_LENGTH, _MOST_SPEEDUP = 2000, 5.0  # updates, and a factor
_REFINED_EPISODES = 256  # in a step of refinement
_REFINED_ROWS = 100_000  # episodes × steps × players in it, which bounds its memory
_FEWEST_REFINEMENTS, _REFINEMENTS = 500, 1500
_REFINED_ACTIONS = 80_000_000  # in a default run, at most
_REFINEMENT_COST = 5  # of a step, in updates; only for showing progress


class Rates(NamedTuple):
    critic: float  # the learning rate of V and A
    policy: float
    speedup: float


def speedup_of(updates: int) -> float:
    """The factor by which a short run's rates rise, and its warm-ups and memories shrink."""
    return min(_MOST_SPEEDUP, max(1.0, _FULL_LENGTH / updates))


def default_budget(game: Game, batched: bool) -> int:
    """Timesteps for the updates. Each like player adds a sample to every timestep."""
    if not batched:
        return 150_000
    return max(200_000, min(1_500_000, 15_000_000 // len(game.agents)))


def split_budget(
    budget: int | None, usual: int, share: float | None, game: Game, episode_length: float
) -> tuple[int, int]:
    """The timesteps of a run, and how many of them go to refinement.

    Args:
        usual: the default budget of the updates. Refinement starts from a third of it; from less,
            it can settle on a policy that is easier to exploit.
        share: `refine_share`. None refines only with enough timesteps left to do it well.
    """
    if share is not None:
        budget = budget or round(usual / (1 - share))
        return budget, int(share * budget)
    per_step = round(PLAYS * _REFINED_EPISODES * episode_length)
    spare = min(_REFINEMENTS * per_step, _REFINED_ACTIONS // len(game.agents))
    if budget is not None:
        spare = budget - usual // 3
    if spare < _FEWEST_REFINEMENTS * per_step:
        return budget or usual, 0
    return usual // 3 + spare, spare


@dataclass
class Schedule:
    """One call's plan, and how far it has come. It is stored with a checkpoint."""

    timesteps: int  # for the updates
    updates: int
    chunk: int  # timesteps played per iteration
    batch_size: int
    replay_size: int
    budget: int = 0  # as the caller gave it, the probe included
    timesteps_done: int = 0
    updates_done: int = 0
    stopped_early: bool = False
    lowest_loss: float | None = None
    lowest_at: int = 0
    refinements: int = 0  # steps, which follow the updates
    refinement_episodes: int = 0  # in each
    refinements_done: int = 0

    @classmethod
    def plan(
        cls,
        settings: NashDQNSettings,
        game: Game,
        timesteps: int,
        episode_length: float,
        batched: bool,
    ) -> Schedule:
        players = len(game.agents)
        usual = (10 if batched else 18) * math.sqrt(timesteps)
        updates = settings.updates or round(min(usual, timesteps / (25 if batched else 8)) + 1)
        sharing = max(len(g.agents) for g in game.groups) if settings.share_networks else 1
        largest = min(1024, max(128, timesteps // 100))
        batch_size = settings.batch_size or min(largest, max(16, _ROWS_PER_UPDATE // sharing))
        per_iteration = _UPDATES_PER_ITERATION / math.sqrt(speedup_of(updates))
        chunk = math.ceil(timesteps * min(1, per_iteration / updates))
        if settings.episodes_per_iteration:
            chunk = math.ceil(settings.episodes_per_iteration * episode_length)
            updates = min(updates, math.ceil(timesteps / chunk))
            timesteps = min(timesteps, updates * chunk)
            batch_size = settings.batch_size or chunk
        wanted = settings.replay_share * timesteps
        if wanted:
            wanted = max(wanted, min(timesteps, _FEWEST_REPLAYED))
        row_bytes = 4 * players * (2 * game.observation_size + game.action_size + 3)
        replay_size = max(int(min(wanted, _REPLAY_BYTES / row_bytes)), batch_size)
        chunk = min(chunk, replay_size)
        return cls(timesteps, updates, chunk, batch_size, replay_size)

    def add_refinement(
        self, timesteps: int, episode_length: float, players: int, n_networks: int
    ) -> None:
        episodes = int(timesteps / (PLAYS * episode_length))
        room = int(_REFINED_ROWS / (episode_length * players))
        wanted = min(_REFINED_EPISODES, room, episodes // _FEWEST_REFINEMENTS)
        self.refinement_episodes = max(wanted, 16 * n_networks)
        # One step's worth is kept back, since finding the time feature takes a play too.
        self.refinements = max(0, episodes // self.refinement_episodes - 1)

    @property
    def fitted(self) -> bool:
        """Whether the updates are over."""
        spent = self.timesteps_done >= self.timesteps and self.updates_done >= self.updates
        return spent or self.stopped_early

    @property
    def finished(self) -> bool:
        return self.fitted and self.refinements_done >= self.refinements

    @property
    def progress(self) -> float:
        done = self.updates_done + _REFINEMENT_COST * self.refinements_done
        return 1.0 if self.finished else done / (self.updates + _REFINEMENT_COST * self.refinements)

    @property
    def updates_due(self) -> int:
        """The updates that the timesteps played so far have earned and not yet had."""
        earned = math.ceil(self.updates * min(1, self.timesteps_done / self.timesteps))
        return earned - self.updates_done

    def note_loss(self, loss: float, patience: int | None) -> None:
        if self.lowest_loss is None or loss < self.lowest_loss:
            self.lowest_loss, self.lowest_at = loss, self.updates_done
        self.stopped_early = patience is not None and self.updates_done - self.lowest_at >= patience

    def learning_rates(self, settings: NashDQNSettings) -> Rates:
        rate = settings.learning_rate or 0.005 * math.sqrt(max(1, self.batch_size / 256))
        done = self.updates_done + 1
        if not settings.schedule:
            return Rates(rate, rate, 1.0)
        speedup = 1.0 if settings.learning_rate else speedup_of(self.updates)
        left = 1 - self.updates_done / self.updates
        rate *= speedup**0.85 * min(1, speedup * done / _WARM_UP) * left
        # Until V has taken shape, the stage game is myopic, and its equilibrium can lie far off.
        ramp = min(1, done / min(_POLICY_WARM_UP, self.updates / 4)) ** 2
        return Rates(rate, rate * ramp, speedup)

    def noise(self, settings: NashDQNSettings, delayed: bool) -> float:
        # Wide noise blurs a Q that is not quite quadratic, and plenty of data can do with less.
        usual = 0.8 if delayed else max(0.2, 300_000 / self.timesteps)
        final = settings.final_noise or min(settings.noise, usual)
        share = min(1, self.timesteps_done / self.timesteps)
        return settings.noise + share * (final - settings.noise)

"""How a budget of timesteps is spent: on how many updates, of what size, at what rates."""

from __future__ import annotations

import math
from dataclasses import dataclass

from nash_agents.game import Game
from nash_agents.settings import NashDQNSettings

_UPDATES_PER_ITERATION = 25
_ROWS_PER_UPDATE = 1280  # transitions × the players who share a network
_REPLAY_BYTES = 200e6
_FEWEST_REPLAYED = 50_000
_WARM_UP, _POLICY_WARM_UP = 50, 300  # updates


def default_budget(game: Game, batched: bool) -> int:
    """Timesteps, when the caller names none. Each like player adds a sample to every timestep."""
    if not batched:
        return 150_000
    return max(100_000, min(600_000, 15_000_000 // len(game.agents)))


@dataclass
class Schedule:
    """One call's plan, and how far it has come. It is stored with a checkpoint."""

    timesteps: int
    updates: int
    chunk: int  # timesteps played per iteration
    batch_size: int
    replay_size: int
    budget: int = 0  # as the caller gave it, calibration included
    timesteps_done: int = 0
    updates_done: int = 0
    stopped_early: bool = False
    lowest_loss: float | None = None
    lowest_at: int = 0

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
        updates = settings.updates or round(min(usual, timesteps / 8) + 1)
        sharing = max(len(g.agents) for g in game.groups) if settings.share_networks else 1
        largest = min(1024, max(256, timesteps // 100))
        batch_size = settings.batch_size or min(largest, max(32, _ROWS_PER_UPDATE // sharing))
        chunk = math.ceil(timesteps * min(1, _UPDATES_PER_ITERATION / updates))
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

    @property
    def finished(self) -> bool:
        spent = self.timesteps_done >= self.timesteps and self.updates_done >= self.updates
        return spent or self.stopped_early

    @property
    def updates_due(self) -> int:
        """The updates that the timesteps played so far have earned and not yet had."""
        earned = math.ceil(self.updates * min(1, self.timesteps_done / self.timesteps))
        return earned - self.updates_done

    def note_loss(self, loss: float, patience: int | None) -> None:
        if self.lowest_loss is None or loss < self.lowest_loss:
            self.lowest_loss, self.lowest_at = loss, self.updates_done
        self.stopped_early = patience is not None and self.updates_done - self.lowest_at >= patience

    def learning_rates(self, settings: NashDQNSettings) -> tuple[float, float]:
        """For V and A, and for μ."""
        rate = settings.learning_rate or 0.005 * math.sqrt(max(1, self.batch_size / 256))
        done = self.updates_done + 1
        if not settings.schedule:
            return rate, rate
        rate *= min(1, done / _WARM_UP) * (1 - self.updates_done / self.updates)
        # Until V has taken shape, the stage game is myopic, and its equilibrium can lie far off.
        ramp = min(1, done / min(_POLICY_WARM_UP, self.updates / 4)) ** 2
        return rate, rate * ramp

    def noise(self, settings: NashDQNSettings, calm: bool) -> float:
        # Wide noise blurs a Q that is not quite quadratic, and plenty of data can do with less.
        plenty = 1.0 if calm else self.timesteps / 250_000
        final = settings.final_noise or min(settings.noise, 0.8 / math.sqrt(plenty))
        share = min(1, self.timesteps_done / self.timesteps)
        return settings.noise + share * (final - settings.noise)

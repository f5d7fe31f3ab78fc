"""How a budget is spent on paired episodes, and the size of each step."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from nash_agents.settings import NashDQNSettings

NUDGED_PLAYS = 4  # of each episode; they share one play without nudges
_MOST_ROWS = 200_000  # episodes × steps × players in one play
_FEWEST_TRIALS = 4  # in an update, for each set of like players
_FEWEST_UPDATES, _WARM_UP = 200, 20
_SHARE = 0.08  # rivals' reactions make learning circle, and much longer steps spiral outwards
_LARGEST_MOVE, _NETWORK_RATE = 0.03, 0.003
_USUAL_UPDATES = 700  # a run with fewer raises those two
_NETWORK_START = 0.3  # of the budget
_TREMBLE = 0.7  # in action scales; on the paper's market, learning circles outwards at 0.5
_SMOOTHING, _UNSETTLED = 0.05, 2.5  # the weight of a new loss, and a multiple of the lowest


def survey_episodes(timesteps: int, episode_length: float, players: int) -> int:
    """Of the random play on which histories are whitened."""
    affordable = min(timesteps / 20, 10 * _MOST_ROWS / players) / episode_length
    return max(2, min(2048, int(affordable)))


class Rates(NamedTuple):
    share: float  # of the way to the advantage's peak
    largest_move: float  # of the actions in one update: RMS, in action scales
    network: float  # the learning rate of the MLP
    left: float  # of the budget; the others are multiplied by it


@dataclass
class PairedSchedule:
    """Progress is counted in timesteps, since episodes may grow or shrink as play improves.

    Attributes:
        paired: whether episodes repeat from a seed.
        episodes: in each update. It is 0 until the game has been surveyed.
        loss, lowest_loss: the advantage's, smoothed over updates; 0 before the first.
    """

    timesteps: int
    timesteps_done: int = 0
    updates: int = 0
    updates_done: int = 0
    episodes: int = 0
    paired: bool = False
    loss: float = 0.0
    lowest_loss: float = 0.0

    @property
    def plays(self) -> int:
        """Of each episode."""
        return 1 + NUDGED_PLAYS if self.paired else 1

    @property
    def progress(self) -> float:
        return min(1.0, self.timesteps_done / self.timesteps)

    def plan(self, episode_length: float, players: int, sets: int) -> None:
        """Share out the timesteps that are left, among `sets` of like players."""
        plays = max(1.0, (self.timesteps - self.timesteps_done) / episode_length)
        wanted = plays / self.plays / max(_FEWEST_UPDATES, math.sqrt(plays))
        fewest = _FEWEST_TRIALS * sets / max(1, self.plays - 1)
        self.episodes = math.ceil(max(fewest, min(wanted, _MOST_ROWS / episode_length / players)))
        self.updates = math.ceil(plays / self.plays / self.episodes)

    def rates(self, nonlinear: bool) -> Rates:
        left = max(1 - self.progress, 1 / self.updates)
        warm = min(1.0, (self.updates_done + 1) / min(_WARM_UP, self.updates / 10))
        # What the MLP learns from the rough slopes of early play, it is slow to unlearn.
        late = nonlinear and self.progress >= _NETWORK_START
        haste = max(1.0, min(6.0, _USUAL_UPDATES / self.updates))
        return Rates(_SHARE * warm, _LARGEST_MOVE * haste, _NETWORK_RATE * haste * late, left)

    def note_loss(self, loss: float) -> None:
        self.loss += max(_SMOOTHING, 1 / self.updates_done) * (loss - self.loss)
        settling = self.updates_done <= _WARM_UP
        self.lowest_loss = self.loss if settling else min(self.lowest_loss, self.loss)

    @property
    def unsettled(self) -> bool:
        """Whether play has grown much wilder than it once was."""
        return self.loss > _UNSETTLED * self.lowest_loss

    def nudge(self, settings: NashDQNSettings) -> float:
        """In action scales. Where luck does not cancel, nudges have to stand out from it."""
        return settings.nudge or (0.1 if self.paired else 0.5)

    def tremble(self, settings: NashDQNSettings, hidden: bool) -> float:
        """In action scales."""
        return _TREMBLE * hidden if settings.tremble is None else settings.tremble

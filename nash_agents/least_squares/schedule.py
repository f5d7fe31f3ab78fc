"""How the least-squares learner spends the timesteps of one call of `learn`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from nash_agents.games.game import Game
from nash_agents.least_squares import tuning
from nash_agents.least_squares.player import Player

_USUAL_BUDGET = 1_000_000  # a longer run makes more iterations, as well as larger ones
_FEWEST_EPISODES, _LONG_EPISODE = 4, 250  # an iteration plays this many, or parts of this length
_MOST_VALUES = 12_000_000  # observed in an iteration, or kept for replay; it bounds the memory
_CROWD_EXPLORERS, _MOST_EXPLORERS = 8, 32  # at most: with plenty of play, and with little
_CALM_FROM = 10  # iterations; before that, μ is still on its way
_RECALLED = 5  # iterations, in the running means
_GENTLY, _FIRMLY = 1.07, 1.25  # factors by which an iteration changes the tremble


def timesteps_for_a_fit(game: Game, players: Sequence[Player], explorers: int) -> float:
    """The play that gives every regression enough samples."""
    terms = max(p.critic.terms * p.timetable.count / (p.span.stop - p.span.start) for p in players)
    return tuning.SAMPLES_PER_TERM * terms * len(game.agents) / explorers


def tremble_range(memory: bool) -> tuple[float, float]:
    """The tremble at first, and at most."""
    return tuning.TREMBLE_WITH_MEMORY if memory else tuning.TREMBLE


@dataclass
class Schedule:
    """The plan, and how far it has come. It is stored with a checkpoint.

    Attributes:
        explorers: how many players explore in each episode. They are as few as the budget can
            afford, so that each meets the real game. Rivals' noise blurs what a player can infer,
            and moves the peak of a Q that is not quadratic.
        most_kept: the timesteps that the replay buffer may hold.
        tremble: its size, as in `NashDQNSettings`.
        unrest, error: running means of the squared way to the peak beyond luck, and of the squared
            error that luck will leave in the mean policy, in widths of noise.
        signal: the share of the latest steps that was not luck.
        circling: whether μ was far from rest in the latest iterations, and in the very last.
        spare: timesteps that refinement may take afterwards.
        owed: whether those are part of a budget that was given, and so are spent in any case.
    """

    timesteps: int = 1
    iterations: int = 1
    explorers: int = 1
    most_kept: int = 1
    tremble: float = 0.0
    unrest: float = 0.0
    error: float = 0.0
    signal: float = 1.0
    circling: bool = False
    spare: int = 0
    owed: bool = False
    timesteps_done: int = 0
    iterations_done: int = 0

    @classmethod
    def plan(
        cls,
        game: Game,
        players: Sequence[Player],
        timesteps: int,
        episode_length: float,
        hidden: bool,
    ) -> Schedule:
        everyone = len(game.agents)
        fits_for_one = timesteps / timesteps_for_a_fit(game, players, 1)
        wanted_fits = tuning.FEWEST_ITERATIONS if hidden else tuning.ITERATIONS
        needed = math.ceil(wanted_fits / fits_for_one)
        most = max(_MOST_EXPLORERS, len(players))
        explorers = min(everyone, most, max(needed, min(everyone // 5, _CROWD_EXPLORERS)))

        most_kept = _MOST_VALUES // (everyone * (game.observation_size + game.action_size))
        usual = tuning.ITERATIONS * max(1.0, math.sqrt(timesteps / _USUAL_BUDGET))
        iterations = min(usual, max(tuning.FEWEST_ITERATIONS, fits_for_one * explorers))
        iterations = max(iterations, timesteps / most_kept)
        affordable = timesteps / (_FEWEST_EPISODES * min(episode_length, _LONG_EPISODE))
        iterations = max(1, round(min(iterations, affordable)))
        return cls(timesteps, iterations, explorers, most_kept)

    @property
    def finished(self) -> bool:
        return self.timesteps_done >= self.timesteps

    @property
    def progress(self) -> float:
        return min(1.0, self.timesteps_done / self.timesteps)

    @property
    def next_timesteps(self) -> int:
        left = max(1, self.iterations - self.iterations_done)
        return math.ceil((self.timesteps - self.timesteps_done) / left)

    @property
    def step(self) -> float:
        """The share of the way to the advantage's peak that μ goes.

        Steps that are mostly luck make μ jitter, and V would be that of a jittery policy. Players
        who infer from each other's play circle less with shorter steps.
        """
        late = 1.5 * (1 - self.progress) if self.tremble else 1.0
        return tuning.STEP * max(tuning.SLOWEST, min(self.signal, late))

    @property
    def present_tremble(self) -> float:
        """Early policies are rough, so the tremble starts at twice its size."""
        return self.tremble * max(1.0, 2 * (1 - self.progress))

    @property
    def circled(self) -> bool:
        """Whether players chased each other's policies, so that the tremble had to rise far."""
        return self.tremble >= tuning.CIRCLED

    @property
    def settled(self) -> bool:
        return max(0.0, self.unrest) + self.error <= tuning.UNSETTLED**2

    def note_steps(self, size: float, noise: float, error: float) -> None:
        """Take in the mean squares of an iteration's way to the peak, its luck, and its error.

        They are in widths of noise. One wild iteration must not outweigh the others.
        """
        most, share = (2 * tuning.UNSETTLED) ** 2, 1 / min(self.iterations_done, _RECALLED)
        unrest = min(most, max(-most, size - tuning.BY_CHANCE * noise))
        self.unrest += share * (unrest - self.unrest)
        self.error += share * (min(most, error) - self.error)
        self.signal += (1 - noise / max(size, noise, 1e-200) - self.signal) / 2
        self.circling = min(unrest, self.unrest) > tuning.UNSETTLED**2

    def adapt_tremble(self, memory: bool) -> None:
        """Raise it while players circle. With memory that passes, and it is lowered again."""
        if not self.tremble or self.iterations_done <= _CALM_FROM:
            return
        most = tremble_range(memory)[1]
        if self.circling:
            self.tremble = min(most, self.tremble * (_GENTLY if memory else _FIRMLY))
        elif memory:
            self.tremble = max(tuning.LEAST_TREMBLE, self.tremble / _GENTLY)

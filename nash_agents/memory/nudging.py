"""Playing episodes as they are, and again with one player's actions nudged."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from nash_agents.games.paired import Actor, Episodes, Replayer
from nash_agents.memory.folded import FoldedNetwork, memoryless_part
from nash_agents.memory.policy import Player
from nash_agents.memory.schedule import PairedSchedule
from nash_agents.training.state import TrainingState

_LONGEST_WINDOW = 16  # steps; each nudge in a play blurs the measure of the others


def window_length(steps: int, discount: float) -> int:
    """How many steps in a row are nudged. Discounting would drown those beyond its horizon."""
    longest = int(min(_LONGEST_WINDOW, 1 / max(1 - discount, 1e-9)))
    return -(-steps // -(-steps // longest))


class Trials(NamedTuple):
    """Plays in which one set of like players was nudged, as the nudged player saw them.

    Everything is in scaled units, and `[steps, rows, ...]` unless a shape is given.
    """

    observations: torch.Tensor
    actions: torch.Tensor
    nudges: torch.Tensor
    weights: torch.Tensor  # the discount since the first nudge, and 0 at a step without one
    earned: torch.Tensor  # [rows]: from the first nudge on, less what the plain play earned
    window: torch.Tensor  # [rows]: which stretch of steps was nudged
    state: torch.Tensor  # [rows, 2 × features]: its own observation then, and its rivals' mean
    plain: tuple[torch.Tensor, torch.Tensor] | None  # observations and actions without nudges


class NudgedPlay:
    """The draws of one update: who is nudged, when and how, and who trembles.

    If episodes are paired, their first play has no nudges. All plays of one share its trembles.
    """

    def __init__(
        self, state: TrainingState, players: Sequence[Player], schedule: PairedSchedule
    ) -> None:
        self._state, self._players, self._plays = state, players, schedule.plays
        game, rng, self._sets = state.game, state.rng, list(state.q_function.networks)
        self._networks = [FoldedNetwork(player.network) for player in players]
        self._episodes = episodes = schedule.episodes
        steps = max(int(player.network.whitening.steps) for player in players)
        rows, crowd = episodes * self._plays, len(game.agents)
        self._first_nudged = episodes * schedule.paired
        self._seed = int(rng.integers(2**31))

        # Sets take turns, so that a lone player learns as fast as a crowd.
        play, self._episode = np.divmod(np.arange(rows), episodes)
        turn = play + rng.integers(2**30, size=episodes)[self._episode]
        starts, stops = np.array([(nets.span.start, nets.span.stop) for nets in self._sets]).T
        lap, kind = np.divmod(turn, len(starts))
        self._nudged = starts[kind] + lap % (stops - starts)[kind]
        self._length = window_length(steps, state.scaling.discount.min())
        self._window = rng.integers(-(-steps // self._length), size=rows)
        self.nudge = schedule.nudge(state.settings)
        self._nudges = self._normal(self.nudge, self._length, rows)
        self._nudges[:, : self._first_nudged] = 0

        size = schedule.tremble(state.settings, state.traits.hidden) * (crowd > 1 and steps > 1)
        self._trembles = self._normal(size, steps, episodes) if size else None
        self._trembler = rng.integers(crowd, size=episodes)[self._episode]
        if size:  # a trembler's rewards are not those of the game, so it does not learn
            clash = self._nudged == self._trembler
            self._nudged[clash] = (self._nudged[clash] + 1) % crowd
        self._bounds = [state.convert.tensor(self._scaled_actions(x)) for x in game.bounds]

    @property
    def trembles(self) -> bool:
        return self._trembles is not None

    def _normal(self, size: float, *shape: int) -> torch.Tensor:
        draws = self._state.rng.standard_normal((*shape, self._state.game.action_size), np.float32)
        return size * torch.from_numpy(draws)

    def _scaled_actions(self, actions: np.ndarray) -> np.ndarray:
        return (actions - self._state.scaling.action_center) / self._state.scaling.action_scale

    @torch.no_grad()
    def play(self, replayer: Replayer) -> Episodes:
        return replayer.play(self._begin, self._seed, self._episodes, self._plays)

    def _effects(self, tremblers: np.ndarray) -> torch.Tensor:
        """Each trembler's `own_effects`, padded to the game's widths."""
        features, game = self._state.game.observation_size, self._state.game
        table = torch.zeros(len(game.agents), features + game.action_size, features)
        for nets, (_, effects) in zip(self._sets, self._players, strict=True):
            own = nets.observation_size
            table[nets.span, :own, :own] = effects[:own]
            table[nets.span, features : features + nets.action_size, :own] = effects[own:]
        return table[tremblers]

    def _begin(self, rows: slice) -> Actor:
        convert, game = self._state.convert, self._state.game
        recalls = [network.begin() for network in self._networks]
        count = rows.stop - rows.start
        each, episode = torch.arange(count), torch.from_numpy(self._episode[rows])
        nudged, trembler = (
            (each, torch.from_numpy(x[rows])) for x in (self._nudged, self._trembler)
        )
        first = torch.from_numpy(self._window[rows]) * self._length
        effects = self._effects(self._trembler[rows])
        unnoticed = torch.zeros(count, game.observation_size)

        def actor(observations: np.ndarray) -> np.ndarray:
            seen, step = convert.observations(observations), recalls[0].step
            seen[trembler] -= unnoticed
            meant = seen.new_zeros(count, len(game.agents), game.action_size)
            for nets, network, recall in zip(self._sets, self._networks, recalls, strict=True):
                own = nets.rows(seen, nets.observation_size)
                wanted = network.act(recall, own) + memoryless_part(nets, own)
                meant[:, nets.span, : nets.action_size] = wanted.view(count, -1, nets.action_size)
            # Clipped first, or a nudge would change nothing for a policy beyond the bounds.
            meant.clamp_(*self._bounds)
            due = (first <= step) & (step < first + self._length)
            meant[nudged] += self._nudges[step % self._length, rows] * due[:, None]
            meant.clamp_(*self._bounds)
            for nets, recall in zip(self._sets, recalls, strict=True):
                recall.record(nets.rows(meant, nets.action_size))
            if self._trembles is None:
                return convert.actions(meant)
            done = meant.clone()
            done[trembler] += self._trembles[step % len(self._trembles), episode]
            slip = (done.clamp_(*self._bounds) - meant)[trembler]
            unnoticed.copy_((torch.cat([unnoticed, slip], 1)[..., None] * effects).sum(1))
            return convert.actions(done)

        return actor

    def trials(self, played: Episodes) -> list[Trials | None]:
        """For each set of players; None if there is too little to learn from."""
        convert, scaling = self._state.convert, self._state.scaling
        seen = convert.observations(played.observations)
        done = convert.tensor(self._scaled_actions(played.actions))
        steps = np.arange(len(seen))
        found: list[Trials | None] = []
        for nets in self._sets:
            ours = (nets.span.start <= self._nudged) & (self._nudged < nets.span.stop)
            rows = np.flatnonzero(ours[self._first_nudged :]) + self._first_nudged
            if len(rows) < 2:
                found.append(None)
                continue
            who, plain, first = self._nudged[rows], self._episode[rows], nets.span.start
            features, size = nets.observation_size, nets.action_size
            start = self._window[rows] * self._length
            since = steps[:, None] - start
            discounts = scaling.discount[first] ** since.clip(0) * (since >= 0)
            rewards = played.rewards[:, rows, who]
            if self._first_nudged:
                rewards = rewards - played.rewards[:, plain, who]
            weights = discounts * (since < self._length) * played.present[:, rows, who]
            everyone = seen[start.clip(max=len(seen) - 1), rows]
            own = everyone[np.arange(len(rows)), who]
            rivals = (everyone.sum(1) - own) / max(1, everyone.shape[1] - 1)
            found.append(
                Trials(
                    seen[:, rows, who, :features],
                    done[:, rows, who, :size],
                    self._nudges[:, rows, :size][steps % self._length],
                    convert.tensor(weights),
                    convert.tensor((discounts * rewards).sum(0) / scaling.value_scale[first]),
                    torch.from_numpy(self._window[rows]),
                    torch.cat([own, rivals], 1),
                    (seen[:, plain, who, :features], done[:, plain, who, :size])
                    if self._first_nudged
                    else None,
                )
            )
        return found

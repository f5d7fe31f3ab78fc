"""Playing the same episodes more than once, so that the env's luck cancels in a difference.

A replayer plays `episodes` episodes `plays` times over. Row `play × episodes + episode` of its
arrays is that play of that episode, and players lie in the order of a `Game`.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from nash_agents.games.game import Game
from nash_agents.games.sampling import BatchedSampler, make_sampler

MOST_STEPS = 10_000
_COPIES = 64

Actor = Callable[[np.ndarray], np.ndarray]
"""From `[rows, players, features]` to `[rows, players, action]`; called once a step, in order."""

Begin = Callable[[slice], Actor]
"""A fresh actor for these rows. A replayer may split the rows into several parts, in order."""


class Episodes(NamedTuple):
    """Whole episodes, each array `[steps, rows, players, ...]`. Shorter ones are padded."""

    observations: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    present: np.ndarray  # whether the player was in the game, and acted

    @property
    def timesteps(self) -> int:
        return int(self.present.any(-1).sum())

    @classmethod
    def joined(cls, parts: Sequence[Episodes]) -> Episodes:
        """The rows of all parts, side by side."""
        if len(parts) == 1:
            return parts[0]
        steps = max(len(part.rewards) for part in parts)

        def padded(x: np.ndarray) -> np.ndarray:
            missing = steps - len(x)
            return np.concatenate([x, np.zeros_like(x[:1]).repeat(missing, 0)]) if missing else x

        return cls(*(np.concatenate([*map(padded, x)], 1) for x in zip(*parts, strict=True)))


class Replayer(Protocol):
    def play(self, begin: Begin, seed: int, episodes: int, plays: int = 1) -> Episodes:
        """The same `seed` and `episodes` give the same episodes, if the env repeats from a seed."""


class BatchedReplayer:
    """Plays `env.batched(n)`, one play after another."""

    def __init__(self, sampler: BatchedSampler) -> None:
        self._sampler = sampler

    def play(self, begin: Begin, seed: int, episodes: int, plays: int = 1) -> Episodes:
        parts = []
        for start in range(0, episodes * plays, episodes):
            actor = begin(slice(start, start + episodes))
            rng = np.random.default_rng(seed)
            done = self._sampler.play(lambda x, _, act=actor: act(x), episodes, 1, rng)  # type: ignore[misc]
            present = np.ones(done.rewards.shape, bool)
            parts.append(Episodes(done.observations, done.actions, done.rewards, present))
        return Episodes.joined(parts)


class SteppedReplayer:
    """Steps ordinary parallel envs side by side. Players may come and go, and episodes may vary."""

    def __init__(self, envs: Sequence[Any], game: Game) -> None:
        self.envs, self._game = envs, game
        groups = [game.groups[number] for number in game.group_of]
        self._players = {
            agent: (index, g.observation_size, g.action_size, g.action_shape, space.dtype)
            for index, (agent, g) in enumerate(zip(game.agents, groups, strict=True))
            for space in [envs[0].action_space(agent)]
        }

    def play(self, begin: Begin, seed: int, episodes: int, plays: int = 1) -> Episodes:
        seeds = np.random.default_rng(seed).integers(2**31, size=episodes).tolist() * plays
        parts = []
        for start in range(0, len(seeds), len(self.envs)):
            rows = slice(start, min(start + len(self.envs), len(seeds)))
            parts.append(self._play_side_by_side(begin(rows), seeds[rows]))
        return Episodes.joined(parts)

    def _play_side_by_side(self, actor: Actor, seeds: list[int]) -> Episodes:
        envs, players = self.envs[: len(seeds)], self._players
        steps: list[tuple[np.ndarray, ...]] = []
        seen = np.zeros((len(envs), len(players), self._game.observation_size))
        for row, env in enumerate(envs):
            self._pack(env.reset(seed=seeds[row])[0], seen[row])
        while any(env.agents for env in envs):
            if len(steps) == MOST_STEPS:
                raise ValueError(f"An episode has run for {MOST_STEPS:,} steps. Give it an end.")
            actions, following = actor(seen), seen.copy()
            rewards, present = np.zeros(seen.shape[:2]), np.zeros(seen.shape[:2], bool)
            for row, env in enumerate(envs):
                joint = {}
                for agent in env.agents:
                    index, _, size, shape, kind = players[agent]
                    joint[agent] = actions[row, index, :size].astype(kind).reshape(shape)
                    present[row, index] = True
                if joint:
                    observations, paid, *_ = env.step(joint)
                    self._pack(observations, following[row])
                    for agent, reward in paid.items():
                        rewards[row, players[agent][0]] = reward
            steps.append((seen, actions, rewards, present))
            seen = following
        if not steps:
            raise ValueError("The env has no agents after reset().")
        return Episodes(*map(np.stack, zip(*steps, strict=True)))

    def _pack(self, observations: dict[Any, Any], row: np.ndarray) -> None:
        for agent, (index, size, *_) in self._players.items():
            if agent in observations:
                values = np.ravel(observations[agent])
                if len(values) != size:
                    raise ValueError(
                        f"The observation of {agent} has {len(values)} values, but its space has "
                        f"{size}."
                    )
                row[index, :size] = values


def make_replayer(env: Any, game: Game) -> tuple[Replayer, bool]:
    """The fastest way to play `env` itself, and whether its episodes repeat from a seed.

    Copies of an env let a policy act on many episodes at once. They are used only if they play
    exactly as the env does, since a copy may lose settings, or share state with the others.
    """
    sampler = make_sampler(env, game)
    own = (
        BatchedReplayer(sampler)
        if isinstance(sampler, BatchedSampler)
        else SteppedReplayer([env], game)
    )
    trial = _trial(own, game)
    if not _same(trial, _trial(own, game)):
        return own, False
    if isinstance(own, SteppedReplayer):
        try:
            copies = SteppedReplayer([copy.deepcopy(env) for _ in range(_COPIES)], game)
            if _same(trial, _trial(copies, game)):
                return copies, True
        except Exception:  # whatever stops an env from being copied, it can still be played
            pass
    return own, True


def _trial(replayer: Replayer, game: Game, episodes: int = 12) -> Episodes:
    """Random play with small to large actions, the same however the rows are split."""
    low, high = (np.clip(bound, -100, 100) for bound in game.bounds)
    sizes = np.geomspace(0.01, 1, episodes)[:, None, None]

    def begin(rows: slice) -> Actor:
        rng = np.random.default_rng(0)

        def actor(_: np.ndarray) -> np.ndarray:
            draws = sizes * rng.uniform(-1, 1, (episodes, *low.shape))
            return ((low + high) / 2 + (high - low) / 2 * draws)[rows].clip(*game.bounds)

        return actor

    return replayer.play(begin, 0, episodes)


def _same(one: Episodes, other: Episodes) -> bool:
    return (
        np.array_equal(one.present, other.present)
        and np.array_equal(one.rewards, other.rewards, equal_nan=True)
        and np.array_equal(one.observations[one.present], other.observations[one.present], True)
    )

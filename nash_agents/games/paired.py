"""Playing the same episodes more than once, so that the env's luck cancels in a difference.

A replayer plays `episodes` episodes `plays` times over. Row `play × episodes + episode` of its
arrays is that play of that episode, and players lie in the order of a `Game`.
"""

from __future__ import annotations

import copy
import random
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np
from gymnasium.utils import EzPickle

from nash_agents.games.game import Game
from nash_agents.games.sampling import BatchedSampler, make_sampler

MOST_STEPS = 10_000
_COPIES = 128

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

        def padded(part: Episodes) -> list[np.ndarray]:
            # The last observation stays, since a policy may not accept zeros.
            ends = part.observations[-1:], *(np.zeros_like(x[-1:]) for x in part[1:])
            missing = steps - len(part.rewards)
            return [
                np.concatenate([x, *[end] * missing]) for x, end in zip(part, ends, strict=True)
            ]

        return cls(*(np.concatenate(x, 1) for x in zip(*map(padded, parts), strict=True)))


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
            parts.append(Episodes(done.observations, done.actions, done.rewards, done.present))
        return Episodes.joined(parts)


class SteppedReplayer:
    """Steps ordinary parallel envs side by side. Players may come and go, and episodes may vary."""

    def __init__(self, envs: Sequence[Any], game: Game) -> None:
        self.envs, self._game = envs, game
        groups = [game.groups[number] for number in game.group_of]
        self._groups = dict(zip(game.agents, groups, strict=True))
        self._index = {agent: index for index, agent in enumerate(game.agents)}
        self._types = {agent: envs[0].action_space(agent).dtype for agent in game.agents}
        self._uniform = all(g.observation_shape == [game.observation_size] for g in game.groups)

    def play(self, begin: Begin, seed: int, episodes: int, plays: int = 1) -> Episodes:
        seeds = np.random.default_rng(seed).integers(2**31, size=episodes).tolist() * plays
        parts = []
        for start in range(0, len(seeds), len(self.envs)):
            rows = slice(start, min(start + len(self.envs), len(seeds)))
            parts.append(self._play_side_by_side(begin(rows), seeds[rows]))
        return Episodes.joined(parts)

    def _play_side_by_side(self, actor: Actor, seeds: list[int]) -> Episodes:
        envs, agents = self.envs[: len(seeds)], self._game.agents
        steps: list[tuple[np.ndarray, ...]] = []
        seen = np.zeros((len(envs), len(agents), self._game.observation_size))
        for row, env in enumerate(envs):
            self._pack(env.reset(seed=seeds[row])[0], env.agents, seen[row])
        while any(env.agents for env in envs):
            if len(steps) == MOST_STEPS:
                raise ValueError(f"An episode has run for {MOST_STEPS:,} steps. Give it an end.")
            actions, following = actor(seen), seen.copy()
            own = {
                a: actions[:, i, : g.action_size]
                .astype(self._types[a])
                .reshape(-1, *g.action_shape)
                for i, (a, g) in enumerate(self._groups.items())
            }
            rewards, present = np.zeros(seen.shape[:2]), np.zeros(seen.shape[:2], bool)
            for row, env in enumerate(envs):
                if joint := {agent: own[agent][row] for agent in env.agents}:
                    observations, paid, *_ = env.step(joint)
                    present[row] = len(joint) == len(agents) or [a in joint for a in agents]
                    rewards[row] = [paid.get(agent, 0.0) for agent in agents]
                    if self._uniform and len(env.agents) == len(agents):
                        following[row] = [observations[agent] for agent in agents]
                    else:
                        self._pack(observations, env.agents, following[row])
            steps.append((seen, actions, rewards, present))
            seen = following
        if not steps:
            raise ValueError("The env has no agents after reset().")
        return Episodes(*map(np.stack, zip(*steps, strict=True)))

    def _pack(self, observations: dict[Any, Any], agents: list[Any], row: np.ndarray) -> None:
        """A player who is out of the game keeps the last observation that it acted on."""
        for agent in agents:
            size, values = self._groups[agent].observation_size, np.ravel(observations[agent])
            if len(values) != size:
                raise ValueError(
                    f"The observation of {agent} has {len(values)} values; its space has {size}."
                )
            row[self._index[agent], :size] = values


def make_replayer(
    env: Any, game: Game, on_play: Callable[[Episodes], Any] = lambda _: None
) -> tuple[Replayer, bool]:
    """The fastest way to play `env` itself, and whether its episodes repeat from a seed.

    Copies of an env let a policy act on many episodes at once. A copy may lose settings, or share
    state with the others, so they are used only if they play as the env does: exactly if it
    repeats from a seed, and otherwise in distribution.

    Args:
        on_play: told of the episodes that finding this out takes, for a learner to count.
    """

    def tried(replayer: Replayer, episodes: int = 12) -> Episodes:
        on_play(played := _trial(replayer, game, episodes))
        return played

    sampler = make_sampler(env, game)
    batched = isinstance(sampler, BatchedSampler) and BatchedReplayer(sampler)
    own = batched or SteppedReplayer([env], game)
    trial = tried(own)
    repeats = _same(trial, tried(own))
    # EzPickle copies an env by building it anew, and only an exact test shows what that loses.
    if batched or (not repeats and isinstance(getattr(env, "unwrapped", env), EzPickle)):
        return own, repeats
    with suppress(Exception):  # whatever stops an env from being copied, it can still be played
        copies = SteppedReplayer([_copy(env, number) for number in range(_COPIES)], game)
        if repeats and _same(trial, tried(copies)):
            return copies, repeats
        if not repeats and _alike(tried(own, _COPIES), tried(copies, _COPIES)):
            return copies, repeats
    return own, repeats


def _copy(env: Any, number: int) -> Any:
    """A deep copy whose generators go their own way."""
    parts: dict[int, Any] = {}
    copied = copy.deepcopy(env, parts)
    for part in parts.values():
        if isinstance(part, np.random.Generator):
            fresh = type(part.bit_generator)([int(part.integers(2**63)), number])
            part.bit_generator.state = fresh.state
        elif isinstance(part, np.random.RandomState):
            part.seed([int(part.randint(2**31)), number])
        elif isinstance(part, random.Random):
            part.seed(part.getrandbits(63) + number)
    return copied


def _alike(*trials: Episodes) -> bool:
    """Whether all that is seen and paid has the same mean, and varies as much, at every step."""
    both = Episodes.joined(trials)
    for values in (both.observations, both.rewards, both.present):
        one, other = np.split(values.astype(np.float64), 2, axis=1)
        gaps = one - other
        if (gaps.sum(1) ** 2 > 30 * (gaps**2).sum(1)).any():
            return False
        if len(np.unique(other[0], axis=0)) < len(np.unique(one[0], axis=0)) / 2:
            return False
    return True


def _trial(replayer: Replayer, game: Game, episodes: int) -> Episodes:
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

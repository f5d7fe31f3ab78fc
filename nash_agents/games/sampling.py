"""Playing a game: many copies at once if the env offers that, or else one step at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nash_agents.common.callbacks import Rollout
from nash_agents.games.game import Game

Actor = Callable[[np.ndarray, bool], np.ndarray]
"""From observations `[copies, players, features]`, and whether they begin an episode, to actions
`[copies, players, action]`."""

_MAX_ROWS = 200_000  # copies × players played at once


class Experience(NamedTuple):
    """Play in time order. Every array is `[steps, copies, ...]`."""

    observations: np.ndarray  # [..., players, features]
    actions: np.ndarray  # [..., players, action]
    rewards: np.ndarray  # [..., players]
    next_observations: np.ndarray
    terminated: np.ndarray  # [..., players]: no value follows
    ended: np.ndarray  # terminated or truncated

    @property
    def timesteps(self) -> int:
        return self.ended.size

    @property
    def rollout(self) -> Rollout:
        return Rollout.of(self.rewards, np.ones(self.rewards.shape, bool), self.ended)

    @property
    def finite(self) -> bool:
        return all(
            np.isfinite(x).all() for x in (self.observations, self.rewards, self.next_observations)
        )


def _stack(steps: Sequence[tuple[np.ndarray, ...]]) -> Experience:
    return Experience(*(np.stack(column) for column in zip(*steps, strict=True)))


def _draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


class BatchedSampler:
    """Plays whole episodes of `env.batched(n)`, each batch from a fresh seed.

    It keeps nothing between calls, which is why an interrupted run resumes exactly.
    """

    def __init__(self, env: Any, game: Game) -> None:
        self._env = env
        position = {agent: index for index, agent in enumerate(game.possible_agents)}
        self._order = np.array([position[agent] for agent in game.agents])
        self._inverse = np.argsort(self._order)
        self._copies, self._batch = 0, None

    def restart(self) -> None:
        """Every call to `play` starts afresh already."""

    def play(
        self, actor: Actor, timesteps: int, episode_length: float | None, rng: np.random.Generator
    ) -> Experience:
        """About `timesteps` of play, in whole episodes; just one if their length is unknown."""
        copies = math.ceil(timesteps / episode_length) if episode_length else 1
        copies = min(copies, max(1, _MAX_ROWS // len(self._order)))
        if self._batch is None or copies != self._copies:
            self._copies, self._batch = copies, self._env.batched(copies)
        batch: Any = self._batch
        seen = batch.reset(seed=_draw_seed(rng))[0][:, self._order]
        steps: list[tuple[np.ndarray, ...]] = []
        while True:
            actions = actor(seen, not steps)
            outcome = batch.step(actions[:, self._inverse])
            following, rewards, terminated, truncated = (x[:, self._order] for x in outcome[:4])
            ended = terminated | truncated
            steps.append((seen, actions, rewards, following, terminated, ended[:, 0]))
            seen = following
            if ended.all():
                return _stack(steps)
            if ended.any():
                raise ValueError("All copies and players of a batched env must end together.")


class SingleSampler:
    """Steps an ordinary parallel env. An episode may run on from one call to the next."""

    def __init__(self, env: Any, game: Game) -> None:
        self._env, self._game = env, game
        self._groups = [game.groups[number] for number in game.group_of]
        self._types = [env.action_space(agent).dtype for agent in game.agents]
        self._seen: np.ndarray | None = None

    def restart(self) -> None:
        """Abandon the running episode."""
        self._seen = None

    def play(
        self, actor: Actor, timesteps: int, episode_length: float | None, rng: np.random.Generator
    ) -> Experience:
        """Exactly `timesteps` of play."""
        agents, steps = self._game.agents, []
        # A separate stream, so that the same `rng` gives the same starts whatever `actor` draws.
        seeds = np.random.default_rng(_draw_seed(rng))
        for _ in range(timesteps):
            fresh = self._seen is None
            if self._seen is None:
                self._seen = self._pack(self._env.reset(seed=_draw_seed(seeds))[0])
                self._require_everyone()
            actions = actor(self._seen, fresh)
            observations, rewards, terminations, truncations, _ = self._env.step(
                {
                    agent: action[: group.action_size].astype(kind).reshape(group.action_shape)
                    for agent, action, group, kind in zip(
                        agents, actions[0], self._groups, self._types, strict=True
                    )
                }
            )
            terminated = np.array([[bool(terminations[agent]) for agent in agents]])
            gone = terminated[0] | [bool(truncations[agent]) for agent in agents]
            ended = bool(gone.all()) or not self._env.agents
            if not ended:
                self._require_everyone([a for a, left in zip(agents, gone, strict=True) if left])
            following = self._pack(observations, optional=bool(terminated.all()))
            paid = np.array([rewards[agent] for agent in agents], np.float64).reshape(1, -1)
            steps.append((self._seen, actions, paid, following, terminated, np.array([ended])))
            self._seen = None if ended else following
        return _stack(steps)

    def _require_everyone(self, left: list[Any] | None = None) -> None:
        if not left and len(self._env.agents) == len(self._game.agents):
            return
        absent = left or [agent for agent in self._game.agents if agent not in self._env.agents]
        raise ValueError(
            f"{absent[0]} is out of the game while others play on. Nash-DQN needs every agent from "
            "the start of an episode to its end; supersuit.black_death_v3 keeps agents that leave."
        )

    def _pack(self, observations: dict[Any, Any], optional: bool = False) -> np.ndarray:
        game = self._game
        packed = np.zeros((1, len(game.agents), game.observation_size), np.float32)
        for player, (agent, group) in enumerate(zip(game.agents, self._groups, strict=True)):
            if agent not in observations:
                if optional:
                    continue
                self._require_everyone([agent])
            values = np.ravel(observations[agent])
            if len(values) != group.observation_size:
                raise ValueError(
                    f"The observation of {agent} has {len(values)} values, but its space has "
                    f"{group.observation_size}."
                )
            packed[0, player, : len(values)] = values
        return packed


Sampler = BatchedSampler | SingleSampler


def make_sampler(env: Any, game: Game) -> Sampler:
    """Use `env.batched` unless a wrapper or subclass has changed the rules that it plays by."""
    for kind in type(env).__mro__:
        if "batched" in vars(kind):
            return BatchedSampler(env, game)
        if {"step", "reset"} & vars(kind).keys():
            break
    return SingleSampler(env, game)

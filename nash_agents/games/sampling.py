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
    """Play in time order. Every array is `[steps, copies, ...]`, and zero for an absent player."""

    observations: np.ndarray  # [..., players, features]
    actions: np.ndarray  # [..., players, action]
    rewards: np.ndarray  # [..., players]
    next_observations: np.ndarray
    terminated: np.ndarray  # [..., players]: no value follows; true for an absent player too
    ended: np.ndarray  # the episode's last player was terminated or truncated
    present: np.ndarray  # [..., players]: in the game, and acted
    next_present: np.ndarray  # in it afterwards; at an episode's end, those who saw it out

    @property
    def played(self) -> np.ndarray:
        """`[steps, copies]`: false for a copy whose episode ended before the others'."""
        return np.asarray(self.present.any(-1))

    @property
    def timesteps(self) -> int:
        return int(self.played.sum())

    @property
    def rollout(self) -> Rollout:
        return Rollout.of(self.rewards, self.present, self.ended)

    @property
    def finite(self) -> bool:
        return all(
            np.isfinite(x).all() for x in (self.observations, self.rewards, self.next_observations)
        )


def _experience(steps: Sequence[tuple[np.ndarray, ...]]) -> Experience:
    """From the first five fields at each step, who was present, and who was left afterwards."""
    seen, actions, rewards, following, terminated, present, left = map(
        np.stack, zip(*steps, strict=True)
    )
    ended = np.asarray(present.any(-1) & ~left.any(-1))
    next_present = np.where(ended[..., None], present, left)
    if not present.all():
        seen, actions = (np.where(present[..., None], x, 0) for x in (seen, actions))
        following = np.where((present | next_present)[..., None], following, 0)
        rewards, terminated = np.where(present, rewards, 0), terminated | ~present
    return Experience(seen, actions, rewards, following, terminated, ended, present, next_present)


def _draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


class BatchedSampler:
    """Plays whole episodes of `env.batched(n)`, each batch from a fresh seed.

    It keeps nothing between calls, which is why an interrupted run resumes exactly. Once a player
    is terminated or truncated in a copy, what the env returns for it there is ignored.
    """

    def __init__(self, env: Any, game: Game) -> None:
        self.env = env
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
            self._copies, self._batch = copies, self.env.batched(copies)
        batch: Any = self._batch
        seen = batch.reset(seed=_draw_seed(rng))[0][:, self._order]
        present = np.ones(seen.shape[:2], bool)
        steps: list[tuple[np.ndarray, ...]] = []
        while present.any():
            actions = actor(seen, not steps)
            outcome = batch.step(actions[:, self._inverse])
            following, rewards, terminated, truncated = (x[:, self._order] for x in outcome[:4])
            left = present & ~(terminated | truncated)
            steps.append((seen, actions, rewards, following, terminated, present, left))
            seen, present = following, left
        return _experience(steps)


class SingleSampler:
    """Steps an ordinary parallel env. An episode may run on from one call to the next.

    A player is in the game while it is in `env.agents`. One that drops out of that list without
    being truncated counts as terminated.
    """

    def __init__(self, env: Any, game: Game) -> None:
        self.env, self._game = env, game
        self._groups = [game.groups[number] for number in game.group_of]
        self._types = [env.action_space(agent).dtype for agent in game.agents]
        self._running: tuple[np.ndarray, np.ndarray] | None = None  # observations, and presence

    def restart(self) -> None:
        """Abandon the running episode."""
        self._running = None

    def play(
        self, actor: Actor, timesteps: int, episode_length: float | None, rng: np.random.Generator
    ) -> Experience:
        """Exactly `timesteps` of play."""
        steps = []
        # A separate stream, so that the same `rng` gives the same starts whatever `actor` draws.
        seeds = np.random.default_rng(_draw_seed(rng))
        if self._running and not self.env.agents:  # a callback has played the episode out
            self.restart()
        for _ in range(timesteps):
            fresh = self._running is None
            seen, present = self._running or self._reset(_draw_seed(seeds))
            actions = actor(seen, fresh)
            rewards, following, terminated, left = self._step(actions[0], present[0])
            steps.append((seen, actions, rewards, following, terminated, present, left))
            self._running = (following, left) if left.any() else None
        return _experience(steps)

    def _reset(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        observations = self.env.reset(seed=seed)[0]
        present = self._listed()
        if not present.any():
            raise ValueError("The env has none of its possible_agents in agents after reset().")
        return self._pack(observations, present), present[None]

    def _step(self, actions: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, ...]:
        """Rewards, next observations, terminations and who is left, each for one copy."""
        agents, listed = self._game.agents, set(self.env.agents)
        observations, rewards, terminations, truncations, _ = self.env.step(
            {
                agent: action[: group.action_size].astype(kind).reshape(group.action_shape)
                for agent, action, group, kind in zip(
                    agents, actions, self._groups, self._types, strict=True
                )
                if agent in listed
            }
        )
        terminated = np.array([bool(terminations.get(agent)) for agent in agents])
        truncated = np.array([bool(truncations.get(agent)) for agent in agents])
        left = self._listed() & ~(terminated | truncated)
        if left.any():
            terminated |= ~(left | truncated)
        paid = np.zeros(len(agents))
        for player in np.flatnonzero(present).tolist():
            if agents[player] not in rewards:
                raise ValueError(f"{agents[player]} acted, but the env gave it no reward.")
            paid[player] = np.asarray(rewards[agents[player]]).item()
        following = self._pack(observations, left | (present & ~terminated))
        return paid[None], following, terminated[None], left[None]

    def _listed(self) -> np.ndarray:
        listed = set(self.env.agents)
        return np.array([agent in listed for agent in self._game.agents])

    def _pack(self, observations: dict[Any, Any], needed: np.ndarray) -> np.ndarray:
        """In float64, since float32 cannot tell one second of a Unix time from the next."""
        game = self._game
        packed = np.zeros((1, len(game.agents), game.observation_size))
        for player, (agent, group) in enumerate(zip(game.agents, self._groups, strict=True)):
            if agent not in observations:
                if needed[player]:
                    raise ValueError(f"{agent} is not terminated, but has no observation.")
                continue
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
    """Use `env.batched` unless the rules that it plays by have been changed since it was written.

    A wrapper, a subclass or an attribute of the instance changes them by replacing `step` or
    `reset`.
    """
    if not {"step", "reset"} & getattr(env, "__dict__", {}).keys():
        for kind in type(env).__mro__:
            if "batched" in vars(kind):
                # The market withholds it when it knows that its rules were changed.
                if callable(getattr(env, "batched", None)):
                    return BatchedSampler(env, game)
                break
            if {"step", "reset"} & vars(kind).keys():
                break
    return SingleSampler(env, game)

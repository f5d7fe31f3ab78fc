"""Playing many episodes of an env at once, by its own rules whatever wraps or changes them."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from pettingzoo import AECEnv
from pettingzoo.utils import aec_to_parallel

from baselines.common.copies import Copies, all_ended, uneven
from baselines.common.errors import NotApplicableError
from baselines.common.global_seed import borrowed_generators, seed_generators
from nash_agents.common.callbacks import Rollout
from nash_agents.games.game import Game
from trading_env import TradingEnv, is_bare_market
from trading_env.faces.aec import TradingAECEnv

_MOST_STEPS = 10_000
_TRIAL_EPISODES, _TRIAL_STEPS = 8, 60  # the trial stops at whichever comes first
_COMPARED_EPISODES = 2


def check_game(env: Any) -> None:
    """Raise `NotApplicableError` unless fictitious play and self-play can play `env`.

    They need Box spaces, and episodes of one length that every agent plays to the end. Any env but
    the bare market is played for a few episodes to find out.
    """
    Batching(env)


def has_batched_form(env: Any) -> bool:
    """Whether `env.batched` can be trusted to play by the rules of `env`.

    One that is inherited, or passed on by a wrapper, knows nothing of what was changed since.
    """
    kind = type(env)
    if kind is TradingEnv and not is_bare_market(env):
        return False
    replaced = any(callable(getattr(kind, name, None)) for name in getattr(env, "__dict__", ()))
    return "batched" in vars(kind) and not replaced


class Batching:
    """An env's own batched form if that follows its rules, and otherwise verified copies of it.

    Attributes:
        env: the parallel env.
        game: its players and their spaces.
        native: whether the batched form is the env's own.
        copy_fault: why copies cannot stand in for the env, if they cannot. It is then played
            itself, one episode at a time.
        episode_length: as found by the trial; None for the bare market, which needs no trial.
        trial: the play that it took to find out.
    """

    def __init__(self, env: Any) -> None:
        self.env = env = parallel_form(env)
        self.game = _read_game(env)
        self.native = has_batched_form(env)
        self.copy_fault: str | None = None
        self.episode_length: int | None = None
        self._played: list[list[float]] = []  # the mean reward at each step of each episode
        if not is_bare_market(env):
            with borrowed_generators(0):
                self._try_batch() if self.native else self._try_copies()

    @property
    def trial(self) -> Rollout:
        parts = [Rollout(np.array(x), np.arange(len(x)) == len(x) - 1) for x in self._played]
        return Rollout.joined(parts)

    def most(self, n_markets: int) -> int:
        """As many of `n_markets` as can be played at once."""
        return 1 if self.copy_fault else n_markets

    def batched(self, n_markets: int) -> Any:
        if self.native:
            return self.env.batched(n_markets)
        if not self.copy_fault:
            return Copies([copy.deepcopy(self.env) for _ in range(n_markets)])
        if n_markets > 1:
            raise NotApplicableError(
                f"Playing {n_markets} episodes of {type(self.env).__name__} at once takes copies "
                f"of it, wrappers and overridden methods included, but {self.copy_fault}. "
                "Pass n_markets=1, or have it survive copy.deepcopy and repeat from a seed."
            )
        return Copies([self.env])

    def _try_batch(self) -> None:
        game = self.env.batched(_TRIAL_EPISODES)
        game.reset(seed=0)
        rewards = []
        for step in range(1, _MOST_STEPS + 1):
            actions = [self._random_actions(row, step) for row in range(_TRIAL_EPISODES)]
            _, paid, terminated, truncated, _ = game.step(np.concatenate(actions))
            rewards.append(paid.mean(1))
            if all_ended(self.env, terminated | truncated):
                self._played, self.episode_length = np.stack(rewards, 1).tolist(), step
                return
        raise uneven(self.env, f"an episode has not ended after {_MOST_STEPS:,} steps")

    def _try_copies(self) -> None:
        """Play the env, and then two copies in turns, which shows up any state that they share."""
        own: list[list[np.ndarray]] = []
        while len(own) < _COMPARED_EPISODES or (
            len(own) < _TRIAL_EPISODES and len(self.trial.dones) < _TRIAL_STEPS
        ):
            own += self._play([self.env], len(own))
        if len({len(episode) for episode in own}) > 1:
            raise uneven(self.env, "episodes differ in length")
        self.episode_length = len(own[0]) - 1
        try:
            copied = self._play([copy.deepcopy(self.env) for _ in range(_COMPARED_EPISODES)], 0)
        except Exception as error:  # whatever stops a copy, the env itself has just been played
            self.copy_fault = f"a copy fails with {error!r:.120}"
            return
        if not all(map(_same, own, copied)):
            self.copy_fault = "a copy plays differently from the same seed"

    def _play(self, envs: Sequence[Any], first: int) -> list[list[np.ndarray]]:
        """An episode of random play on each env, numbered from `first`, a step of each in turn."""
        games = {first + index: Copies([env]) for index, env in enumerate(envs)}
        records, rewards = {}, {number: list[float]() for number in games}
        self._played += rewards.values()
        for number, game in games.items():
            seed_generators(number)  # so that an env which draws from them repeats too
            records[number] = [game.reset(number)[0].ravel()]
        most = self.episode_length or _MOST_STEPS
        for step in range(1, most + 1):
            for number, game in list(games.items()):
                seed_generators(step * _TRIAL_EPISODES + number)
                outcome = game.step(self._random_actions(number, step))
                rewards[number].append(outcome[1].mean())
                records[number].append(np.concatenate([part.ravel() for part in outcome[:4]]))
                if outcome[2].any() or outcome[3].any():
                    del games[number]
            if not games:
                return list(records.values())
        raise uneven(self.env, f"an episode has not ended after {most:,} steps")

    def _random_actions(self, episode: int, step: int) -> np.ndarray:
        """Small in even episodes and large in odd ones, as a rule may bind only in one of them."""
        order = [self.game.agents.index(agent) for agent in self.env.possible_agents]
        low, high = (bound[order] for bound in self.game.bounds)
        center = np.clip(0, low, high)
        target = np.random.default_rng([episode, step]).uniform(
            np.maximum(low, center - 100), np.minimum(high, center + 100)
        )
        return (center + (target - center) * (1 if episode % 2 else 0.05))[None]


def _same(one: list[np.ndarray], other: list[np.ndarray]) -> bool:
    return np.array_equal(np.concatenate(one), np.concatenate(other), equal_nan=True)


def parallel_form(env: Any) -> Any:
    """`env`, or the parallel env that plays it if it is a turn-by-turn form of one."""
    if type(env) is TradingAECEnv and not {"step", "reset", "observe"} & vars(env).keys():
        return env.env
    if isinstance(env, AECEnv):
        if not env.metadata.get("is_parallelizable"):
            raise NotApplicableError(f"In {type(env).__name__}, agents do not move at once.")
        return aec_to_parallel(env)
    if not getattr(env, "possible_agents", None) or not callable(getattr(env, "action_space", 0)):
        raise TypeError(
            "Expected a PettingZoo parallel env, such as trading_env.parallel_env(); got "
            f"{type(env).__name__}."
        )
    return env


def _read_game(env: Any) -> Game:
    for agent in env.possible_agents:
        seen, actions = env.observation_space(agent), env.action_space(agent)
        if (
            not isinstance(seen, Box)
            or not isinstance(actions, Box)
            or actions.low.dtype.kind != "f"
        ):
            raise NotApplicableError(
                f"In {type(env).__name__}, {agent} observes {seen} and acts in {actions}. The "
                "bridges, fictitious play and self-play need Box observations, and a Box of "
                "floats for actions."
            )
    return Game.of(env)

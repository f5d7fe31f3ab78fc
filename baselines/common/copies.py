"""Ordinary parallel envs, stepped side by side behind the interface of a batched game."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from baselines.common.errors import NotApplicableError

Outcome = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, np.ndarray]]


def uneven(env: Any, fault: str) -> NotApplicableError:
    return NotApplicableError(
        f"In {type(env).__name__}, {fault}. The bridges, fictitious play and self-play need "
        "episodes of one length, with every agent in them from start to end."
    )


def all_ended(env: Any, ended: np.ndarray) -> bool:
    """Whether a batch of `env` has ended, from flags `[markets, agents]` that have to agree."""
    if ended.all() or not ended.any():
        return bool(ended.any())
    if (ended.any(1) != ended.all(1)).any():
        raise uneven(env, "an agent leaves while others play on")
    raise uneven(env, "episodes differ in length")


class Copies:
    """`trading_env.BatchedGame`'s interface on `envs`, which are copies of one parallel env.

    Observations and actions are flat, and zero-padded to those of the widest agent.

    Attributes:
        infos: for each copy, the infos by agent from its last reset or step.
        observation_space, action_space: set by a bridge, which needs all agents alike.
    """

    observation_space: Any = None
    action_space: Any = None

    def __init__(self, envs: Sequence[Any]) -> None:
        self.envs, self.n_markets = list(envs), len(envs)
        self.possible_agents = agents = list(envs[0].possible_agents)
        self.render_mode = getattr(envs[0], "render_mode", None)
        self.infos: list[Mapping[Any, Any]] = [{} for _ in envs]
        seen = [envs[0].observation_space(agent) for agent in agents]
        self._sizes = [space.low.size for space in seen]
        self._type = np.result_type(np.float32, *(space.dtype for space in seen))
        self._action_spaces = [envs[0].action_space(agent) for agent in agents]
        self._rng: np.random.Generator | None = None
        self._running = False

    def reset(
        self, seed: int | None = None, options: Any = None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Every copy gets a seed of its own, as copies left unseeded would all play alike."""
        if seed is not None or self._rng is None:
            self._rng = np.random.default_rng(seed)
        seen, seeds = self._blank(), self._rng.integers(2**31, size=self.n_markets).tolist()
        extra = {"options": options} if options else {}
        for row, env in enumerate(self.envs):
            observations, self.infos[row] = env.reset(seed=seeds[row], **extra)
            if len(env.agents) != len(self.possible_agents):
                raise uneven(env, "some agents are absent at the start")
            self._pack(observations, seen[row], last=False)
        self._running = True
        return seen, {}

    def step(self, actions: np.ndarray) -> Outcome:
        if not self._running:
            raise RuntimeError("No episode is running. Call reset() to start one.")
        agents, seen = self.possible_agents, self._blank()
        rewards = np.zeros(seen.shape[:2])
        terminated, truncated = np.zeros((2, *rewards.shape), bool)
        for row, env in enumerate(self.envs):
            joint = {
                agent: action[: space.low.size].astype(space.dtype).reshape(space.shape)
                for agent, action, space in zip(
                    agents, actions[row], self._action_spaces, strict=True
                )
            }
            observations, paid, stopped, cut, self.infos[row] = env.step(joint)
            rewards[row] = np.ravel([paid[agent] for agent in agents])
            terminated[row] = [stopped[agent] for agent in agents]
            truncated[row] = [cut[agent] for agent in agents]
            if not env.agents:  # an env may end by emptying its list, without raising a flag
                truncated[row] |= ~terminated[row]
            self._pack(observations, seen[row], last=bool(terminated[row].all()))
        self._running = not all_ended(self.envs[0], terminated | truncated)
        return seen, rewards, terminated, truncated, {}

    def _blank(self) -> np.ndarray:
        return np.zeros((self.n_markets, len(self._sizes), max(self._sizes)), self._type)

    def _pack(self, observations: Mapping[Any, Any], out: np.ndarray, last: bool) -> None:
        for agent, size, row in zip(self.possible_agents, self._sizes, out, strict=True):
            if agent not in observations:
                if last:
                    continue
                raise uneven(self.envs[0], f"{agent} gets no observation")
            values = np.ravel(observations[agent])
            if len(values) != size:
                raise ValueError(
                    f"The observation of {agent} has {len(values)} values, but its space has "
                    f"{size}."
                )
            row[:size] = values

    def render(self, index: int = 0) -> Any:
        return self.envs[index].render()

    def close(self) -> None:
        for env in self.envs:
            env.close()

"""The batched market as general-purpose learners like it, with scales measured from play."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from baselines.common.dense_policy import DensePolicy, Layer
from nash_agents.common.storage import Arrays
from nash_agents.games.game import Game
from nash_agents.games.probe import Probe
from nash_agents.games.sampling import BatchedSampler
from trading_env import TradingEnv

_VALUE_SPREAD = 2.0  # the standard deviation of scaled returns


class ScaledMarket:
    """Observations of unit scale, returns near it, and actions in [−1, 1] over a useful range.

    Where there are several groups, a one-hot of the trader's group follows its observation, so
    that one shared network can serve them all.

    Args:
        scales: `center` and `scale` as `[traders, features]`; `limit` and `reward` as `[traders]`.
    """

    def __init__(self, env: TradingEnv, scales: Arrays) -> None:
        self.env, self.scales = env, scales
        self.possible_agents = env.possible_agents
        groups = env.agent_groups
        marks = np.array([[a in group for group in groups] for a in self.possible_agents], "f")
        self.marks = marks if len(groups) > 1 else marks[:, :0]
        self.observation_size = scales["center"].shape[1] + self.marks.shape[1]

    @classmethod
    def measure(
        cls, env: TradingEnv, budget: int, action_range: float, rng: np.random.Generator
    ) -> tuple[ScaledMarket, Probe]:
        """Probe the game as Nash-DQN does. An action of 1 is `action_range` action scales."""
        game = Game.of(env)
        probe = Probe(game, BatchedSampler(env, game), budget, rng)
        found = probe.scaling
        scales = {
            "center": found.observation_center,
            "scale": found.observation_scale,
            "limit": np.minimum(action_range * found.action_scale, game.bounds[1])[:, 0],
            "reward": found.value_scale / _VALUE_SPREAD,
        }
        order = [game.agents.index(agent) for agent in env.possible_agents]
        return cls(env, {k: v[order].astype(np.float32) for k, v in scales.items()}), probe

    def batched(self, n_markets: int) -> ScaledBatch:
        return ScaledBatch(self, n_markets)

    def policy(
        self, agent: str, layers: Sequence[Layer], activation: str, squash: str
    ) -> DensePolicy:
        """A network trained on this view, as the policy of `agent` in the env's own units."""
        index = self.possible_agents.index(agent)
        center, scale, limit = (self.scales[name][index] for name in ("center", "scale", "limit"))
        weight, bias = layers[0]
        first = weight[: len(center)], bias + self.marks[index] @ weight[len(center) :]
        return DensePolicy(center, scale, [first, *layers[1:]], activation, squash, float(limit))


class ScaledBatch:
    """`trading_env.BatchedGame`'s interface, in the units of a `ScaledMarket`."""

    def __init__(self, market: ScaledMarket, n_markets: int) -> None:
        self._game, self._scales = market.env.batched(n_markets), market.scales
        self._marks = np.broadcast_to(market.marks, (n_markets, *market.marks.shape))
        self.n_markets, self.possible_agents = n_markets, market.possible_agents
        self.observation_space = Box(-np.inf, np.inf, (market.observation_size,), np.float32)
        self.action_space = Box(-1, 1, (1,), np.float32)

    def _scaled(self, observations: np.ndarray) -> np.ndarray:
        self.unscaled_observations = observations
        scaled = (observations - self._scales["center"]) / self._scales["scale"]
        return np.concatenate([scaled, self._marks], -1)

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, Arrays]:
        return self._scaled(self._game.reset(seed, options)[0]), {}

    def step(self, actions: np.ndarray) -> tuple[Any, Any, Any, Any, Arrays]:
        unscaled = actions.clip(-1, 1) * self._scales["limit"][:, None]
        observations, rewards, terminated, truncated, _ = self._game.step(unscaled)
        return (
            self._scaled(observations),
            rewards / self._scales["reward"],
            terminated,
            truncated,
            {},
        )

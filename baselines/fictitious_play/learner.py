"""Fictitious play, with Stable-Baselines3 learning each best response."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from baselines.common.dense_policy import AveragePolicy, DensePolicy
from baselines.common.scaled_market import ScaledMarket
from baselines.fictitious_play.response import learn_response
from baselines.fictitious_play.settings import FictitiousPlaySettings
from nash_agents.common import storage
from nash_agents.common.callbacks import Callbacks
from nash_agents.common.learner import Learner
from nash_agents.common.runtime import choose_device, choose_seed, one_thread
from nash_agents.common.storage import Arrays, Folder, prefixed, under
from nash_agents.common.validation import whole_number
from trading_env import Policy, TradingEnv, market_of

DEFAULT_TIMESTEPS = 800_000


class FictitiousPlay(Learner):
    """Each round, one trader of each group learns a response to the others, who are frozen.

    In the first round the rivals are idle. Keyword arguments are `FictitiousPlaySettings`.

    Attributes:
        history: a dict for each round: `round`, `timesteps`, and `return`, the responders' mean
            return while they explored.
    """

    KIND = "fictitious-play"

    def __init__(
        self,
        env: Any,
        seed: int | None = None,
        device: str | torch.device = "auto",
        **settings: Any,
    ) -> None:
        self.settings = FictitiousPlaySettings.checked(settings)
        self.env = market_of(env)
        self.seed, self.device = choose_seed(seed), choose_device(device)
        self.possible_agents = self.env.possible_agents
        self.num_timesteps = 0
        self.history: list[dict[str, float]] = []
        self._groups = self.env.agent_groups
        self._responses: list[list[DensePolicy]] = [[] for _ in self._groups]
        self._weights: list[Arrays | None] = [None for _ in self._groups]
        self._scales: Arrays = {}
        self._plan = {"budget": 0, "timesteps": 0, "rounds": 0, "rounds_done": 0}
        self._episode_length = 1.0
        self._policies: list[Policy] = []

    @property
    def progress(self) -> float:
        return self._plan["rounds_done"] / max(1, self._plan["rounds"])

    def learn(self, total_timesteps: int | None = None, callback: Any = None) -> Self:
        """Play `settings.rounds` rounds, or finish those of an interrupted call.

        `callback` is called with the model after each round, and stops training by returning False.
        """
        callbacks, plan = Callbacks(callback, self), self._plan
        if total_timesteps is not None:
            total_timesteps = whole_number("total_timesteps", total_timesteps, 1)
        if plan["rounds_done"] == plan["rounds"] or total_timesteps not in (None, plan["budget"]):
            self._begin(total_timesteps or DEFAULT_TIMESTEPS)
        with one_thread():
            while self.progress < 1:
                self._play_round()
                if not callbacks.proceed():
                    break
        callbacks.finish()
        return self

    def _begin(self, budget: int) -> None:
        spent = 0
        if not self._scales:
            rng = np.random.default_rng(self.seed)
            market, found = ScaledMarket.measure(self.env, budget, self.settings.action_range, rng)
            self._scales, self._episode_length = market.scales, found.episode_length
            self.num_timesteps = spent = found.timesteps
        rounds = self.settings.rounds
        each = max(
            math.ceil(self._episode_length), (budget - spent) // (rounds * len(self._groups))
        )
        self._plan = {"budget": budget, "timesteps": each, "rounds": rounds, "rounds_done": 0}

    def _play_round(self) -> None:
        s, number = self.settings, len(self.history) + 1
        market = ScaledMarket(self.env, self._scales)
        pools = self._pools()
        rates = s.learning_rate, 0.0
        if s.warm_start:
            start = s.learning_rate * (1 - self.progress)
            rates = start, start - s.learning_rate / self._plan["rounds"]
        outcomes = [
            learn_response(
                market,
                members[0],
                pools,
                self._weights[group] if s.warm_start else None,
                s,
                self._plan["timesteps"],
                rates,
                self.device,
                # Fresh noise each round, and the same however often the run was interrupted.
                np.random.default_rng([self.seed, number, group + 1]),
            )
            for group, members in enumerate(self._groups)
        ]
        responses, weights, timesteps, rewards = zip(*outcomes, strict=True)
        self._responses = [
            [*past, new] for past, new in zip(self._responses, responses, strict=True)
        ]
        self._weights = list(weights)
        self.num_timesteps += sum(timesteps)
        self._plan["rounds_done"] += 1
        earned = float(np.mean(rewards)) * self._episode_length
        self.history.append({"round": number, "timesteps": self.num_timesteps, "return": earned})
        self._publish()

    def _pools(self) -> list[list[DensePolicy]]:
        """For each group, the responses that its members draw from."""
        starts = {"latest": -1, "recent": len(self._responses[0]) // 2, "average": 0}
        first = starts[self.settings.rivals]
        return [past[first:] for past in self._responses]

    def _publish(self) -> None:
        self._policies = [AveragePolicy(p) if len(p) > 1 else p[0] for p in self._pools() if p]

    def policy(self, agent: str | None = None) -> Policy:
        """With rivals="latest", the latest response. Otherwise, the mean action of the pool."""
        if not self._policies:
            raise RuntimeError("There is no policy yet. Call learn() first.")
        name = self.possible_agents[self.env.parameters.index_of(agent)]
        return next(p for p, g in zip(self._policies, self._groups, strict=True) if name in g)

    def responses(self, agent: str | None = None) -> list[Policy]:
        """Every round's response for the group of `agent`, oldest first."""
        return list(self._responses[self._policies.index(self.policy(agent))])

    def save(self, folder: Folder) -> None:
        """Write `folder/model.safetensors`, with all that a later round needs."""
        arrays, described = prefixed("scales", self._scales), []
        for group, past in enumerate(self._responses):
            arrays |= prefixed(f"weights/{group}", self._weights[group] or {})
            stored = [response.stored() for response in past]
            described.append([header for header, _ in stored])
            for index, (_, content) in enumerate(stored):
                arrays |= prefixed(f"responses/{group}/{index}", content)
        header = {
            "env": self.env.config,
            "settings": self.settings.model_dump(mode="json"),
            "seed": self.seed,
            "timesteps": self.num_timesteps,
            "episode_length": self._episode_length,
            "plan": self._plan,
            "history": self.history,
            "responses": described,
        }
        storage.save_model(folder, self.KIND, header, arrays)

    @classmethod
    def load(cls, folder: Folder, env: Any = None, device: str | torch.device = "auto") -> Self:
        """Open a saved model. It rebuilds its own market; `env` replaces that with a like one."""
        header, arrays = storage.load_model(folder, cls.KIND)
        with storage.reading(Path(folder) / storage.MODEL_FILE):
            model = cls(TradingEnv(**header["env"]), header["seed"], "cpu", **header["settings"])
            model.num_timesteps, model._plan = header["timesteps"], header["plan"]
            model.history, model._episode_length = header["history"], header["episode_length"]
            model._scales = under("scales", arrays)
            for group, described in enumerate(header["responses"]):
                model._weights[group] = under(f"weights/{group}", arrays) or None
                model._responses[group] = [
                    DensePolicy.restored(each, under(f"responses/{group}/{index}", arrays))
                    for index, each in enumerate(described)
                ]
            model._publish()
        model.device = choose_device(device)
        if env is not None:
            old, new, first = model.env, market_of(env), model.possible_agents[0]
            shapes = [(e.agent_groups, e.observation_space(first), e.normalize) for e in (old, new)]
            if shapes[0] != shapes[1]:
                raise ValueError(
                    "The env's traders, observations or units differ from the model's."
                )
            model.env = new
        return model

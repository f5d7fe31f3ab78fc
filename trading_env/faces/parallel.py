"""The PettingZoo parallel face."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv

from trading_env.faces import rendering
from trading_env.faces.batched import BatchedGame
from trading_env.market.dynamics import RewardParts
from trading_env.market.running import NO_REWARD, Market, as_numbers
from trading_env.market.scenarios import market_parameters
from trading_env.names import unknown_name

Infos = dict[str, dict[str, float]]


class TradingEnv(ParallelEnv):
    """N traders in one market.

    Args:
        scenario: a name from `trading_env.SCENARIOS`.
        normalize: use actions in [−1, 1] and observations of about unit scale.
        render_mode: "ansi", "rgb_array" or None.
        **overrides: fields of `MarketParameters`.
    """

    metadata = {"name": "NashTrading-v0", "is_parallelizable": True, **rendering.METADATA}

    def __init__(
        self,
        scenario: str = "paper",
        *,
        normalize: bool = False,
        render_mode: str | None = None,
        **overrides: Any,
    ) -> None:
        self.scenario = scenario
        self.parameters = market_parameters(scenario, **overrides)
        self.market = Market(self.parameters, None, normalize)
        self.normalize = self.market.normalize
        self.units = self.market.units
        self.render_mode = rendering.prepare(self.market, render_mode)
        self.possible_agents = self.parameters.agents
        self.agents: list[str] = []
        self._zeros = [0.0] * self.parameters.n_agents
        self.observation_spaces = {a: self.market.observation_space() for a in self.possible_agents}
        self.action_spaces = {a: self.market.action_space() for a in self.possible_agents}
        self.state_space = Box(-np.inf, np.inf, (4 + self.parameters.n_agents,), np.float32)

    @property
    def agent_groups(self) -> list[list[str]]:
        """The traders who are interchangeable, group by group."""
        return [[self.possible_agents[i] for i in group] for group in self.parameters.groups]

    @property
    def config(self) -> dict[str, Any]:
        """Keyword arguments, in plain JSON types, that build this env again."""
        values = self.parameters.model_dump(mode="json")
        return {"scenario": self.scenario, "normalize": self.normalize, **values}

    def normalized(self) -> TradingEnv:
        """A new env of the same market, in normalised units."""
        config = self.config
        config["normalize"] = True
        return TradingEnv(**config)

    def batched(self, n_markets: int) -> BatchedGame:
        """Many independent markets like this one, in the same units."""
        return BatchedGame(self.parameters, n_markets, self.normalize)

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: Mapping[str, Any] | None = None
    ) -> tuple[dict[str, np.ndarray], Infos]:
        self.market.reset(seed, options)
        self.agents = self.possible_agents[:]
        return self._observations(), self._infos(NO_REWARD)

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[dict[str, np.ndarray], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        market, agents = self.market, self.possible_agents
        market.check_running()
        parts = market.step(self._gather(actions))
        done = not market.running
        if done:
            self.agents = []
        return (
            self._observations(),
            dict(zip(agents, parts.total.tolist(), strict=False)),
            dict.fromkeys(agents, done),
            dict.fromkeys(agents, False),
            self._infos(parts),
        )

    def _gather(self, actions: Mapping[str, Any]) -> np.ndarray:
        agents = self.possible_agents
        try:
            rates = [
                rate
                for agent in agents
                for (rate,) in [actions[agent].tolist()]
                if type(rate) is float
            ]
            if len(rates) == len(agents) == len(actions):
                return np.array(rates)
        except (AttributeError, LookupError, TypeError, ValueError):
            pass
        # Not all were float arrays of length one. This way is slower, and finds who is at fault.
        if not isinstance(actions, Mapping):
            raise ValueError(f"Actions must be a dict by trader; got {type(actions).__name__}.")
        for name in actions.keys() - set(agents):
            raise unknown_name("trader", name, agents)
        for agent in agents:
            if agent not in actions:
                raise ValueError(f"The action of {agent} is missing.")
        return np.array([as_numbers(actions[agent], (1,), agent) for agent in agents], np.float64)

    def _observations(self) -> dict[str, np.ndarray]:
        return dict(zip(self.possible_agents, self.market.observe_lone(), strict=False))

    def _infos(self, parts: RewardParts) -> Infos:
        marked, cost, urgency, terminal = [
            self._zeros if type(part) is float else part.tolist() for part in parts
        ]
        cash = self.market.cash.tolist()
        return {
            agent: {
                "cash": cash[index],
                "mark_to_market": marked[index],
                "transaction_cost": cost[index],
                "urgency_cost": urgency[index],
                "terminal_cost": terminal[index],
            }
            for index, agent in enumerate(self.possible_agents)
        }

    def state(self) -> np.ndarray:
        return self.market.full_state()

    def render(self) -> Any:
        return rendering.render(self.market, self.render_mode)


def is_bare_market(env: Any) -> bool:
    """Whether the market's formulas are all the rules of `env`.

    They may not be for a wrapper, a subclass, or an env with a method replaced on the instance.
    """
    return type(env) is TradingEnv and not {"step", "reset", "batched"} & vars(env).keys()


def market_of(env: Any) -> TradingEnv:
    """The market under a PettingZoo env, provided that no wrapper changes its spaces."""
    inner = getattr(env, "unwrapped", env)
    if not isinstance(inner, TradingEnv):
        raise TypeError(
            f"Expected the trading market, from trading_env.parallel_env(); got "
            f"{type(inner).__name__}."
        )
    agent = inner.possible_agents[0]
    spaces = env.observation_space(agent), env.action_space(agent)
    if spaces != (inner.observation_space(agent), inner.action_space(agent)):
        raise TypeError(
            "A wrapper changes this env's observations or actions, and the market cannot follow "
            "it. Pass env.unwrapped, with policies in that env's units."
        )
    return inner

"""Games that are not the bare market."""

import numpy as np
import pytest
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

from trading_env import TradingEnv

FEE = 100.0


def charged(outcome):
    seen, rewards, *rest = outcome
    return seen, {agent: reward - FEE for agent, reward in rewards.items()}, *rest


class FeeWrapper(BaseParallelWrapper):
    fee = FEE

    def step(self, actions):
        seen, rewards, *rest = self.env.step(actions)
        return seen, {agent: reward - self.fee for agent, reward in rewards.items()}, *rest


class FeeSubclass(TradingEnv):
    def step(self, actions):
        return charged(super().step(actions))


def fee_on_the_instance(**arguments):
    """Its copies would all step the original."""
    env = TradingEnv(**arguments)
    step = env.step
    env.step = lambda actions: charged(step(actions))
    return env


WITH_FEE = {
    "wrapper": lambda **arguments: FeeWrapper(TradingEnv(**arguments)),
    "subclass": FeeSubclass,
    "instance": fee_on_the_instance,
}


@pytest.fixture(params=WITH_FEE)
def with_fee(request):
    """Builds a market that takes 100 off every reward, in one of three ways."""
    return WITH_FEE[request.param]


@pytest.fixture
def fee_wrapper():
    return WITH_FEE["wrapper"]


class Aim(ParallelEnv):
    """Unlike players, each paid for coming near a target of its own. One sees a Unix time."""

    metadata = {}
    possible_agents = ["plane", "line"]
    observation_spaces = {"plane": Box(-1, 1, (2, 1)), "line": Box(0, 2e9, (1,), np.float64)}
    action_spaces = {"plane": Box(-2, 2, (2,)), "line": Box(1, 5, (1,))}

    def __init__(self, steps=lambda rng: 2, generator=np.random.default_rng, truncates=False):
        self.steps, self.generator, self.truncates = steps, generator, truncates

    def observation_space(self, agent):
        return self.observation_spaces[agent]

    def action_space(self, agent):
        return self.action_spaces[agent]

    def observe(self):
        self.point = self.rng.uniform(-1, 1, (2, 1)).astype("f")
        return {"plane": self.point, "line": 1.7e9 + self.point[0].astype(float)}

    def reset(self, seed=None, options=None):
        self.rng, self.agents = self.generator(seed), self.possible_agents[:]
        self.left = self.steps(self.rng)
        return self.observe(), {agent: {} for agent in self.agents}

    def step(self, actions):
        agents, self.left = self.agents, self.left - 1
        assert all(self.action_spaces[agent].contains(actions[agent]) for agent in agents)
        targets = {"plane": self.point.ravel() * [1, -1], "line": 2.5 + self.point[0]}
        rewards = {agent: -np.sum((actions[agent] - targets[agent]) ** 2) for agent in agents}
        self.agents = agents if self.left else []
        flags = [dict.fromkeys(agents, not self.left and x == self.truncates) for x in (0, 1)]
        return self.observe(), rewards, *flags, {agent: {} for agent in agents}

    def returns(self, policies, episodes=30):
        """Each player's mean reward for a step."""
        earned = []
        for seed in range(episodes):
            seen, _ = self.reset(seed)
            plays = {a: p.begin(1) if hasattr(p, "begin") else p for a, p in policies.items()}
            while self.agents:
                seen, rewards, *_ = self.step({a: plays[a](seen[a][None])[0] for a in seen})
                earned.append(list(rewards.values()))
        return np.mean(earned, 0)


@pytest.fixture
def aim():
    return Aim

"""Solve your own game: two firms with unequal costs set prices for substitute goods."""

import sys

import numpy as np
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv

from nash_agents import NashDQN


class Bertrand(ParallelEnv):
    possible_agents = ["cheap", "dear"]
    costs = {"cheap": 1.0, "dear": 4.0}

    def observation_space(self, agent):
        return Box(8, 12, (1,))  # today's demand

    def action_space(self, agent):
        return Box(0, 20, (1,))  # the firm's price

    def reset(self, seed=None, options=None):
        self.agents = self.possible_agents[:]
        self.demand = np.random.default_rng(seed).uniform(8, 12, 1).astype(np.float32)
        return dict.fromkeys(self.agents, self.demand), {agent: {} for agent in self.agents}

    def step(self, actions):
        firms, self.agents = self.agents, []
        total = sum(actions.values())
        sales = {firm: self.demand - price + (total - price) / 2 for firm, price in actions.items()}
        profit = {f: ((actions[f] - self.costs[f]) * sales[f]).item() for f in firms}
        over = dict.fromkeys(firms, True), dict.fromkeys(firms, False)
        return dict.fromkeys(firms, self.demand), profit, *over, {firm: {} for firm in firms}


model = NashDQN(Bertrand(), seed=0).learn(int(sys.argv[1]) if sys.argv[1:] else 10_000)
for firm, exact in (("cheap", 7.733), ("dear", 8.933)):
    price = model.policy(firm)(np.array([[10.0]])).item()
    print(f"{firm}: at demand 10 the learned price is {price:.3f}; the equilibrium's is {exact}")

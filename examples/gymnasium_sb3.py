"""Plain Gymnasium with SB3: one trader learns against TWAP rivals."""

import sys

import gymnasium
from stable_baselines3 import PPO

import baselines
import benchmarks
import trading_env

timesteps = int(sys.argv[1]) if sys.argv[1:] else 50_000
one = gymnasium.make("trading_env:NashTrading-v0", scenario="fast-reversion", normalize=True)
options = {"log_std_init": -2.5}  # an action of 1 is max_rate, far above a sensible rate
model = PPO("MlpPolicy", one, n_steps=512, gamma=1, seed=0, policy_kwargs=options).learn(timesteps)

env = trading_env.parallel_env("fast-reversion", normalize=True)
policies = dict.fromkeys(env.possible_agents, baselines.twap(env))
policies["trader_0"] = baselines.from_sb3(model)
score = benchmarks.exploitability(env, policies, effort=min(1, timesteps / 50_000))
print(f"The learner could still gain {score.gains['trader_0']:.3f}. Over all traders: {score}")

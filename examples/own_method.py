"""Your own method. From this folder, rank it with:

nash-trading compare --methods own_method:my_method twap --scenarios fast-reversion --out runs/mine
"""

import sys

from stable_baselines3 import A2C

import baselines
import benchmarks
import trading_env


def my_method(env, seed, budget):
    """Self-play A2C. It returns a policy in the units of `env`."""
    vec_env = baselines.MarketVecEnv(env.normalized(), n_markets=16)
    options = {"log_std_init": -2.5}
    model = A2C("MlpPolicy", vec_env, n_steps=10, gamma=1, seed=seed, policy_kwargs=options)
    model.learn(budget * len(env.possible_agents))  # SB3 counts each trader's step
    return env.units.to_market(baselines.from_sb3(model))


if __name__ == "__main__":
    timesteps = int(sys.argv[1]) if sys.argv[1:] else 100_000
    env = trading_env.parallel_env("fast-reversion")
    policy = my_method(env, 0, timesteps)
    print(benchmarks.exploitability(env, policy, effort=min(1, timesteps / 50_000)))

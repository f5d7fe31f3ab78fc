"""SuperSuit with SB3: one PPO policy plays every trader.

`baselines.MarketVecEnv` does the same faster, and also works with `seed=` and `VecNormalize`.
"""

import sys

import supersuit
from stable_baselines3 import PPO
from stable_baselines3.common.utils import set_random_seed

import baselines
import benchmarks
import trading_env

timesteps = int(sys.argv[1]) if sys.argv[1:] else 50_000
env = trading_env.parallel_env("fast-reversion", normalize=True)
vec_env = supersuit.pettingzoo_env_to_vec_env_v1(env)
vec_env = supersuit.concat_vec_envs_v1(vec_env, 8, base_class="stable_baselines3")

set_random_seed(0)  # PPO(seed=0) would call vec_env.seed, which SuperSuit's env does not support
options = {"log_std_init": -2.5}
model = PPO("MlpPolicy", vec_env, n_steps=50, batch_size=500, gamma=1, policy_kwargs=options)
model.learn(timesteps * len(env.possible_agents))
policy = baselines.from_sb3(model)
print(benchmarks.exploitability(env, policy, effort=min(1, timesteps / 50_000)))

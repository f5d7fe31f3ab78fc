"""The market as a BenchMARL task. `make benchmarl` runs it in an environment of its own."""

import itertools
import sys
import tempfile

import torch
from benchmarl.algorithms import MaddpgConfig
from benchmarl.environments.pettingzoo.common import PettingZooClass
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models import MlpConfig
from tensordict import TensorDict
from torchrl.envs import ExplorationType, PettingZooWrapper, set_exploration_type

import benchmarks
import trading_env


class NashTrading(PettingZooClass):
    def get_env_fun(self, num_envs, continuous_actions, seed, device):
        seeds = itertools.count(seed * 1000)  # with one seed, all copies would play alike
        return lambda: PettingZooWrapper(
            trading_env.parallel_env(**self.config),
            categorical_actions=False,
            return_state=True,
            seed=next(seeds),
            device=device,
        )

    def supports_continuous_actions(self):
        return True

    def supports_discrete_actions(self):
        return False

    def has_render(self, env):
        return False

    def max_steps(self, env):
        return self.config["n_steps"]

    @staticmethod
    def env_name():
        return "nash_trading"


timesteps = int(sys.argv[1]) if sys.argv[1:] else 5_000
market = trading_env.parallel_env("fast-reversion", normalize=True, max_rate=5)
config = ExperimentConfig.get_from_yaml()
config.loggers, config.render, config.evaluation, config.create_json = [], False, False, False
config.gamma, config.lr, config.max_n_frames = 1.0, 1e-3, timesteps
config.off_policy_collected_frames_per_batch, config.off_policy_n_optimizer_steps = 1000, 100
algorithm, model = MaddpgConfig.get_from_yaml(), MlpConfig.get_from_yaml()
algorithm.share_param_critic = False  # a shared critic would give rivals one common value
model.num_cells = [32, 32]
with tempfile.TemporaryDirectory() as config.save_folder:
    task = NashTrading("fast_reversion", market.config)
    experiment = Experiment(task, algorithm, model, seed=0, config=config)
    experiment.run()


@torch.no_grad()
def policy(seen):
    # The shared actor expects a traders axis, so each row is shown to all, and the first answers.
    everyone = torch.tensor(seen)[:, None].expand(-1, len(market.possible_agents), -1)
    traders = TensorDict(observation=everyone, batch_size=everyone.shape[:2])
    with set_exploration_type(ExplorationType.DETERMINISTIC):
        chosen = experiment.policy(TensorDict(trader=traders, batch_size=[len(seen)]))
    return chosen["trader", "action"][:, 0].numpy()


print(benchmarks.exploitability(market, policy, effort=min(0.25, timesteps / 80_000)))

"""skrl's independent PPO, with separate networks for each trader."""

import sys

import torch
from skrl.envs.wrappers.torch import wrap_env
from skrl.memories.torch import RandomMemory
from skrl.models.torch import DeterministicMixin, GaussianMixin, Model
from skrl.multi_agents.torch.ippo import IPPO
from skrl.trainers.torch import SequentialTrainer
from skrl.utils import set_seed

import benchmarks
import trading_env


def network():
    layers = torch.nn.Sequential(torch.nn.Linear(5, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1))
    for parameter in layers[-1].parameters():
        torch.nn.init.zeros_(parameter)
    return layers


class Actor(GaussianMixin, Model):
    def __init__(self, **spaces):
        Model.__init__(self, **spaces)
        GaussianMixin.__init__(self)
        self.net, self.log_std = network(), torch.nn.Parameter(torch.full((1,), -2.5))

    def compute(self, inputs, role=""):
        return self.net(inputs["observations"]), {"log_std": self.log_std}


class Critic(DeterministicMixin, Model):
    def __init__(self, **spaces):
        Model.__init__(self, **spaces)
        DeterministicMixin.__init__(self)
        self.net = network()

    def compute(self, inputs, role=""):
        return self.net(inputs["observations"]), {}


timesteps = int(sys.argv[1]) if sys.argv[1:] else 20_000
set_seed(0)
market = trading_env.parallel_env("fast-reversion", n_agents=2, normalize=True)
env = wrap_env(market, wrapper="pettingzoo", verbose=False)
agents = market.possible_agents
spaces = {
    "observation_space": market.observation_space("trader_0"),
    "action_space": market.action_space("trader_0"),
    "device": "cpu",
}
models = {agent: {"policy": Actor(**spaces), "value": Critic(**spaces)} for agent in agents}
config = {"rollouts": 250, "discount_factor": 1.0}
config["experiment"] = {"write_interval": 0, "checkpoint_interval": 0}
# skrl reads an empty dict as "a value for no agent", so these need an entry for each.
for name in (
    "learning_rate_scheduler",
    "observation_preprocessor",
    "state_preprocessor",
    "value_preprocessor",
):
    config[f"{name}_kwargs"] = {agent: {} for agent in agents}
ippo = IPPO(
    possible_agents=agents,
    models=models,
    memories={agent: RandomMemory(memory_size=250, device="cpu") for agent in agents},
    observation_spaces=env.observation_spaces,
    state_spaces=env.state_spaces,
    action_spaces=env.action_spaces,
    device="cpu",
    cfg=config,
)
options = {"timesteps": timesteps, "headless": True, "disable_progressbar": True}
options["close_environment_at_exit"] = False
SequentialTrainer(env=env, agents=ippo, cfg=options).train()

policies = {
    agent: lambda seen, net=models[agent]["policy"].net: net(torch.tensor(seen)).detach().numpy()
    for agent in agents
}
print(benchmarks.exploitability(market, policies, effort=min(1, timesteps / 20_000)))

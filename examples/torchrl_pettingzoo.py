"""TorchRL's own PettingZooWrapper, with independent PPO on one shared network."""

import sys

import torch
from tensordict.nn import AddStateIndependentNormalScale, TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import PettingZooWrapper
from torchrl.modules import MLP, IndependentNormal, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss, ValueEstimators

import benchmarks
import trading_env

timesteps = int(sys.argv[1]) if sys.argv[1:] else 30_000
torch.manual_seed(0)
market = trading_env.parallel_env("fast-reversion", normalize=True)
env = PettingZooWrapper(market, categorical_actions=False, seed=0)

# TorchRL groups the agents by the first part of their names.
seen, action, value = ("trader", "observation"), ("trader", "action"), ("trader", "value")
moments = [("trader", "loc"), ("trader", "scale")]
mean = MLP(5, 1, num_cells=[32, 32])
for parameter in mean[-1].parameters():
    torch.nn.init.zeros_(parameter)
network = torch.nn.Sequential(mean, AddStateIndependentNormalScale(1, init_value=-2.5))
actor = ProbabilisticActor(
    TensorDictModule(network, [seen], moments),
    in_keys=moments,
    out_keys=[action],
    distribution_class=IndependentNormal,
    return_log_prob=True,
)
critic = TensorDictModule(MLP(5, 1, num_cells=[32, 32]), [seen], [value])
loss = ClipPPOLoss(actor, critic, entropy_bonus=False)
outcome = {name: ("trader", name) for name in ("reward", "done", "terminated")}
loss.set_keys(action=action, value=value, **outcome)
loss.make_value_estimator(ValueEstimators.GAE, gamma=1.0, lmbda=0.8)
optimizer = torch.optim.Adam(loss.parameters(), 1e-3)

collector = Collector(env, actor, frames_per_batch=500, total_frames=timesteps)
for batch in collector:
    with torch.no_grad():
        loss.value_estimator(
            batch,
            params=loss.critic_network_params,
            target_params=loss.target_critic_network_params,
        )
    for _ in range(10):
        terms = loss(batch)
        (terms["loss_objective"] + terms["loss_critic"]).backward()
        optimizer.step()
        optimizer.zero_grad()
collector.shutdown()


def policy(observations):
    return mean(torch.as_tensor(observations)).detach().numpy()


print(benchmarks.exploitability(market, policy, effort=min(1, timesteps / 30_000)))

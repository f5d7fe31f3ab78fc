"""MAPPO and MADDPG from TorchRL's losses: a shared actor, and a critic that sees every trader."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from baselines.common.dense_policy import layers_of
from baselines.common.failures import reporting_divergence
from baselines.common.policy_set import PolicySet, Report
from baselines.self_play.run import SelfPlay
from baselines.self_play.settings import OffPolicySettings, OnPolicySettings, SelfPlaySettings
from trading_env import ParallelGame

try:
    from tensordict.nn import (
        AddStateIndependentNormalScale,
        InteractionType,
        TensorDictModule,
        TensorDictSequential,
    )
    from torchrl.data import LazyTensorStorage, ReplayBuffer
    from torchrl.modules import MLP, IndependentNormal, ProbabilisticActor
    from torchrl.objectives import ClipPPOLoss, DDPGLoss, SoftUpdate, ValueEstimators

    from baselines.bridges.torchrl import MarketTorchEnv
except ImportError as error:
    raise ImportError(
        f"mappo and maddpg need TorchRL ({error}). In a clone of nash-trading, run: "
        'pip install ".[torchrl]"   (the extra is nash-trading[torchrl])'
    ) from error

OBSERVATION, ACTION = ("agents", "observation"), ("agents", "action")
_CRITIC_ALONE = 0.15  # of a MADDPG run
_ACTOR_RATE = 0.2  # of MADDPG's learning rate
_SATURATED = 2.0  # of MADDPG's actor, before the tanh
_KEYS = {name: ("agents", name) for name in ("reward", "done", "terminated")}


def _network(inputs: int, outputs: int, settings: SelfPlaySettings) -> nn.Module:
    network = MLP(inputs, outputs, num_cells=list(settings.layers), activation_class=nn.SiLU)
    # Traders who start out all leaning one way push the price along, and learn to go on doing so.
    for parameter in network[-1].parameters():
        nn.init.zeros_(parameter)
    return network


class _CentralCritic(nn.Module):
    """Reads a trader's own inputs beside the scaled sum of its rivals'.

    TorchRL's centralised `MultiAgentMLP` gives all who share it one value, which suits teams but
    not rivals. Rivals' actions carry no gradient, so each trader improves its own return alone.
    """

    def __init__(self, inputs: int, settings: SelfPlaySettings) -> None:
        super().__init__()
        self.network = _network(2 * inputs, 1, settings)
        self._sees_rivals = settings.central_critic is not False

    def forward(self, *inputs: torch.Tensor) -> torch.Tensor:
        own = torch.cat(inputs, -1)
        rivals = (own.sum(-2, keepdim=True) - own).detach() / max(1, own.shape[-2] - 1)
        return self.network(torch.cat([own, rivals * self._sees_rivals], -1))


def _episodes(
    run: SelfPlay,
    env: MarketTorchEnv,
    actor: Any,
    optimizer: torch.optim.Optimizer,
    settings: SelfPlaySettings,
) -> Iterator[tuple[Any, float]]:
    """Batches of whole episodes, each with the share of the run that it completes."""
    env.set_seed(run.seed)
    for index in range(run.rollouts):
        with torch.no_grad():
            in_turn = range(run.steps // run.episode_length)
            episodes: Any = [env.rollout(run.episode_length, actor) for _ in in_turn]
        data: Any = torch.cat(episodes)
        shape = data["next", "agents", "reward"].shape
        for flag in ("done", "terminated"):
            data["next", "agents", flag] = data["next", flag].unsqueeze(-1).expand(shape)
        for group in optimizer.param_groups:
            group["lr"] = settings.learning_rate * group.get("share", 1) * run.rate_share(index)
        yield data, (index + 1) / run.rollouts


def mappo(
    env: ParallelGame, seed: int, budget: int | None, report: Report | None = None, **settings: Any
) -> PolicySet:
    """Keyword arguments are `OnPolicySettings`; the budget defaults to 200,000."""
    s = OnPolicySettings.checked(settings)
    run = SelfPlay(env, seed, budget, 200_000, s)
    markets = MarketTorchEnv(run.market, run.n_markets)
    with run.training():
        width, actions = run.market.observation_size, run.market.action_size
        mean = _network(width, actions, s)
        spread = AddStateIndependentNormalScale(
            actions, init_value=torch.tensor(s.noise).log().item()
        )
        moments: Any = [("agents", "loc"), ("agents", "scale")]
        actor = ProbabilisticActor(
            TensorDictModule(nn.Sequential(mean, spread), [OBSERVATION], moments),
            in_keys=moments,
            out_keys=[ACTION],
            distribution_class=IndependentNormal,
            default_interaction_type=InteractionType.RANDOM,  # or rollouts would not explore
            return_log_prob=True,
        )
        critic = TensorDictModule(_CentralCritic(width, s), [OBSERVATION], [("agents", "value")])
        loss = ClipPPOLoss(actor, critic, entropy_bonus=False, functional=False)
        loss.set_keys(action=ACTION, value=("agents", "value"), **_KEYS)
        loss.make_value_estimator(ValueEstimators.GAE, gamma=run.discount, lmbda=s.gae_lambda)
        optimizer = torch.optim.Adam(loss.parameters(), fused=True)
        size = max(1, s.batch_size // run.n_agents)

        def policies() -> PolicySet:
            return run.policies(layers_of([mean]), "Clip")

        with reporting_divergence("MAPPO", [loss]):
            for data, share in _episodes(run, markets, actor, optimizer, s):
                with torch.no_grad():
                    data = loss.value_estimator(data).exclude("next").reshape(-1)
                for _ in range(s.epochs):
                    for rows in torch.randperm(len(data)).split(size):
                        terms = loss(data[rows])
                        (terms["loss_objective"] + terms["loss_critic"]).backward()
                        nn.utils.clip_grad_norm_(loss.parameters(), 1.0)
                        optimizer.step()
                        optimizer.zero_grad()
                if report:
                    report(policies, share)
            return run.checked(policies(), markets.game)


def maddpg(
    env: ParallelGame, seed: int, budget: int | None, report: Report | None = None, **settings: Any
) -> PolicySet:
    """Keyword arguments are `OffPolicySettings`; the budget defaults to 100,000."""
    s = OffPolicySettings.checked(settings)
    run = SelfPlay(env, seed, budget, 100_000, s)
    markets = MarketTorchEnv(run.market, run.n_markets)
    with run.training():
        width, actions = run.market.observation_size, run.market.action_size
        network = _network(width, actions, s)
        actor = TensorDictModule(nn.Sequential(network, nn.Tanh()), [OBSERVATION], [ACTION])
        value = ("agents", "action_value")
        critic = TensorDictModule(
            _CentralCritic(width + actions, s), [OBSERVATION, ACTION], [value]
        )
        loss = DDPGLoss(actor, critic, delay_value=True)
        loss.set_keys(state_action_value=value, **_KEYS)
        loss.make_value_estimator(ValueEstimators.TD0, gamma=run.discount)
        targets = SoftUpdate(loss, tau=s.tau)
        optimizer = torch.optim.Adam(
            [
                {"params": loss.value_network_params.parameters()},
                {"params": loss.actor_network_params.parameters(), "share": _ACTOR_RATE},
            ],
            fused=True,
        )
        rollout = run.steps * run.n_markets
        replay = ReplayBuffer(
            storage=LazyTensorStorage(
                max(rollout, min(run.rollouts * rollout // 4 + 1000, 200_000))
            ),
            batch_size=max(1, s.batch_size // run.n_agents),
        )

        def noisy(action: torch.Tensor) -> torch.Tensor:
            return (action + s.noise * torch.randn_like(action)).clamp(-1, 1)

        explore = TensorDictSequential(actor, TensorDictModule(noisy, [ACTION], [ACTION]))

        def policies() -> PolicySet:
            return run.policies(layers_of([network]), "Tanh")

        with reporting_divergence("MADDPG", [loss]):
            for data, share in _episodes(run, markets, explore, optimizer, s):
                replay.extend(data.select("agents", ("next", "agents")).reshape(-1))
                for _ in range(max(1, data.numel() // s.timesteps_per_update)):
                    batch = replay.sample()
                    terms = loss(batch)
                    # Past the bend of tanh an actor gets no gradient, and would never come back.
                    stuck = (network(batch[OBSERVATION]).abs() - _SATURATED).relu().square().mean()
                    acting = terms["loss_actor"] + stuck
                    # The actor waits, as the critic's first guesses can send all traders one way.
                    (terms["loss_value"] + (share > _CRITIC_ALONE) * acting).backward()
                    optimizer.step()
                    optimizer.zero_grad()
                    targets.step()
                if report:
                    report(policies, share)
            return run.checked(policies(), markets.game)

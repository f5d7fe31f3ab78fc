"""A network that imitates a black-box policy, so that a run can store it without a pickle."""

from __future__ import annotations

import math

import numpy as np
import torch

from baselines.common.dense_policy import DensePolicy
from baselines.common.policy_set import PolicySet
from benchmarks.scoring.simulation import Draws, decide, lineup, play
from nash_agents.common.networks import MLP, Dense
from nash_agents.common.runtime import one_thread
from nash_agents.common.soap import Soap
from trading_env import Policies, TradingEnv
from trading_env.policies.checks import sharing

_STEPS, _BATCH, _SAMPLES = 2000, 512, 50_000


def fit_imitation(env: TradingEnv, policies: Policies, effort: float) -> PolicySet:
    """Imitate each distinct policy on the states that it visits, and on states around them."""
    p, table, rng = env.parameters, lineup(env, policies), np.random.default_rng(0)
    draws = Draws.sample(p, max(8, _SAMPLES // (p.n_agents * p.n_steps)), rng)
    seen = np.concatenate([step.observations for step in play(p, table, draws)], axis=1)
    # Cross-play and heatmaps ask about states that self-play never reaches.
    shifts = (
        env.units.scale * rng.standard_normal(seen.shape) * 2 * rng.random((*seen.shape[:2], 1))
    )
    shifts[..., 0] = 0
    seen = np.concatenate([seen, (seen + shifts).astype(np.float32)], axis=1)
    rates = decide(table, seen).clip(-p.max_rate, p.max_rate)
    groups, steps = sharing(table), math.ceil(_STEPS * min(1, effort))
    with one_thread():
        fitted = [
            _fit(np.concatenate(seen[g]), rates[g].ravel(), p.max_rate, steps, rng) for g in groups
        ]
    return PolicySet([[env.possible_agents[index] for index in group] for group in groups], fitted)


def _fit(
    seen: np.ndarray, rates: np.ndarray, limit: float, steps: int, rng: np.random.Generator
) -> DensePolicy:
    center, scale = seen.mean(0), np.where(seen.std(0) > 0, seen.std(0), 1).astype(np.float32)
    size = float(np.sqrt(np.mean(rates**2))) or 1.0
    inputs, targets = torch.tensor((seen - center) / scale), torch.tensor(rates / size).float()
    network = MLP(len(center), (48, 48), 1, torch.Generator().manual_seed(0))
    optimizer = Soap([network])
    for step in range(steps):
        rows = torch.as_tensor(rng.integers(len(inputs), size=_BATCH))
        (network(inputs[rows])[:, 0] - targets[rows]).square().mean().backward()
        optimizer.step(0.01 * min(1, (step + 1) / 20) * (1 - step / steps))
    dense = [layer for layer in network.modules() if isinstance(layer, Dense)]
    layers = [(layer.weight.detach().numpy(), layer.bias.detach().numpy()) for layer in dense]
    layers[-1] = layers[-1][0] * (size / limit), layers[-1][1] * (size / limit)
    return DensePolicy(center, scale, layers, "SiLU", "Clip", limit)

"""Descent on exploitability, from paired episodes.

Where players infer each other's state from play, the Nash-Bellman equation may have no stable
solution: each wants to mislead the others, and learning cycles. This stage makes the gain from
deviating small directly. A deviator learns to raise its gain over the policy, and the policy learns
to lower it, both by playing better and by giving a rival less to exploit.

The slopes come from rewards alone. Each episode is played four times from one seed: with and
without the deviator, and with small nudges to the actions added and subtracted. The env's luck
cancels in the differences, and what is left shrinks as the deviator runs out of things to do.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from nash_agents.common.networks import MLP
from nash_agents.common.soap import Soap
from nash_agents.model.q_function import AgentNetworks, QFunction
from nash_agents.model.time_varying import TimeFeature, TimeVaryingNetwork

PLAYS = 4  # of each episode
_NUDGE = 0.1  # in action scales
_DEVIATOR_LAYERS = (48, 48)
# The deviators must keep up: a policy that outruns them only learns to fool them.
_NETWORK_RATE, _RULE_RATE, _DEVIATOR_RATE = 0.0008, 0.0025, 0.013
_WARM_UP, _POLICY_WARM_UP = 20, 100  # steps
# Times the mean. A kink in the rewards gives rare, huge differences, but so do rare, real exploits.
_LARGEST_SLOPE = 6.0

Act = Callable[[torch.Tensor], torch.Tensor]
Play = Callable[[Act], tuple[torch.Tensor, torch.Tensor]]
"""Plays the same episodes at every call. It returns observations `[steps, copies, players,
features]` and returns `[copies, players]`. Everything here is in scaled units."""


class _Pair(NamedTuple):
    """Two plays of the same episodes, with the nudges added and subtracted."""

    observations: torch.Tensor
    returns: torch.Tensor  # [copies], of the player who may deviate, times the players like it
    slopes: torch.Tensor  # of those returns, along the nudges


class Measurement(NamedTuple):
    """What one step learns from."""

    honest: _Pair
    deviant: _Pair
    weights: torch.Tensor  # turn a slope along the nudges into a slope for each action
    blocks: list[slice]  # of copies, one for each set of networks


class Refinement(nn.Module):
    """For each set of networks, a policy that starts as μ, and a deviator's correction to it."""

    def __init__(self, q: QFunction, time_features: Sequence[TimeFeature], seed: int) -> None:
        super().__init__()
        self._networks, self._action_size, self.time_features = (
            q.networks,
            q.game.action_size,
            list(time_features),
        )
        policies, deviators = [], []
        generator = torch.Generator().manual_seed(seed)
        for nets, time in zip(q.networks, time_features, strict=True):
            inputs, outputs = nets.observation_size, nets.action_size
            correction = MLP(inputs, _DEVIATOR_LAYERS, outputs, generator, skip=True)
            policies.append(TimeVaryingNetwork(copy.deepcopy(nets.policy), time, inputs, outputs))
            deviators.append(TimeVaryingNetwork(correction, time, inputs, outputs))
        self.policies, self.deviators = nn.ModuleList(policies), nn.ModuleList(deviators)
        self._parts = list(zip(q.networks, policies, deviators, strict=True))
        self.to(q.networks[0].low.device)
        self._optimizers = (
            Soap(policy.smooth for policy in policies),
            Soap(policy.rules for policy in policies),
            Soap(deviators),
        )

    @classmethod
    def start(cls, q: QFunction, play: Play, seed: int) -> Refinement:
        """Play once, to find the time feature of each set of networks."""
        with torch.no_grad():
            seen = play(q.act)[0].cpu().numpy()
        time_features = [
            TimeFeature.find(seen[:, :, nets.span, : nets.observation_size]) for nets in q.networks
        ]
        return cls(q, time_features, seed)

    def tensors(self) -> list[torch.Tensor]:
        """The optimisers' state."""
        return [tensor for each in self._optimizers for tensor in each.tensors()]

    def measure(self, play: Play, shape: tuple[int, int], rng: np.random.Generator) -> Measurement:
        """Make the four plays of a step, on episodes of `shape` `(steps, copies)`."""
        # Each set of networks has a block of copies, in which its first player may deviate.
        ends = np.linspace(0, shape[1], len(self._networks) + 1).astype(int)
        blocks = [slice(*pair) for pair in pairwise(ends.tolist())]
        nudges, weights = self._directions(blocks, shape, rng)
        with torch.no_grad():
            honest, deviant = (self._play_pair(play, nudges, blocks, x) for x in (False, True))
        return Measurement(honest, deviant, weights, blocks)

    def step(self, measured: Measurement, done: int, total: int) -> float:
        """Make step `done + 1` of `total`. Returns the deviators' gain, as a mean over players."""
        honest, deviant, weights, blocks = measured
        differences = (deviant.slopes - honest.slopes).abs()
        for block in blocks:
            for part in _halves(block):
                limit = _LARGEST_SLOPE * differences[part].mean() + 1e-20
                weights[:, part] *= (limit / differences[part].clamp(limit))[:, None, None]
        self._objective(honest, deviant, weights, blocks).backward()

        left = min(1, (done + 1) / _WARM_UP) * (1 - done / total)
        slow = left * min(1, done / _POLICY_WARM_UP)
        rates = _NETWORK_RATE * slow, _RULE_RATE * slow, _DEVIATOR_RATE * left**0.5
        for optimizer, rate in zip(self._optimizers, rates, strict=True):
            optimizer.step(rate)
        return (deviant.returns - honest.returns).mean().item()

    def _objective(
        self, honest: _Pair, deviant: _Pair, weights: torch.Tensor, blocks: list[slice]
    ) -> torch.Tensor:
        """A loss whose descent lowers the gain in the policies, and raises it in the deviators."""
        objective = torch.zeros((), device=weights.device)
        for sign, (observations, _, slopes) in ((-1, honest), (1, deviant)):
            pulls = (sign * weights * slopes[:, None, None]).flatten(0, 1)
            for nets, policy, _ in self._parts:
                pull = nets.rows(pulls, nets.action_size)
                nudged = pull.any(1)  # half of the rows, so leaving the rest out saves time
                seen = nets.rows(observations.flatten(0, 1), nets.observation_size)[nudged]
                objective = objective + _pulled(policy.forward(seen), pull[nudged], nets)
        for (nets, policy, deviator), block in zip(self._parts, blocks, strict=True):
            own = (slice(None), _halves(block)[0], nets.span.start)
            seen = deviant.observations[own][..., : nets.observation_size].flatten(0, 1)
            slopes = weights[own][..., : nets.action_size] * deviant.slopes[own[1], None]
            with torch.no_grad():
                base = policy.forward(seen).clamp(nets.low, nets.high)
            wanted = base + deviator.forward(seen)
            objective = objective + _pulled(wanted, -slopes.flatten(0, 1), nets)
        return objective

    def _directions(
        self, blocks: list[slice], shape: tuple[int, int], rng: np.random.Generator
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The nudges, and the weights that turn a slope along them into a slope for each action.

        Half of a block nudges the deviator, and half its rivals, whose large effect would drown
        its own. Like rivals share one nudge since, as in ψ, their sum is what counts.
        """
        players = self._networks[-1].span.stop
        signs = np.zeros((*shape, players, self._action_size), np.float32)
        for nets in self._networks:
            drawn = rng.integers(2, size=(*shape, 1, nets.action_size))
            signs[:, :, nets.span, : nets.action_size] = 2 * drawn - 1
        nudges = _NUDGE * signs
        for nets, block in zip(self._networks, blocks, strict=True):
            own, rest = _halves(block)
            deviating = np.arange(players) == nets.span.start
            signs[:, own, ~deviating] = signs[:, rest, deviating] = 0
            for other in self._networks:
                rivals = other.span.stop - other.span.start - (other is nets)
                nudges[:, rest, other.span] /= max(1, rivals)
        device = self._networks[0].low.device
        return torch.tensor(nudges * abs(signs), device=device), torch.tensor(signs, device=device)

    def _act(
        self, observations: torch.Tensor, blocks: list[slice], deviating: bool
    ) -> torch.Tensor:
        copies, players, _ = observations.shape
        actions = observations.new_zeros(copies, players, self._action_size)
        for (nets, policy, deviator), block in zip(self._parts, blocks, strict=True):
            wanted = policy.at_one_step(nets.rows(observations, nets.observation_size))
            # Clipped first, or a policy could hide from its deviator beyond the bounds.
            wanted = wanted.clamp_(nets.low, nets.high).view(copies, -1, nets.action_size)
            if deviating:
                seen = observations[block, nets.span.start, : nets.observation_size]
                wanted[block, 0].add_(deviator.at_one_step(seen)).clamp_(nets.low, nets.high)
            actions[:, nets.span, : nets.action_size] = wanted
        return actions

    def _play_pair(
        self, play: Play, nudges: torch.Tensor, blocks: list[slice], deviating: bool
    ) -> _Pair:
        def nudged(sign: int) -> tuple[torch.Tensor, torch.Tensor]:
            upcoming = iter(sign * nudges)
            observations, returns = play(
                lambda seen: self._act(seen, blocks, deviating) + next(upcoming, 0)
            )
            share = len(self._networks) / returns.shape[1]
            weighted = [
                share * (nets.span.stop - nets.span.start) * returns[block, nets.span.start]
                for nets, block in zip(self._networks, blocks, strict=True)
            ]
            return observations, torch.cat(weighted)

        (seen_above, above), (seen_below, below) = nudged(1), nudged(-1)
        slopes = (above - below) / (2 * _NUDGE)
        return _Pair((seen_above + seen_below) / 2, (above + below) / 2, slopes)


def _pulled(wanted: torch.Tensor, slopes: torch.Tensor, nets: AgentNetworks) -> torch.Tensor:
    """A loss with these `slopes` in the actions, which also draws them back from beyond the bounds.

    The slopes were measured at the clipped actions. Without the draw, they would wind an action
    ever further out, from where it could not return in time.
    """
    outside = wanted.detach() - wanted.detach().clamp(nets.low, nets.high)
    return (wanted * (slopes + outside.tanh() * slopes.abs().mean())).sum()


def _halves(block: slice) -> tuple[slice, slice]:
    middle = (block.start + block.stop) // 2
    return slice(block.start, middle), slice(middle, block.stop)

"""The actor-critic update on the Nash-Bellman loss (section 5 of the paper)."""

from __future__ import annotations

import math

import torch
from torch import nn

from nash_agents.common.soap import Soap
from nash_agents.games.scaling import Scaling
from nash_agents.model.q_function import Evaluation, QFunction
from nash_agents.training.adamw import AdamW
from nash_agents.training.annealing import Rates
from nash_agents.training.replay import Batch


def residuals(
    q: QFunction, batch: Batch, limits: torch.Tensor | None = None
) -> tuple[torch.Tensor, Evaluation]:
    """V(x) + A(x; u) − r − γ·V(x'), as `[batch, players]`. The last term carries no gradient."""
    with torch.no_grad():
        following = q.values(batch.next_observations)
        if limits is not None:
            following = following.clamp(*limits)
        target = torch.addcmul(batch.rewards, batch.discounts, following)
    evaluation = q.forward(batch.observations, batch.actions)
    return evaluation.value + evaluation.advantage - target, evaluation


class Updater:
    """The optimisers of a `QFunction`."""

    def __init__(self, q: QFunction) -> None:
        self._q, s = q, q.settings

        def optimizer(modules: list[nn.Module]) -> Soap | AdamW:
            return Soap(modules) if s.optimizer == "soap" else AdamW(modules, s.weight_decay)

        values: list[nn.Module] = [nets.value for nets in q.networks]
        advantages: list[nn.Module] = [q.encoders, *(nets.advantage for nets in q.networks)]
        parts = [values, advantages] if s.alternate else [values + advantages]
        self._critics = [optimizer(modules) for modules in parts]
        self._actor = optimizer([nets.policy for nets in q.networks])
        self.parameters = [p for each in (*self._critics, self._actor) for p in each.parameters]
        self._rewards = self.parameters[0].new_zeros(2, len(q.game.agents))  # lowest and highest

    def tensors(self) -> list[torch.Tensor]:
        optimizers = *self._critics, self._actor
        states = (tensor for each in optimizers for tensor in each.tensors())
        return [self._rewards, *states]

    def _value_limits(self, batch: Batch, scaling: Scaling) -> torch.Tensor | None:
        """With discounting, the rewards seen so far bound V; that stops it feeding on itself."""
        if scaling.discount.max() == 1:
            return None
        lowest, highest = self._rewards
        lowest.copy_(lowest.minimum(batch.rewards.amin(0)))
        highest.copy_(highest.maximum(batch.rewards.amax(0)))
        return self._rewards / self._rewards.new_tensor(1 - scaling.discount)

    def step(self, batch: Batch, rates: Rates, scaling: Scaling) -> float:
        """Update on a batch with scaled observations, and return its loss beforehand."""
        losses, limits = [], self._value_limits(batch, scaling)
        for critic in self._critics:
            residual, evaluation = residuals(self._q, batch, limits)
            objective = loss = residual.square().mean()
            losses.append(loss.item())
            if not math.isfinite(losses[-1]):
                return math.inf
            if critic is not self._critics[-1]:  # V's turn
                loss.backward(inputs=critic.parameters)
                critic.step(rates.critic, rates.speedup)
                continue
            if evaluation.gap is not None:
                objective = objective + (batch.weights * evaluation.gap).mean()
            if self._q.settings.psi_penalty:
                objective = objective + self._psi_penalty(evaluation, scaling)
            objective.backward(inputs=[*critic.parameters, *self._actor.parameters])
            critic.step(rates.critic, rates.speedup)
            self._actor.step(rates.policy, rates.speedup)
        return losses[0]

    def _psi_penalty(self, evaluation: Evaluation, scaling: Scaling) -> torch.Tensor | float:
        """β·‖ψ‖₁ in the game's units, divided like the loss by the squared value scale."""
        game, total = self._q.game, 0.0
        for nets, psi in zip(self._q.networks, evaluation.psis, strict=True):
            assert psi is not None
            units = [
                unit * math.sqrt(count) * scaling.value_scale[nets.span.start]
                for number, count in nets.rivals.items()
                for unit in scaling.action_scale[
                    game.slices[number].start, : game.groups[number].action_size
                ]
            ]
            share = (nets.span.stop - nets.span.start) / len(game.agents)
            total += share * (psi.abs().mean(0) / psi.new_tensor(units)).sum()
        return self._q.settings.psi_penalty * total

"""A player's quadratic advantage at the policy, fitted to the returns of nudged episodes.

Add the Nash-Bellman equation over an episode in which only this player leaves μ, by d. Every V but
the first cancels, which leaves

    return − V(x₀) = Σ γᵏ A(xₖ; dₖ) + luck,    A(x; d) = g(x)ᵀd − dᵀP d.

The same episode played without nudges returns V(x₀) and nearly the same luck. So the difference of
the two measures A alone, and no error of V reaches the policy.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import nn

from nash_agents.common.history import Recall
from nash_agents.memory.nudging import Trials
from nash_agents.memory.regression import RunningRegression

_RIDGE = 1e-4
_FARTHEST_PEAK = 10.0  # in action scales; where the advantage is flat or convex, it has none
_FULL_QUADRATIC = 16  # V has cross terms between at most this many values


class Fit(NamedTuple):
    peaks: torch.Tensor  # [steps, rows, action], from the action that μ took; noisy but unbiased
    loss: float  # the mean squared residual


class PairedAdvantage(nn.Module):
    """g, P and, for episodes that do not repeat, V. Each is a regression for each rule.

    g reads the plain play in hindsight, which takes in most of what the player could not know. It
    serves only to take the other steps' nudges out of a step's measure: its error adds noise to the
    peaks, and no bias.
    """

    def __init__(
        self, rules: int, windows: int, features: int, action: int, state: int, recent: int
    ) -> None:
        super().__init__()
        self._recent, self._action = recent, action
        hindsight = self._hindsight(torch.zeros(1, 1, features), torch.zeros(1, 1, action))
        self.slope = RunningRegression(rules, hindsight.shape[-1], action, _RIDGE)
        self.curvature = RunningRegression(rules, 0, action**2, 0.0)
        self.value = RunningRegression(windows, _quadratic(torch.zeros(1, state)).shape[1], 1, 0.01)

    def _hindsight(self, observations: torch.Tensor, actions: torch.Tensor) -> torch.Tensor:
        """Each step with all that came after it: the episode, recalled backwards."""
        recall, rows = Recall(self._recent, self._action), []
        for seen, done in zip(observations.flip(0), actions.flip(0), strict=True):
            rows.append(torch.cat([recall.row(seen), done], 1))
            recall.record(done)
        return torch.stack(rows[::-1])

    def fit(self, trials: Trials, rules: torch.Tensor, nudge: float) -> Fit:
        """Take one step of each regression. `rules` is `[steps]`; `nudge` is the spread of d."""
        d, weights, used = trials.nudges, trials.weights, trials.weights > 0
        curvature = self.curvature.coefficients[rules].unflatten(-1, (self._action, -1))[:, 0]
        if trials.plain is None:
            slopes, residuals = torch.zeros_like(d), self._beyond_value(trials)
        else:
            hindsight = self._hindsight(*trials.plain)
            slopes, residuals = self.slope.forward(hindsight, rules), trials.earned
        residuals = residuals - (weights * ((slopes - d @ curvature) * d).sum(-1)).sum(0)
        residuals = residuals - residuals.mean()

        # Nudges are independent normals, so these are unbiased for each step's errors in g and P.
        scaled = (residuals * used / weights.clamp(min=1e-30))[..., None] / nudge**2
        errors = scaled * d
        bends = (d[..., None] * d[..., None, :] / nudge**2 - torch.eye(self._action)).flatten(2)
        # One residual is shared among all of a play's nudges, and the steps must allow for that.
        samples = used.sum().item() / len(self.slope.products)
        shared = self._action * max(1, used.sum(0).max().item())
        share = min(0.05, samples / (20 * self._action * shared))
        self.curvature.correct(d[..., :0], -scaled * bends / 2, used, rules, share)
        if trials.plain is not None:
            share = min(0.15, samples / (4 * self.slope.size * shared))
            self.slope.correct(hindsight, errors, used, rules, share)
        peaks = _peaks((slopes + errors) * used[..., None], curvature, used)
        return Fit(peaks, residuals.square().mean().item())

    def _beyond_value(self, trials: Trials) -> torch.Tensor:
        """What was earned, less V where the nudges began; then V takes a step."""
        windows = torch.arange(len(self.value.products))
        used, terms = windows[:, None] == trials.window, _quadratic(trials.state)
        features = terms.expand(len(windows), *terms.shape)
        errors = (trials.earned - self.value.forward(features, windows)[..., 0]) * used
        settled = min(0.2, len(terms) / (10 * self.value.size * len(windows)))
        share = max(settled, 1 / (self.value.batches.item() + 2))
        self.value.correct(features, errors[..., None], used, windows, share)
        return errors.sum(0)


def _quadratic(state: torch.Tensor) -> torch.Tensor:
    """`[rows, terms]`: the values and their products."""
    size = state.shape[1]
    if size > _FULL_QUADRATIC:
        return torch.cat([state, state.square()], 1)
    one, other = torch.triu_indices(size, size)
    return torch.cat([state, state[:, one] * state[:, other]], 1)


def _peaks(slopes: torch.Tensor, curvature: torch.Tensor, used: torch.Tensor) -> torch.Tensor:
    """(2P)⁻¹g, with P made positive definite."""
    typical = (slopes.square().sum() / (used.sum() * slopes.shape[-1]).clamp(min=1)).sqrt()
    values, vectors = torch.linalg.eigh(2 * curvature)
    values = values.abs().clamp(min=typical / _FARTHEST_PEAK + 1e-30)
    return slopes @ vectors / values[:, None] @ vectors.mT

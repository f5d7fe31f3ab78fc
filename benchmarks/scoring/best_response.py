"""One trader's best response to fixed policies, by pathwise gradients through the market."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from benchmarks.scoring.simulation import Draws, decide, play, returns
from nash_agents.common.networks import MLP, Dense
from nash_agents.common.soap import Soap
from trading_env import MarketParameters, Policy, Units
from trading_env.market.dynamics import INVENTORY, TIME, Dynamics, State
from trading_env.policies.checks import act

_LEARNING_RATE = 0.01
_LAYERS = (48, 48)
_NUDGE = 0.01  # of a feature's spread, for finite differences
_WIDE_NUDGE = 0.5  # for random policies, whose noise would swamp a small difference
_MOST_RULES = 64
_CHECKS = 4
_EPISODES = 256


class Correction(torch.nn.Module):
    """An MLP, plus a linear rule for each step, which follows changes too abrupt for the MLP."""

    def __init__(self, p: MarketParameters, generator: torch.Generator) -> None:
        super().__init__()
        rules = min(p.n_steps, _MOST_RULES)
        self.smooth = MLP(p.observation_size, _LAYERS, 1, generator, skip=True)
        self.rules = Dense(p.observation_size, rules, 0.0, generator)
        self._rules_per_time, self._half_step = rules / p.horizon, p.dt / 2

    def forward(self, time: torch.Tensor, scaled: torch.Tensor) -> torch.Tensor:
        rule = ((time + self._half_step) * self._rules_per_time).long()
        linear = self.rules.forward(scaled).gather(1, rule[:, None])
        return (self.smooth.forward(scaled) + linear)[:, 0]


@dataclass
class CorrectedPolicy:
    """A policy plus a learned correction, which starts at zero."""

    base: Policy
    owner: str
    network: Correction
    center: torch.Tensor
    scale: torch.Tensor
    rate_scale: float
    max_rate: float

    def correction(self, observations: torch.Tensor) -> torch.Tensor:
        scaled = (observations - self.center) / self.scale
        return self.rate_scale * self.network(observations[:, TIME].detach(), scaled)

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            correction = self.correction(torch.tensor(observations, dtype=torch.float32)).numpy()
        rates = act(self.base, observations, self.owner).clip(-self.max_rate, self.max_rate)
        return (rates + correction)[:, None]


def replaced(policies: Sequence[Policy], trader: int, policy: Policy) -> list[Policy]:
    return [*policies[:trader], policy, *policies[trader + 1 :]]


class _Search:
    def __init__(
        self, p: MarketParameters, policies: Sequence[Policy], trader: int, rng: np.random.Generator
    ) -> None:
        self.p, self.policies, self.trader = p, policies, trader
        units = Units(p)
        self.episodes = max(32, min(_EPISODES, _EPISODES * 10 // p.n_agents))
        steps = list(play(p, policies, Draws.sample(p, self.episodes, rng)))
        seen = np.concatenate([step.observations[trader] for step in steps]).astype(np.float64)
        # The floor matters where the policy never moves a feature, as when nobody trades.
        spread = np.maximum(seen.std(0), 0.3 * units.scale)
        random = not np.allclose(decide(policies, steps[0].observations), steps[0].wanted, 1e-4, 0)
        # Time is the same on every path, so it needs no slope.
        self.nudges = np.diag(spread * (_WIDE_NUDGE if random else _NUDGE)).astype(np.float32)
        self.dynamics = Dynamics(
            p, convert=torch.as_tensor, paid=trader, softness=0.05 * units.typical_rate
        )
        generator = torch.Generator().manual_seed(int(rng.integers(2**31)))
        self.deviation = CorrectedPolicy(
            policies[trader],
            f"trader_{trader}",
            Correction(p, generator),
            torch.tensor(seen.mean(0), dtype=torch.float32),
            torch.tensor(spread, dtype=torch.float32),
            units.typical_rate,
            p.max_rate,
        )

    def _linearised(self, observations: torch.Tensor) -> torch.Tensor:
        """The black boxes' rates, carrying their finite-difference slopes as gradients."""
        fixed = observations.detach()
        points = fixed.numpy().astype(np.float32)[:, :, None] + np.vstack(
            [np.zeros_like(self.nudges[:1]), self.nudges[1:]]
        )
        rates = decide(self.policies, points).clip(-self.p.max_rate, self.p.max_rate)
        # The steps as float32 rounded them, which is not quite the nudges.
        moved = np.einsum("tmff->tmf", points[:, :, 1:, 1:]) - points[:, :, 0, 1:]
        slopes = (rates[..., 1:] - rates[..., :1]) / np.where(moved > 0, moved, np.inf)
        change = (observations - fixed)[..., 1:]
        return torch.from_numpy(rates[..., 0]) + (torch.from_numpy(slopes) * change).sum(-1)

    def mean_return(self, draws: Draws) -> torch.Tensor:
        """The deviator's mean return, differentiable through the market and the rivals."""
        p, dynamics, trader = self.p, self.dynamics, self.trader
        state = State(0, *(torch.from_numpy(values) for values in draws.start[1:]))
        index = torch.eye(p.n_agents, 1, dtype=torch.float64).roll(trader, 0)
        total = torch.zeros(())
        for shock in torch.from_numpy(draws.shocks):
            time, *columns = dynamics.columns(state)
            held = columns[INVENTORY - 1]
            observations = torch.stack(
                [torch.full_like(held, time), *(x.expand_as(held) for x in columns)], -1
            )
            correction = self.deviation.correction(observations[trader].float())
            wanted = self._linearised(observations) + index * correction
            rates = wanted.clamp(-p.max_rate, p.max_rate)
            before, state = state, dynamics.advance(state, rates, shock)
            luck = dynamics.luck(before, state, rates, shock)
            total = total + dynamics.reward_parts(before, state, rates).total - luck
        return total.mean()


@torch.enable_grad()
def best_response(
    p: MarketParameters,
    policies: Sequence[Policy],
    trader: int,
    steps: int,
    rng: np.random.Generator,
    on_step: Callable[[], None],
) -> Policy:
    """The best policy found for `trader` in `steps` gradient steps; its own, if none is better.

    Candidates are compared on episodes that the gradients never saw. All is in market units.
    """
    search = _Search(p, policies, trader, rng)
    deviation, optimizer = search.deviation, Soap([search.deviation.network])
    trial = Draws.sample(p, 16 * search.episodes, rng)
    best, best_return = policies[trader], returns(p, policies, trial)[trader].mean()
    rate = _LEARNING_RATE * min(5, max(1, 200 / steps))  # a short search has to hurry
    for step in range(steps):
        (-search.mean_return(Draws.sample(p, search.episodes, rng))).backward()
        optimizer.step(rate * min(1, (step + 1) / 10) * (1 - step / steps))
        if (steps - 1 - step) % max(1, steps // _CHECKS) == 0 and step + 1 >= steps // _CHECKS:
            earned = returns(p, replaced(policies, trader, deviation), trial)[trader].mean()
            if earned > best_return:
                best = replace(deviation, network=copy.deepcopy(deviation.network))
                best_return = earned
        on_step()
    return best

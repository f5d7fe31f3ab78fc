"""Q = V + A for every player, in scaled units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from nash_agents.advantage import QuadraticForm, outer
from nash_agents.game import Game
from nash_agents.networks import MLP
from nash_agents.settings import NashDQNSettings


class Evaluation(NamedTuple):
    """Each of the first three is `[batch, players]`."""

    value: torch.Tensor
    advantage: torch.Tensor
    gap: torch.Tensor | None  # with projection, the squared distance from μ to A's peak
    psis: list[torch.Tensor | None]  # each team's ψ, if it is penalised


class Team(nn.Module):
    """The networks of the players in `seats`: a whole group, or one of its members."""

    low: torch.Tensor
    high: torch.Tensor

    def __init__(
        self,
        game: Game,
        seats: slice,
        pooled_sizes: list[int],
        settings: NashDQNSettings,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        self.seats, self.group = seats, game.group_of[seats.start]
        own = game.groups[self.group]
        self.observation_size, self.action_size = own.observation_size, own.action_size
        counts = [len(g.agents) - (n == self.group) for n, g in enumerate(game.groups)]
        self.rivals = {number: count for number, count in enumerate(counts) if count}
        self.form = QuadraticForm(
            own.action_size,
            [(count, game.groups[number].action_size) for number, count in self.rivals.items()],
        )
        everyone = own.observation_size + sum(pooled_sizes[number] for number in self.rivals)

        def network(inputs: int, layers: tuple[int, ...], outputs: int, degree: int) -> MLP:
            return MLP(inputs, layers, outputs, generator, degree * s.gated, skip=s.gated)

        s, alone = settings, own.observation_size
        outputs = self.form.n_coefficients + own.action_size * s.projection
        self.policy = network(alone, s.policy_layers, own.action_size, 1)
        self.value = network(everyone if s.value_sees_rivals else alone, s.value_layers, 1, 2)
        self.advantage = network(everyone, s.advantage_layers, outputs, 1)
        self.register_buffer("low", torch.zeros(own.action_size), False)
        self.register_buffer("high", torch.zeros(own.action_size), False)

    def rows(self, values: torch.Tensor, width: int) -> torch.Tensor:
        """The team's part of `[batch, players, padded]`, as `[batch × members, width]`."""
        return values[:, self.seats, :width].reshape(-1, width)


class QFunction(nn.Module):
    """μ reads a player's own observation. V, P and ψ may also read its rivals', through Deep Sets.

    Observations are `[batch, players, features]` and actions `[batch, players, action]`.
    """

    def __init__(self, game: Game, settings: NashDQNSettings, generator: torch.Generator) -> None:
        super().__init__()
        self.game, self.settings = game, settings
        # A group of one has nothing to pool, so its observation passes as it is.
        self.encoders = nn.ModuleList(
            MLP(g.observation_size, settings.pool_layers if len(g.agents) > 1 else (), None,
                generator, skip=settings.gated)
            for g in game.groups
        )  # fmt: skip
        sizes = [encoder.width for encoder in self.encoders if isinstance(encoder, MLP)]
        alone = [slice(seat, seat + 1) for seat in range(len(game.agents))]
        self.teams = [
            Team(game, seats, sizes, settings, generator)
            for seats in (game.seats if settings.share_networks else alone)
        ]
        self.team_modules = nn.ModuleList(self.teams)

    def team_of(self, seat: int) -> Team:
        return next(team for team in self.teams if seat < team.seats.stop)

    def set_bounds(self, low: np.ndarray, high: np.ndarray) -> None:
        """Set the scaled action bounds, each `[players, action]`."""
        for team in self.teams:
            for buffer, bound in ((team.low, low), (team.high, high)):
                buffer.copy_(torch.tensor(bound[team.seats.start, : team.action_size]))

    def act(self, observations: torch.Tensor) -> torch.Tensor:
        """μ before clipping."""
        actions = observations.new_zeros(*observations.shape[:2], self.game.action_size)
        for team in self.teams:
            peak = team.policy.forward(team.rows(observations, team.observation_size))
            actions[:, team.seats, : team.action_size] = peak.view(len(actions), -1, peak.shape[1])
        return actions

    def values(self, observations: torch.Tensor) -> torch.Tensor:
        """V, as `[batch, players]`."""
        views = self._views(observations, self.settings.value_sees_rivals)
        return self._values(views, len(observations))

    def forward(self, observations: torch.Tensor, actions: torch.Tensor) -> Evaluation:
        s, batch = self.settings, len(observations)
        views = self._views(observations, pool=True)
        unclipped = [
            team.policy.forward(own) for team, (own, _) in zip(self.teams, views, strict=True)
        ]
        mus, deviations = [], []
        by_group: list[list[torch.Tensor]] = [[] for _ in self.game.groups]
        for team, wanted in zip(self.teams, unclipped, strict=True):
            mus.append((wanted.detach() if s.projection else wanted).clamp(team.low, team.high))
            deviations.append(team.rows(actions, team.action_size) - mus[-1])
            # Left attached, ψ would pull μ towards what suits a player's rivals.
            seen = deviations[-1].detach() if s.detach_rivals else deviations[-1]
            by_group[team.group].append(seen.view(batch, -1, team.action_size))
        firsts = [_join(parts, 1) for parts in by_group]
        sums = self._over_rivals(firsts, 0.5)
        squares = self._over_rivals([outer(d, d) for d in firsts], 1.0, least=2)
        advantages, psis, gaps = [], [], []
        for index, (team, (_, everyone)) in enumerate(zip(self.teams, views, strict=True)):
            coefficients, peak = team.advantage.forward(everyone), unclipped[index]
            if s.projection:
                sizes = [team.form.n_coefficients, team.action_size]
                coefficients, peak = coefficients.split(sizes, 1)
                # Where Q is nearly flat its peak lies far out, and would swamp the regression.
                width = team.high - team.low
                aim = peak.detach().clamp(team.low - width / 4, team.high + width / 4)
                gaps.append((unclipped[index] - aim).square().sum(1).view(batch, -1))
            advantage = team.form.forward(
                coefficients, deviations[index], peak - mus[index], sums[index], squares[index]
            )
            advantages.append(advantage.view(batch, -1))
            psis.append(team.form.psi(coefficients) if s.psi_penalty else None)
        gap = _join(gaps, 1) if gaps else None
        return Evaluation(self._values(views, batch), _join(advantages, 1), gap, psis)

    def _values(self, views: list[tuple[torch.Tensor, torch.Tensor]], batch: int) -> torch.Tensor:
        values = [
            team.value.forward(everyone if self.settings.value_sees_rivals else own).view(batch, -1)
            for team, (own, everyone) in zip(self.teams, views, strict=True)
        ]
        return _join(values, 1)

    def _views(
        self, observations: torch.Tensor, pool: bool
    ) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """For each team, its own observations, and those followed by its rivals' pooled ones."""
        owns = [team.rows(observations, team.observation_size) for team in self.teams]
        if not pool:
            return [(own, own) for own in owns]
        encoded = []
        game = self.game
        for encoder, group, seats in zip(self.encoders, game.groups, game.seats, strict=True):
            seen = observations[:, seats, : group.observation_size]
            encoded.append(encoder.forward(seen.flatten(0, 1)).view(*seen.shape[:2], -1))
        pooled = self._over_rivals(encoded, 1.0)
        return [(own, _join([own, *rest], 1)) for own, rest in zip(owns, pooled, strict=True)]

    def _over_rivals(
        self, by_group: list[torch.Tensor], power: float, least: int = 1
    ) -> list[list[torch.Tensor]]:
        """For each team and group of at least `least` rivals, Σ over them / their count^power.

        `by_group` holds `[batch, members, width]`. A player's own term is taken out of its
        group's total, which keeps the cost linear in the number of players.
        """
        totals = [x.sum(1, keepdim=True) if x.shape[1] > 1 else x for x in by_group]
        result = []
        for team in self.teams:
            members, sums = team.seats.stop - team.seats.start, []
            for number, count in team.rivals.items():
                if count < least:
                    continue
                total = totals[number]
                if number == team.group:
                    own = by_group[number]
                    if members < own.shape[1]:
                        own = own.narrow(1, team.seats.start - self.game.seats[number].start, 1)
                    total = total - own
                elif members > 1:
                    total = total.expand(-1, members, -1)
                sums.append((total / count**power if count > 1 else total).flatten(0, 1))
            result.append(sums)
        return result


def _join(parts: list[torch.Tensor], axis: int) -> torch.Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)

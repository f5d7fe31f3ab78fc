"""The slope of a deviator's return, from rewards alone: nudge its actions, and play."""

from __future__ import annotations

import numpy as np
import torch

from benchmarks.scoring.arena import Arena, Table, draw_seed
from benchmarks.scoring.deviator import CorrectedPolicy, Nudged, own_part
from benchmarks.scoring.lineup import replaced
from nash_agents.common.history import HistoryNetwork, Whitening
from nash_agents.common.soap import Soap
from nash_agents.games.paired import Episodes

MOST_DIRECTIONS = 10
# In action scales. Wide nudges see past flat stretches and kinks, and narrow ones are precise.
_WIDEST, _NARROWEST = 0.4, 0.04
_UNPAIRED_NOISE, _TRACE_DECAY, _CRITIC_RATE, _CRITIC_UPDATES = 0.7, 0.8, 0.01, 3


def directions(arena: Arena, index: int) -> int:
    """The nudged plays of each episode: one for each step and action, or for several together."""
    return min(MOST_DIRECTIONS, arena.steps * arena.players[index].action_size)


def _ascend(deviator: CorrectedPolicy, own: Episodes, slopes: np.ndarray) -> None:
    """Leave the gradient that follows `slopes`, `[steps, episodes, action]`, in the network."""
    outputs = deviator.network.over_episodes(deviator.inputs(own))
    wanted, player = deviator.wanted(own, outputs), deviator.player
    # Slopes are measured at the clipped action, and would wind it ever further past a bound.
    outside = (wanted - wanted.clip(player.low, player.high)) / deviator.scale
    pull = (np.tanh(outside) * abs(slopes).mean() - slopes) * own.present[..., None]
    (outputs * torch.tensor(pull / outputs.shape[1])).sum().backward()


def _from_each_step_on(rewards: np.ndarray, decay: float = 1.0) -> np.ndarray:
    totals = rewards.copy()
    for step in reversed(range(len(totals) - 1)):
        totals[step] += decay * totals[step + 1]
    return totals


class PairedGradient:
    """Plays each episode once as it is, and again from the same seed for each nudge.

    A rival that is random or made of steps would drown the nudge's effect. So in the nudged plays
    it is its smooth fit, plus what the rival itself added to that fit in the first play.

    Args:
        smooth: `table`, with such rivals replaced by their fits.
    """

    def __init__(
        self, arena: Arena, table: Table, smooth: Table, index: int, deviator: CorrectedPolicy
    ) -> None:
        self._arena, self._index, self._deviator = arena, index, deviator
        self._table = replaced(table, index, deviator)
        self._fits = {
            rival: fit
            for rival, (fit, policy) in enumerate(zip(smooth, table, strict=True))
            if rival != index and fit is not policy and isinstance(fit, CorrectedPolicy)
        }

    def backward(self, episodes: int, progress: float, rng: np.random.Generator) -> None:
        """Leave the gradient of minus the deviator's mean return in its network."""
        arena, index, deviator = self._arena, self._index, self._deviator
        steps, size, count = arena.steps, deviator.player.action_size, directions(arena, index)
        width = _NARROWEST + (_WIDEST - _NARROWEST) * (1 - progress) ** 2
        direction = np.arange(steps * size).reshape(steps, 1, 1, size) % count
        chosen = direction == np.arange(count)[:, None, None]
        signs = chosen * rng.choice([-1.0, 1.0], (steps, 1, episodes, size))
        nudges = (width * deviator.scale * signs).reshape(steps, count * episodes, size)
        own, rewards = self._play(nudges, episodes, count, draw_seed(rng))
        changes = np.zeros((max(steps, len(rewards), len(own.rewards)), count, episodes))
        changes[: len(rewards)] = rewards.reshape(-1, count, episodes)
        changes[: len(own.rewards)] -= own.rewards[:, None]
        changes = _from_each_step_on(changes)[:steps]
        changes -= changes.mean(2, keepdims=True)  # what a nudge costs whatever its sign
        slopes = np.zeros((max(steps, len(own.rewards)), episodes, size))
        slopes[:steps] = (changes[..., None] * signs).sum(1) / width
        _ascend(deviator, own, slopes[: len(own.rewards)])

    def _play(
        self, nudges: np.ndarray, episodes: int, count: int, seed: int
    ) -> tuple[Episodes, np.ndarray]:
        """The deviator's part of the first play, and its rewards in the nudged ones."""
        arena, index = self._arena, self._index
        first = arena.play(self._table, seed, episodes)
        added = {index: (self._deviator, nudges)}
        for rival, fit in self._fits.items():
            part, player = own_part(first, fit.player, rival), fit.player
            with torch.no_grad():
                mean = fit.wanted(part, fit.network.over_episodes(fit.inputs(part)))
            residuals = part.actions - mean.clip(player.low, player.high)
            added[rival] = fit, np.tile(residuals, (1, count, 1))

        def table(rows: slice) -> Table:
            return [
                Nudged(added[i][0], added[i][1][:, rows]) if i in added else policy
                for i, policy in enumerate(self._table)
            ]

        nudged = arena.play(table, seed, episodes, count)
        return own_part(first, self._deviator.player, index), nudged.rewards[..., index]


class UnpairedGradient:
    """For an env that does not repeat from a seed: wide noise, and a critic in place of a pair.

    The critic only cuts the noise of the slopes, so it may see the rivals' observations too.
    """

    def __init__(
        self, arena: Arena, table: Table, index: int, deviator: CorrectedPolicy, sample: Episodes
    ) -> None:
        self._arena, self._table, self._index, self._deviator = arena, table, index, deviator
        present = sample.present[..., index]
        whitening = Whitening.fit(self._view(sample), sample.actions[:, :, index], 0, present)
        self._critic = HistoryNetwork(whitening, 1, torch.Generator().manual_seed(0))
        self._optimizer = Soap([self._critic])
        rewards = sample.rewards[..., index]
        self._usual = rewards[present].mean() if present.any() else 0.0
        self._unit = (rewards - self._usual * present).sum(0).std() or 1.0

    def _view(self, played: Episodes) -> np.ndarray:
        seen = played.observations
        return np.concatenate([seen[:, :, self._index], seen.mean(2, np.float64)], -1)

    def backward(self, episodes: int, progress: float, rng: np.random.Generator) -> None:
        """Leave the gradient of minus the deviator's mean return in its network."""
        arena, index, deviator = self._arena, self._index, self._deviator
        steps, size = arena.steps, deviator.player.action_size
        signs = rng.choice([-1.0, 1.0], (steps, episodes, size))
        nudges = _UNPAIRED_NOISE * (1 - progress / 2) * deviator.scale * signs
        played = arena.play(
            lambda rows: replaced(self._table, index, Nudged(deviator, nudges[:, rows])),
            draw_seed(rng),
            episodes,
        )
        own = own_part(played, deviator.player, index)
        # The critic learns what is left of a return once the usual reward a step is taken out.
        usual = _from_each_step_on(self._usual * np.ones((len(own.rewards), 1))) / self._unit
        inputs = self._critic.episode_inputs(*map(torch.tensor, (self._view(played), own.actions)))
        advantages = []
        for _ in range(_CRITIC_UPDATES):
            outputs = self._critic.over_episodes(inputs)[..., 0]
            values = (outputs.detach().numpy() + usual) * own.present
            errors = own.rewards / self._unit - values
            errors[:-1] += values[1:]
            advantages.append(_from_each_step_on(errors, _TRACE_DECAY) * own.present)
            (outputs * torch.tensor(-advantages[-1])).mean().backward()
            self._optimizer.step(_CRITIC_RATE * (1 - 0.7 * progress))
        surprise = advantages[0] - advantages[0].mean(1, keepdims=True)
        slopes = np.zeros((*surprise.shape, size))
        slopes[:steps] = surprise[:steps, :, None] * signs[: len(surprise)]
        _ascend(deviator, own, slopes)

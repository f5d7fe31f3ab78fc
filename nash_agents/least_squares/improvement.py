"""One iteration's step of μ towards the advantage's peak.

Each sample says how far its action should move. That is regressed on three blocks of features:

- the present observation, with an estimate from memory of what the rivals observe;
- the rest of the memory;
- the hidden units.

The first block has few coefficients, and takes its full step. Each of the others is shrunk by as
much as the evidence for it is weak, so a game that needs neither pays nothing for having them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nash_agents.games.game import Game
from nash_agents.least_squares import tuning
from nash_agents.least_squares.critic import Slopes
from nash_agents.least_squares.episodes import Tracks, rows_of
from nash_agents.least_squares.player import Player
from nash_agents.least_squares.policy import Memory
from nash_agents.least_squares.regression import Whitener, shrunk_step, whitened, with_one
from nash_agents.least_squares.smoothing import Precision
from nash_agents.least_squares.stage_game import Reply, newton_steps, rivals_effects

_DRIFT = 0.1  # the share by which the true P11 may change in an iteration
_NEGLIGIBLE = 0.01  # in widths of noise: hidden units that add less to the action can be dropped


class Samples(NamedTuple):
    """One rule's samples, `[..., samples]`, and the first block of features on them.

    Attributes:
        recalled: the slots of the memory, with the present observation first.
        known: the first block, whitened by `whitener`.
        held: where a bound keeps an action from following its slope.
    """

    recalled: np.ndarray
    rivals: np.ndarray
    excess: np.ndarray
    whitener: Whitener
    known: np.ndarray
    held: np.ndarray

    @property
    def size(self) -> int:
        return self.known.shape[1]

    def explained(self, x: np.ndarray) -> np.ndarray:
        """The coefficients of `x` on `known`, `[len(x), len(known)]`."""
        return x @ self.known.T / self.size


class Pace(NamedTuple):
    """How far a step goes, and how much evidence stands behind it.

    Attributes:
        share: of the way to the peak.
        new: the share of the samples that no earlier iteration has seen.
        planned: the samples that the final mean will rest on, over those of this iteration.
    """

    share: float
    new: float
    planned: float


class Improvement:
    """The step of one set of like players.

    Attributes:
        gain: once the step is taken, about what going all the way would gain, noise included.
        error: what luck will leave in the mean policy, for each action, in widths of noise.
        way: how far that way is for each action, beyond noise, in widths of noise.
        size, noise: the mean squares of the whole way and of the luck in it, in the same unit.
    """

    def __init__(self, player: Player, tracks: Tracks, fits: dict[int, Slopes], pace: Pace) -> None:
        self.player, self.fits, self._pace, self.gain = player, fits, pace, 0.0
        self._width = player.noise.width[:, None]
        memory = Memory(player.timetable)
        recalled = np.array([np.concatenate(memory.recall(seen)) for seen in tracks.own[:-1]])
        self._samples: dict[int, Samples] = {}
        self._curvatures: dict[int, np.ndarray] = {}
        for rule, steps in player.critic.spans(tracks).items():
            parts = recalled, tracks.rivals, tracks.excess
            self._samples[rule] = self._sampled(
                rule, *(rows_of(x, steps, tracks.acted[steps]) for x in parts)
            )
            self._note_curvature(rule)
        self._steps: dict[int, np.ndarray] = {}
        self._variances: dict[int, np.ndarray] = {}
        self._doubts: dict[int, np.ndarray] = {}
        player.spread = np.moveaxis(tracks.plans[:-1, : len(self._width)], 1, 0)[
            :, tracks.acted
        ].std(1)

    def _sampled(
        self, rule: int, recalled: np.ndarray, rivals: np.ndarray, excess: np.ndarray
    ) -> Samples:
        player, block = self.player, recalled[: self.player.features]
        if player.infers:
            block = np.concatenate([block, whitened(player.inference.estimator[rule].T, recalled)])
        whitener = Whitener.of(block)
        known, held = whitened(whitener.matrix, block), excess != 0
        if held.any():
            # By the slope that the player can foresee, or luck would choose which are held.
            signs = np.concatenate([known, np.sign(excess)])
            foreseen = np.linalg.lstsq(signs @ signs.T, signs @ self.fits[rule].fitted.T, 1e-9)[0]
            held &= (foreseen.T @ signs) * excess > 0
        return Samples(recalled, rivals, excess, whitener, known, held)

    def _note_curvature(self, rule: int) -> None:
        """Follow P11 and P12 as a Kalman filter would, with more weight on a precise estimate."""
        player, fit, width = self.player, self.fits[rule], self._width
        drift = np.square(_DRIFT * player.curvature[rule].diagonal())
        prior, measured = (
            player.curvature_variance[rule] + drift,
            np.square(fit.curvature_error / width[:, 0] ** 2),
        )
        share = 1 / (1 + (measured @ width**4 / (prior @ width**4 + 1e-300)).item())
        player.curvature_variance[rule] = share * measured
        before = player.curvature[rule].copy()
        player.curvature[rule] += share * (fit.curvature / width / width.T - player.curvature[rule])
        player.cross[rule] += share * (fit.cross / width - player.cross[rule])
        # A noisy P11 shares its luck with this iteration's slopes, and would bias their ratio.
        self._curvatures[rule] = before if share < 0.5 else player.curvature[rule]
        player.cross_variance[rule] *= (1 - share) ** 2
        player.cross_variance[rule] += np.square(share * fit.cross_error / width)

    def input_scales(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and unit of each input of the hidden layers.

        What only tells the step gets a larger unit. The rules already follow the step, and a bend
        in the policy is found far sooner if it may be taken to be much the same at all steps.
        So does the past, whose many values would drown the present ones.
        """
        recalled = [samples.recalled for samples in self._samples.values()]
        within = np.mean([x.var(1) for x in recalled], 0)
        between = np.var([x.mean(1) for x in recalled], 0)
        unit = np.sqrt(within + tuning.STEADINESS**2 * between)
        unit[self.player.features :] *= tuning.STEADINESS * np.sqrt(self.player.timetable.slots) / 2
        return np.hstack(recalled).mean(1), np.where(unit > 1e-6, unit, 1)

    def reply(self, rule: int) -> Reply:
        """This player's part of the stage game."""
        player, fit, samples = self.player, self.fits[rule], self._samples[rule]
        units, slopes, share = (
            self._width * self._width.T,
            fit.fitted * ~samples.held,
            self._pace.share,
        )
        values, vectors = np.linalg.eigh(self._curvatures[rule] * units)
        usual = np.linalg.eigvalsh(player.curvature.mean(0) * units).clip(0)
        # A flat or noisy P11 would put the peak absurdly far away.
        steep = np.linalg.norm(samples.explained(slopes))
        least = max(fit.curvature_error.mean() / 2, share * steep / (3 * tuning.RADIUS), 1e-200)
        values = np.maximum(abs(values), np.maximum(tuning.FLATTEST * usual, least))
        stiffness = (vectors * values) @ vectors.T / units / share
        # Only the part of P12 that stands out from its noise is used.
        cross = player.cross[rule]
        cross = cross * (cross**2 - 4 * player.cross_variance[rule]).clip(0) / (cross**2 + 1e-300)
        own = samples.recalled[: player.features]
        whitener = Whitener.of(own) if player.infers else samples.whitener
        basis = whitener.matrix * np.sqrt(whitener.trust(tuning.RIDGE))
        return Reply(
            player.span, basis, own, samples.rivals, slopes / self._width, stiffness, cross
        )

    def aim(self, rule: int, reply: Reply, effects: np.ndarray) -> None:
        """Find the step at each sample, given the `effects` of the rivals' steps on the slopes."""
        samples, slopes = self._samples[rule], self.fits[rule].sampled / self._width + effects
        # An action beyond a bound that does not hold it is drawn back.
        drawn_back = self._pace.share * samples.excess * ~samples.held
        self._steps[rule] = newton_steps(slopes, reply.stiffness, samples.held) - drawn_back
        shared_error = self.fits[rule].fitted_error / self._width[:, 0]
        self._doubts[rule] = np.square(shared_error / reply.stiffness.diagonal() / self._pace.share)

    def take(self) -> None:
        """Regress the steps on the three blocks of features, and add the result to μ."""
        player, share, sizes, noises, rests = self.player, self._pace.share, [], [], {}
        for rule, samples in self._samples.items():
            coefficients = samples.explained(self._steps[rule])
            rests[rule] = rest = (self._steps[rule] - coefficients @ samples.known) / share
            trust = samples.whitener.trust(tuning.RIDGE).T
            coefficients *= trust
            self._variances[rule] = self._variance(rule, rest) / samples.size
            noises.append(self._variances[rule] * np.square(trust).sum() + self._doubts[rule])
            sizes.append(np.square(coefficients / share).sum(1))
            self.gain += abs(player.curvature[rule].diagonal()) @ np.maximum(sizes[-1], noises[-1])
            self._add(rule, coefficients * self._shortening(np.square(coefficients).sum(1)))
            if player.timetable.slots > 1:
                self._move_past(rule, rest)
        size, noise = (np.mean(x, 0) / player.noise.width**2 for x in (sizes, noises))
        self.error = np.sqrt(noise / self._pace.planned)
        self.way = np.sqrt((size - tuning.BY_CHANCE * noise).clip(0))
        self.size, self.noise = float(size.mean()), float(noise.mean())
        if player.mu.network is not None:
            self._move_hidden(rests)

    def precisions(self) -> list[Precision]:
        """Once the step is taken, how well each rule of the mean policy is known."""
        independent = tuning.INDEPENDENT * self.player.mean.effective_count
        found, samples_in_mean = [], max(1.0, self._pace.new * independent)
        for rule, samples in sorted(self._samples.items()):
            inputs, free = with_one(samples.recalled), samples.whitener.trust(tuning.RIDGE).sum()
            variance = self._variances[rule] / samples_in_mean
            found.append(Precision(inputs @ inputs.T / samples.size, free, variance))
        return found

    def _variance(self, rule: int, rest: np.ndarray) -> np.ndarray:
        return np.asarray(self.fits[rule].inflation * np.square(rest).mean(1))

    def _shortening(self, squares: np.ndarray) -> float:
        """The fit says little about actions beyond the noise, so a step stays well inside it."""
        longest = (np.sqrt(squares.clip(0)) / self.player.noise.width).max()
        return 1 / max(1.0, longest / tuning.RADIUS)

    def _add(self, rule: int, coefficients: np.ndarray) -> None:
        """Add `coefficients @ known` to the rule's actions."""
        self.player.add_to_rule(rule, (coefficients @ self._samples[rule].whitener.matrix).T)

    def _move_past(self, rule: int, rest: np.ndarray) -> None:
        """Fit what the first block leaves of the steps, `rest`, with the earlier observations."""
        player, samples, pace, size = (
            self.player,
            self._samples[rule],
            self._pace,
            self.player.features,
        )
        explained = samples.explained(samples.recalled[size:])
        past = samples.recalled[size:] - explained @ samples.known
        products, moments = past @ past.T / samples.size, past @ rest.T / samples.size
        inferred = player.inference.estimator[rule] @ player.reliance[rule]
        weights, evidence = (player.mu.linear[rule] - inferred)[1 + size :], player.past[rule]
        evidence.add(
            products,
            moments + products @ weights,
            self._variance(rule, rest),
            pace.new * samples.size,
        )
        ridges = evidence.ridges(pace.planned * samples.size, tuning.CONVINCING_PAST)
        damping = tuning.RIDGE * max(np.mean(samples.recalled.var(1)), 1e-12)
        change = pace.share * shrunk_step(products, moments, weights, ridges, damping)
        change *= self._shortening(np.sum(change * (products @ change), 0))
        player.mu.linear[rule, 1 + size :] += change
        self._add(rule, -change.T @ explained)

    def _move_hidden(self, rests: dict[int, np.ndarray]) -> None:
        """Fit what the first block leaves of the steps with the hidden units, which rules share."""
        mu, evidence, pace = self.player.mu, self.player.hidden, self._pace
        count, explained = sum(samples.size for samples in self._samples.values()), {}
        products, moments = np.zeros_like(evidence.products), np.zeros_like(mu.last)
        variance = np.zeros_like(evidence.variance)
        for rule, samples in self._samples.items():
            units = mu.units(samples.recalled[: mu.reads * self.player.features].T).T
            explained[rule] = samples.explained(units)
            units = units - explained[rule] @ samples.known
            products += units @ units.T / count
            moments += units @ rests[rule].T / count
            # The steps are noisiest in the rare states in which the units are largest.
            sizes = np.einsum("us,us->s", units, units) * self.fits[rule].inflation
            variance += np.square(rests[rule]) @ sizes / count
        size = max(products.trace(), 1e-9)
        evidence.add(products, moments + products @ mu.last, variance / size, pace.new * count)
        ridges, damping = (
            evidence.ridges(pace.planned * count, tuning.CONVINCING),
            tuning.HIDDEN_RIDGE * size / len(products),
        )
        change = pace.share * shrunk_step(products, moments, mu.last, ridges, damping)
        change *= self._shortening(np.sum(change * (products @ change), 0))
        # Weights that only ever shrink would keep the hidden layers running for nothing.
        added = np.sqrt(np.sum(mu.last * (products @ mu.last), 0).clip(0)) / self.player.noise.width
        change = np.where(np.isinf(ridges) & (added < _NEGLIGIBLE), -mu.last, change)
        mu.last += change
        for rule in self._samples:
            self._add(rule, -change.T @ explained[rule])


def aim_together(game: Game, improvements: Sequence[Improvement]) -> None:
    """Solve each rule's stage game for the steps of all players."""
    for rule in {rule for each in improvements for rule in each.fits}:
        taking_part = [each for each in improvements if rule in each.fits]
        replies = [each.reply(rule) for each in taking_part]
        for each, reply, effects in zip(
            taking_part, replies, rivals_effects(game, replies), strict=True
        ):
            each.aim(rule, reply, effects)

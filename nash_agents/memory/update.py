"""One update: fit the advantage, and move μ part of the way to its peak."""

from __future__ import annotations

import torch
from torch import nn

from nash_agents.common.history import HistoryNetwork
from nash_agents.common.soap import Soap
from nash_agents.memory.advantage import PairedAdvantage
from nash_agents.memory.folded import memoryless_part
from nash_agents.memory.nudging import Trials
from nash_agents.memory.regression import RunningRegression
from nash_agents.memory.schedule import Rates
from nash_agents.model.q_function import AgentNetworks

_RIDGE = 0.05  # in whitened units: slows the directions in which play hardly varies
_COVARIANCE_SHARE = 0.3
_JITTER = 0.1  # in action scales: the most that noise in the peaks may keep the rules moving by


class PairedUpdater:
    """Trains one set of like players.

    The linear rules go a share of the way to the peaks, by least squares, so their steps shrink as
    they come near. An optimiser whose steps have a fixed size would keep rough coefficients on the
    faintest inputs, which a rival can exploit. SOAP trains only the MLP.
    """

    def __init__(
        self, network: HistoryNetwork, nets: AgentNetworks, windows: int, state_size: int
    ) -> None:
        self._network, self._nets = network, nets
        rules, _, inputs = network.whitening.matrix.shape
        features, size = nets.observation_size, nets.action_size
        recent = int(network.whitening.recent)
        self._advantage = PairedAdvantage(rules, windows, features, size, state_size, recent)
        self._regression = RunningRegression(rules, inputs, size, _RIDGE)
        self._optimizer = Soap([network.smooth])

    def tensors(self) -> list[torch.Tensor]:
        """The whole state. Copying saved values into these restores it."""
        parts: list[nn.Module] = [self._advantage, self._regression]
        return [x for part in parts for x in part.buffers()] + self._optimizer.tensors()

    def step(self, trials: Trials, nudge: float, rates: Rates) -> float:
        """Returns the advantage's scaled loss. If that is not finite, μ is left as it was."""
        network, nets, used = self._network, self._nets, trials.weights > 0
        rules = torch.tensor([network.rule(step) for step in range(len(used))])
        peaks, loss = self._advantage.fit(trials, rules, nudge)
        if not used.any():
            return loss
        if not peaks.isfinite().all():
            return float("nan")
        inputs = network.episode_inputs(trials.observations, trials.actions)
        with torch.set_grad_enabled(rates.network > 0):
            wanted = network.over_episodes(inputs) + memoryless_part(nets, trials.observations)
        # The peak was measured from the clipped action, so this also draws μ back to its bounds.
        gaps = (peaks - wanted + wanted.clamp(nets.low, nets.high)).detach() * used[..., None]
        trust = self._trust(gaps, used, rates.share)
        if rates.network:
            (-gaps * wanted).mean().backward(inputs=self._optimizer.parameters)
            self._optimizer.step(rates.network * trust * rates.left)
        change = self._regression.solve(inputs, gaps, used, rules, _COVARIANCE_SHARE)
        self._move_rules(rates.share * trust * rates.left * change, rates.largest_move * rates.left)
        return loss

    def _trust(self, gaps: torch.Tensor, used: torch.Tensor, share: float) -> float:
        """The part of a step that so few and so noisy peaks can bear."""
        samples = max(1.0, used.sum().item())
        variance = gaps.square().sum().item() / samples / gaps.shape[-1]
        per_coefficient = samples / len(self._regression.products) / self._regression.size
        return min(1.0, 2 * _JITTER**2 * per_coefficient / (share * variance + 1e-30))

    @torch.no_grad()
    def _move_rules(self, change: torch.Tensor, largest_move: float) -> None:
        """`change` is `[rules, inputs + 1, action]`."""
        products, layer = self._regression.products.float(), self._network.rules
        mean_squares = (change * (products @ change)).sum(1) / products[:, -1, -1:].clamp(min=1e-9)
        moves = mean_squares.amax(1).clamp(min=1e-30).sqrt()
        change = change * (largest_move / moves).clamp(max=1)[:, None, None]
        layer.weight.add_(change[:, :-1].transpose(0, 1).flatten(1))
        layer.bias.add_(change[:, -1].flatten())

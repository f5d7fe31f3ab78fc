"""`torch.optim.AdamW` behind the same two methods as `Soap`."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import nn


class AdamW:
    """Optimises every parameter in `modules`."""

    def __init__(self, modules: Iterable[nn.Module], weight_decay: float) -> None:
        self.parameters: list[torch.Tensor] = [p for m in modules for p in m.parameters()]
        self._optimizer = torch.optim.AdamW(self.parameters, weight_decay=weight_decay, fused=True)
        # torch would make the state in the first step, too late to restore a checkpoint into it.
        for p in self.parameters:
            moments = {"exp_avg": torch.zeros_like(p), "exp_avg_sq": torch.zeros_like(p)}
            self._optimizer.state[p] = moments | {"step": p.new_zeros(())}

    def step(self, learning_rate: float, speedup: float = 1.0) -> None:
        """Move against the gradients, and clear them. Only `Soap` has a use for `speedup`."""
        self._optimizer.param_groups[0]["lr"] = learning_rate
        self._optimizer.step()
        self._optimizer.zero_grad()

    def tensors(self) -> list[torch.Tensor]:
        """The whole state. Copying saved values into these restores it."""
        states = [self._optimizer.state[p] for p in self.parameters]
        return [state[name] for name in ("exp_avg", "exp_avg_sq", "step") for state in states]

"""torch's AdamW behind the same two methods as `Soap`."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import nn
from torch.optim.adamw import adamw


class AdamW:
    """Uses the functional form, so that the state exists, and can be restored, before any step."""

    def __init__(self, modules: Iterable[nn.Module], weight_decay: float) -> None:
        self.parameters: list[torch.Tensor] = [p for m in modules for p in m.parameters()]
        self._weight_decay = weight_decay
        self._means = [torch.zeros_like(p) for p in self.parameters]
        self._squares = [torch.zeros_like(p) for p in self.parameters]
        self._counts = [p.new_zeros(()) for p in self.parameters]

    @torch.no_grad()
    def step(self, learning_rate: float, speedup: float = 1.0) -> None:
        """Move against the gradients, and clear them. Only `Soap` has a use for `speedup`."""
        slopes = [torch.zeros_like(p) if p.grad is None else p.grad for p in self.parameters]
        adamw(
            self.parameters,
            slopes,
            self._means,
            self._squares,
            [],
            self._counts,
            fused=True,
            amsgrad=False,
            beta1=0.9,
            beta2=0.999,
            lr=learning_rate,
            weight_decay=self._weight_decay,
            eps=1e-8,
            maximize=False,
        )
        for parameter in self.parameters:
            parameter.grad = None

    def tensors(self) -> list[torch.Tensor]:
        """The whole state. Copying saved values into these restores it."""
        return [*self._means, *self._squares, *self._counts]

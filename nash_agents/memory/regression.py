"""Least squares for each of a network's rules, on data that arrives a batch at a time."""

from __future__ import annotations

import torch
from torch import nn
from torch.nn import functional

_ROUNDING = 1e-5  # of a feature's own square, since the products are summed in float32


class RunningRegression(nn.Module):
    """Remembers how the features have covaried, so that a small batch can be regressed on many.

    A constant is the last feature. Arrays are `[steps, rows, ...]`, and `rules` is `[steps]`: steps
    with the same rule share their coefficients.
    """

    products: torch.Tensor
    batches: torch.Tensor
    coefficients: torch.Tensor

    def __init__(self, rules: int, features: int, outputs: int, ridge: float) -> None:
        super().__init__()
        self.size, self._ridge = features + 1, ridge
        self.register_buffer("products", torch.zeros(rules, self.size, self.size).double())
        self.register_buffer("batches", torch.zeros(()))
        self.register_buffer("coefficients", torch.zeros(rules, self.size, outputs))

    def forward(self, features: torch.Tensor, rules: torch.Tensor) -> torch.Tensor:
        own = self.coefficients[rules]
        return torch.baddbmm(own[:, -1:], features, own[:, :-1])

    def solve(
        self,
        features: torch.Tensor,
        targets: torch.Tensor,
        used: torch.Tensor,
        rules: torch.Tensor,
        share: float,
    ) -> torch.Tensor:
        """The coefficients that fit the `used` targets. Up to `share` of them is a stable step.

        Args:
            share: this batch's weight in the running covariances.
        """
        x = functional.pad(features, (0, 1), value=1.0) * used[..., None]

        def by_rule(values: torch.Tensor) -> torch.Tensor:
            sums = values.new_zeros(len(self.products), *values.shape[1:])
            return sums.index_add_(0, rules, values).double()

        self.batches += 1
        self.products.lerp_(by_rule(x.mT @ x), max(share, 1 / self.batches.item()))
        squares = self.products.diagonal(dim1=1, dim2=2)
        ridge = self._ridge * squares[:, -1:] + _ROUNDING * squares + 1e-12
        return torch.linalg.solve(
            self.products + ridge.diag_embed(), by_rule(x.mT @ targets)
        ).float()

    def correct(
        self,
        features: torch.Tensor,
        errors: torch.Tensor,
        used: torch.Tensor,
        rules: torch.Tensor,
        share: float,
    ) -> None:
        """Take `share` of the step that would remove `errors`, the targets less the predictions."""
        self.coefficients += share * self.solve(features, errors, used, rules, share)

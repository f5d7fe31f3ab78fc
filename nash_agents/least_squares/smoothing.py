"""Pooling the rules of neighbouring steps, where they differ by no more than their noise.

Each step's rule rests on that step's samples alone. In a long or noisy game, most of the difference
between neighbours is luck. So each rule is replaced by the joint fit over a window of rules around
it, and Stein's unbiased estimate of the risk chooses the window, which may be the rule alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_REACHES = 1, 2, 4, 8, 16, 32  # how many rules a window takes in on each side
_NEIGHBOURS = 2  # on each side, over which the noisy estimate of the risk is averaged


class Precision(NamedTuple):
    """How well one rule is known.

    Attributes:
        products: the mean products of its inputs, `[inputs, inputs]`.
        free: how many directions of those inputs it has fitted freely.
        variance: the error of the action that each such direction adds, `[action]`.
    """

    products: np.ndarray
    free: float
    variance: np.ndarray


def smoothed(rules: np.ndarray, precisions: list[Precision]) -> np.ndarray:
    """`rules` is `[rules, inputs, action]`. An input that no rule reads stays unread."""
    products, free, variances = (np.array(x) for x in zip(*precisions, strict=True))
    read, found = rules.any((0, 2)), rules.copy()
    products = products[:, read][:, :, read]
    for action, variance in enumerate(variances.T):
        own = rules[:, read, action]
        found[:, read, action] = _smoothed(own, products, free, 1 / (variance + 1e-200))
    return found


def _smoothed(
    rules: np.ndarray, products: np.ndarray, free: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """For one action. Risks are in units of a rule's own variance."""
    apart = abs(np.arange(len(rules)) - np.arange(len(rules))[:, None])
    changes, risks = [np.zeros_like(rules)], [free]
    for reach in (reach for reach in _REACHES if reach < len(rules)):
        shares = (apart <= reach) * weights
        shares /= shares.sum(1, keepdims=True)
        pooled = np.tensordot(shares, products, 1)
        pull = shares @ np.einsum("rij,rj->ri", products, rules) - np.einsum(
            "rij,rj->ri", pooled, rules
        )
        changes.append(
            np.linalg.solve(pooled + 1e-6 * np.eye(rules.shape[1]), pull[..., None])[..., 0]
        )
        distance = weights * np.einsum("ri,rij,rj->r", changes[-1], products, changes[-1])
        risks.append(distance + (2 * shares.diagonal() - 1) * free)
    best = (np.array(risks) @ (apart <= _NEIGHBOURS)).argmin(0)
    return rules + np.array(changes)[best, np.arange(len(rules))]

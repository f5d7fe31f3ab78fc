"""Trained actors of other libraries as plain NumPy policies, which need no pickle to store."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import nn

from nash_agents.common.storage import Arrays
from trading_env import Policy

ACTIVATIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ReLU": lambda x: np.maximum(x, 0),
    "Tanh": np.tanh,
    "SiLU": lambda x: x / 2 * (1 + np.tanh(x / 2)),
    "Clip": lambda x: x.clip(-1, 1),
}
Layer = tuple[np.ndarray, np.ndarray]  # weight [inputs, outputs] and bias


def layers_of(modules: Iterable[nn.Module]) -> list[Layer]:
    """Copies of the linear layers within `modules`, in order."""
    return [
        (layer.weight.detach().cpu().numpy().T.copy(), layer.bias.detach().cpu().numpy().copy())
        for module in modules
        for layer in module.modules()
        if isinstance(layer, nn.Linear)
    ]


@dataclass(frozen=True, eq=False)
class DensePolicy:
    """action = limit · squash(MLP((observation − center) / scale)).

    `activation` and `squash` are names from `ACTIVATIONS`.
    """

    center: np.ndarray
    scale: np.ndarray
    layers: Sequence[Layer]
    activation: str
    squash: str
    limit: float

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        x = (np.asarray(observations, np.float32) - self.center) / self.scale
        for weight, bias in self.layers[:-1]:
            x = ACTIVATIONS[self.activation](x @ weight + bias)
        weight, bias = self.layers[-1]
        return self.limit * ACTIVATIONS[self.squash](x @ weight + bias)

    def stored(self) -> tuple[dict[str, Any], Arrays]:
        """A JSON header and arrays, from which `restored` builds this policy again."""
        arrays = {"center": self.center, "scale": self.scale}
        for index, (weight, bias) in enumerate(self.layers):
            arrays |= {f"weight{index}": weight, f"bias{index}": bias}
        return {"activation": self.activation, "squash": self.squash, "limit": self.limit}, arrays

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: Arrays) -> DensePolicy:
        layers = [(arrays[f"weight{i}"], arrays[f"bias{i}"]) for i in range(len(arrays) // 2 - 1)]
        return cls(arrays["center"], arrays["scale"], layers, **header)


@dataclass(frozen=True, eq=False)
class AveragePolicy:
    """The mean of several policies' actions."""

    members: Sequence[Policy]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        return np.mean([member(observations) for member in self.members], axis=0)

"""Callbacks for `learn`: functions of the model, or Stable-Baselines3 callback objects."""

from __future__ import annotations

from typing import Any


class Callbacks:
    """One callback, a list of them, or None. Training stops when one returns False."""

    def __init__(self, callback: Any, model: Any) -> None:
        given = list(callback) if isinstance(callback, list | tuple) else [callback]
        self._model = model
        self._objects = [each for each in given if hasattr(each, "on_step")]
        self._functions = [c for c in given if c is not None and not hasattr(c, "on_step")]
        for function in self._functions:
            if not callable(function):
                raise TypeError(f"A callback must be callable; got {function!r}.")
        for each in self._objects:
            each.init_callback(model)
            each.on_training_start({"self": model}, {})

    def proceed(self) -> bool:
        answers = [function(self._model) for function in self._functions]
        answers += [each.on_step() for each in self._objects]
        return all(answer is None or answer for answer in answers)

    def finish(self) -> None:
        for each in self._objects:
            each.on_training_end()

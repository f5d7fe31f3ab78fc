"""Callbacks for `learn`: functions of the model, or Stable-Baselines3 callback objects.

A function is called after each iteration. An SB3 callback sees what it would with one env: a call
of `on_step` for every timestep, after the timestep is played and before it is learned from.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nash_agents.common.algorithm import Algorithm


class Rollout(NamedTuple):
    """Timesteps as callbacks hear of them: episode after episode, each array `[timesteps]`."""

    rewards: np.ndarray  # the mean over players
    dones: np.ndarray  # whether the timestep ended an episode

    @classmethod
    def of(
        cls, rewards: np.ndarray, present: np.ndarray, ended: np.ndarray | None = None
    ) -> Rollout:
        """From arrays `[steps, copies, players]`. Without `ended`, each copy is a whole episode."""
        played = np.asarray(present.any(-1))
        if ended is None:
            ended = played & ~np.concatenate([played[1:], np.zeros_like(played[:1])])
        return cls(rewards.mean(-1).T[played.T], ended.T[played.T])

    @classmethod
    def joined(cls, parts: Sequence[Rollout]) -> Rollout:
        empty = cls(np.zeros(0), np.zeros(0, bool))
        return cls(*map(np.concatenate, zip(empty, *parts, strict=True)))


class Callbacks:
    """One callback, a list of them, or None. Training stops when one returns False.

    A learner calls `start`; in each iteration `count` and then `proceed`; and at last `finish`.
    """

    def __init__(self, callback: Any, model: Algorithm, progress_bar: bool = False) -> None:
        given = list(callback) if isinstance(callback, list | tuple) else [callback]
        self._model = model
        self._objects = [each for each in given if hasattr(each, "on_step")]
        self._functions = [c for c in given if c is not None and not hasattr(c, "on_step")]
        for each in given:
            if isinstance(each, type):
                raise TypeError(f"The callback {each.__name__} is a class; pass an instance of it.")
        for function in self._functions:
            if not callable(function):
                raise TypeError(f"A callback must be callable; got {function!r}.")
        if progress_bar:
            from stable_baselines3.common.callbacks import ProgressBarCallback

            self._objects.append(ProgressBarCallback())
        self._locals: dict[str, Any] = {}
        self.stopped = False
        self._return, self._length = 0.0, 0  # of the running episode

    def start(self, timesteps: int, tb_log_name: str | None = None) -> None:
        """Begin a call of `learn` that has about `timesteps` left to play."""
        total = self._model.num_timesteps + timesteps
        name = tb_log_name or type(self._model).__name__
        self._locals = {"self": self._model, "total_timesteps": total, "tb_log_name": name}
        for each in self._objects:
            each.init_callback(self._model)
            each.on_training_start(self._locals, {})

    def count(self, rollout: Rollout) -> None:
        """Add play to the model's `num_timesteps`, and take SB3's callbacks through it."""
        end = self._model.num_timesteps + len(rollout.dones)
        try:
            if self._objects and len(rollout.dones) and not self.stopped:
                self._tell("on_rollout_start")
                self._step_through(rollout)
                self._tell("on_rollout_end")
        finally:
            self._model.num_timesteps = end

    def _step_through(self, rollout: Rollout) -> None:
        model, seen = self._model, self._locals
        rows = zip(rollout.rewards[:, None], rollout.dones[:, None], strict=True)
        # Every callback holds this one dict, as with SB3, so `update_locals` has nothing to add.
        for seen["rewards"], seen["dones"] in rows:
            self._return += seen["rewards"].item()
            self._length += 1
            seen["infos"] = [{}]
            if seen["dones"][0]:
                seen["infos"] = [{"episode": {"r": self._return, "l": self._length}}]
                self._return, self._length = 0.0, 0
            model.num_timesteps += 1
            for each in self._objects:
                self._note(each.on_step())
            if self.stopped:
                return

    def proceed(self) -> bool:
        """End an iteration. Returns whether to go on."""
        self._model.log_progress()
        for function in self._functions:
            self._note(function(self._model))
        return not self.stopped

    def finish(self) -> None:
        self._tell("on_training_end")

    def _note(self, answer: Any) -> None:
        if answer is not None and not answer:
            self.stopped = True

    def _tell(self, event: str) -> None:
        for each in self._objects:
            if hasattr(each, event):
                getattr(each, event)()

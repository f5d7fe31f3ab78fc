"""The learning curve, thinned to a bounded number of points."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from statistics import fmean

from nash_agents.training.schedule import Schedule

_POINTS = 200  # for each call of learn


@dataclass
class History:
    """`entries` and `gains` hold means since the entry before; the pending lists hold the rest."""

    entries: list[dict[str, float]] = field(default_factory=list)
    pending: list[tuple[float, float]] = field(default_factory=list)
    gains: list[dict[str, float]] = field(default_factory=list)
    pending_gains: list[float] = field(default_factory=list)

    def add(self, plan: Schedule, updates: int, timesteps: int, loss: float, earned: float) -> None:
        """Take in an iteration that made `updates` updates."""
        if not math.isfinite(loss):
            return
        self.pending.append((loss, earned))
        before, after = plan.updates_done - updates, plan.updates_done
        if before * _POINTS // plan.updates != after * _POINTS // plan.updates or plan.fitted:
            loss, earned = (sum(x) / len(x) for x in zip(*self.pending, strict=True))
            self.entries.append({"timesteps": timesteps, "loss": loss, "return": earned})
            self.pending = []

    def add_gain(self, plan: Schedule, timesteps: int, gain: float) -> None:
        """Take in a step of refinement."""
        self.pending_gains.append(gain)
        if len(self.pending_gains) * _POINTS >= plan.refinements or plan.finished:
            self.gains.append({"timesteps": timesteps, "gain": fmean(self.pending_gains)})
            self.pending_gains = []

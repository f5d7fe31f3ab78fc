"""SB3's `state` and `episode_start`, for any policy with memory."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np


class EpisodeState(NamedTuple):
    """What `predict` recalls of each row's episode. Rows that began together share a callable."""

    plays: tuple[Any, ...]  # each from `policy.begin`, for all rows
    play_of: np.ndarray  # [rows]


def recalled_step(
    policy: Any, observations: np.ndarray, state: Any, episode_start: Any
) -> tuple[np.ndarray, EpisodeState]:
    """The actions for `[rows, ...]` observations, and the state to pass in at the next step."""
    rows = len(observations)
    starts = np.ravel(False if episode_start is None else episode_start).astype(bool)
    if len(starts) not in (1, rows):
        raise ValueError(f"episode_start has {len(starts)} values, for {rows} observations.")
    if state is None or starts.all():
        state = EpisodeState((), np.zeros(rows, int))
    if not isinstance(state, EpisodeState):
        raise TypeError(f"state must be None or what predict last returned; got {state!r:.60}.")
    if len(state.play_of) != rows:
        raise ValueError(f"state is of {len(state.play_of)} episodes; got {rows} observations.")
    fresh = len(state.plays)
    kept, play_of = np.unique(np.where(starts, fresh, state.play_of), return_inverse=True)
    plays = tuple(policy.begin(rows) if i == fresh else copy.copy(state.plays[i]) for i in kept)
    actions = np.stack([play(observations) for play in plays])
    return actions[play_of, np.arange(rows)], EpisodeState(plays, play_of)

"""How much work a score gets. It depends on the game and on `effort`, never on the clock."""

from __future__ import annotations

import math
from typing import NamedTuple

from benchmarks.scoring.arena import Arena
from benchmarks.scoring.nudging import directions

_EPISODES = 160  # in an update
# Timesteps for all the searches of one score, and for measuring their gains.
_STEPPED, _STEPPED_MEASURING = 2_400_000, 800_000
_BATCHED_FACTOR, _UNCOPIED_FACTOR = 6, 0.15  # for envs that play faster, or slower
_RESET = 2  # what starting an episode costs, in timesteps


class Budget(NamedTuple):
    """For one search."""

    updates: int
    episodes: int  # in each update
    trial: int  # episodes on which candidates are compared


def _factor(arena: Arena) -> float:
    return {0: _BATCHED_FACTOR, 1: _UNCOPIED_FACTOR}.get(arena.copies, 1)


def _cost(arena: Arena) -> int:
    """Of an episode, in timesteps."""
    return arena.steps + _RESET


def search_budget(arena: Arena, index: int, updates: float, effort: float, share: float) -> Budget:
    """At most `updates` × `effort`. An env that is played has `share` of the score's timesteps."""
    most = math.ceil(updates * effort)
    episodes = max(32, min(_EPISODES, _EPISODES * 10 // len(arena.players)))
    if arena.market:
        return Budget(most, episodes, max(64, round(20 * episodes * min(1, 2 * effort))))
    total = _STEPPED * _factor(arena) * effort * share / _cost(arena)
    plays = 1 + directions(arena, index) if arena.repeatable else 1
    affordable = 0.85 * total / plays
    most = min(most, math.ceil(2 * math.sqrt(affordable)))
    episodes = max(4, min(episodes * (1 if arena.repeatable else 8), round(affordable / most)))
    return Budget(most, episodes, max(8, min(4096, round(0.02 * total))))


def measuring_episodes(arena: Arena, episodes: float, effort: float, tables: int) -> int:
    """At most `episodes` × `effort`, each of which is played by `tables` sets of policies."""
    wanted = episodes * effort * min(1, 10 / len(arena.players))
    if arena.market:
        return max(500, round(wanted))
    affordable = _STEPPED_MEASURING * _factor(arena) * effort / (_cost(arena) * tables)
    return max(30, round(min(wanted, affordable)))

"""How far policies are from equilibrium: what one player gains by deviating."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from benchmarks.scoring.arena import Arena, Table
from benchmarks.scoring.best_response import Plan, Response, best_response, stderr
from benchmarks.scoring.budget import measuring_episodes, search_budget
from benchmarks.scoring.distance import policy_distance
from benchmarks.scoring.lineup import alike
from benchmarks.scoring.measuring import measure, trace
from benchmarks.scoring.result import SCORER, Score
from benchmarks.scoring.trial import rough_players
from nash_agents.common.runtime import choose_seed, one_thread
from trading_env import Policies, has_memory, torch_can_pass

__all__ = ["MAX_EFFORT", "SCORER", "Score", "check_effort", "exploitability", "policy_distance"]

GRADIENT_STEPS = 320  # of a search
EPISODES = 50_000
MAX_EFFORT = 1000
_AGAINST_MEMORY = 0.3  # of those, without memory against policies that have it
_PATHWISE_MEMORY = 1.5  # and with memory through the model, where an update costs least
_HINTED = 0.12  # of a search, for a player that starts from a like player's deviation
_SEARCHING = 0.9  # of the work, for showing progress


def check_effort(effort: float) -> float:
    if not isinstance(effort, int | float | np.number) or not 0 < effort <= MAX_EFFORT:
        raise ValueError(f"effort must be above 0 and at most {MAX_EFFORT}; got {effort!r}.")
    return float(effort)


def exploitability(
    env: Any,
    policy: Policies | None = None,
    seed: int | None = 0,
    *,
    effort: float = 1.0,
    memory: bool = True,
    progress: Callable[[float], None] | None = None,
    policies: Policies | None = None,
) -> Score:
    """Score one policy for all players, or `{agent: policy}`, in the units of `env`.

    A best response is trained for each player. It sees what that player sees, and the rivals react
    to it. On the bare market, like traders who share a policy object share one.

    Args:
        env: any PettingZoo parallel env with Box actions. A wrapper, a subclass or another game is
            scored by playing that very env.
        effort: multiplies the search and the scoring episodes.
        memory: whether the deviator may recall its episode.
        progress: called with the share of the work that is done.
        policies: another name for `policy`.

    Raises:
        PolicyError: a policy returns NaN or the wrong shape, or is a callable that keeps state.
    """
    given = policies if policy is None else policy
    if given is None or (policy is not None and policies is not None):
        raise TypeError("exploitability needs the policies to score, once.")
    effort, tell = check_effort(effort), progress or (lambda _: None)
    if not isinstance(memory, bool | np.bool_):
        raise ValueError(f"memory must be True or False; got {memory!r}.")
    seed = choose_seed(seed)
    with one_thread():
        arena = Arena(env)
        table = arena.table(given)
        classes = _classes(arena, table)
        pathwise = _torch_passes(arena) and not any(map(has_memory, table))
        found = _search(arena, table, classes, pathwise, effort, bool(memory), seed, tell)
        # The second word keeps these episodes apart from any that a learner drew from this seed.
        rng = np.random.default_rng([seed, 5])
        deviations = [(c[0], r.policy) for c, rs in zip(classes, found, strict=True) for r in rs]
        episodes = measuring_episodes(arena, EPISODES, effort, 1 + 2 * len(classes))
        measured = measure(
            arena, table, deviations, episodes, rng, lambda x: tell(1 - (1 - _SEARCHING) * (1 - x))
        )
        gained = measured.gains.reshape(len(classes), -1, episodes)  # [classes, searches, episodes]
        means = gained.mean(2).clip(0)  # a player can always keep its policy
        best, worst = means.argmax(1), int(means.max(1).argmax())
        shown = found[worst][best[worst]].policy
        traced = None if shown is None else trace(arena, table, classes[worst][0], shown, rng)

    samples = gained[np.arange(len(classes)), best]
    shares = np.array([len(members) for members in classes]) / len(table)
    values, gains, stderrs = np.empty((3, len(table)))
    for members, mean, sample in zip(classes, means.max(1), samples, strict=True):
        values[members] = measured.values[members].mean()
        gains[members], stderrs[members] = mean, stderr(sample)
    curves = shares @ np.array([_curve(responses) for responses in found])
    names = [player.name for player in arena.players]
    return Score(
        float(values.mean()),
        float(shares @ means.max(1)),
        stderr(shares @ samples),
        float(gains.sum()),
        float(measured.clipped),
        dict(zip(names, values.tolist(), strict=True)),
        dict(zip(names, gains.tolist(), strict=True)),
        dict(zip(names, stderrs.tolist(), strict=True)),
        gain_without_memory=float(shares @ means[:, 0]),
        search="model" if pathwise else "play",
        memory=bool(memory),
        scorer=SCORER,
        curve=list(zip(np.linspace(0, 1, len(curves)).tolist(), curves.tolist(), strict=True)),
        still_rising=found[worst][-1].still_rising,
        trace=traced,
    )


def _torch_passes(arena: Arena) -> bool:
    return arena.market is not None and torch_can_pass(arena.market.parameters)


def _classes(arena: Arena, table: Table) -> list[list[int]]:
    """The players who share one best response.

    Any other env than the bare market may treat players differently, whatever it declares.
    """
    if not arena.market:
        return [[index] for index in range(len(table))]
    classes: dict[tuple[int, int], list[int]] = {}
    for trader, group in enumerate(arena.market.parameters.group_of()):
        classes.setdefault((group, id(table[trader])), []).append(trader)
    return list(classes.values())


def _search(
    arena: Arena,
    table: Table,
    classes: Sequence[Sequence[int]],
    pathwise: bool,
    effort: float,
    memory: bool,
    seed: int,
    tell: Callable[[float], None],
) -> list[list[Response]]:
    """For each class, the response without memory, and then any with it."""
    rough = rough_players(arena, table)
    # Players with one policy and the same spaces are probably alike, so the first gives a hint.
    guide = {} if arena.market else {i: m[0] for m in alike(arena.players, table) for i in m[1:]}
    weights = {first: _HINTED if first in guide else 1.0 for first, *_ in classes}
    stages = [
        _AGAINST_MEMORY if any(map(has_memory, table)) else 1.0,
        _PATHWISE_MEMORY if pathwise else 1.0,
    ]
    whole = sum(weights.values()) * sum(stages)
    budgets = {
        first: [
            search_budget(arena, first, GRADIENT_STEPS * x, effort, weight * x / whole)
            for x in stages[: 1 + memory]
        ]
        for first, weight in weights.items()
    }
    updates = sum(budget.updates for each in budgets.values() for budget in each)
    done = iter(np.linspace(0, _SEARCHING, updates + 1)[1:].tolist())
    found: dict[int, list[Response]] = {}
    for first, each in budgets.items():
        hints = [r.policy for r in found.get(guide.get(first, -1), [])]
        plan, rng = Plan(pathwise, rough, each, hints), np.random.default_rng([seed, 1, first])
        found[first] = best_response(arena, table, first, plan, rng, lambda: tell(next(done)))
    return list(found.values())


def _curve(responses: Sequence[Response]) -> np.ndarray:
    """The best gain so far, through one search after the other."""
    return np.maximum.accumulate(
        [responses[0].curve[0], *(x for r in responses for x in r.curve[1:])]
    )

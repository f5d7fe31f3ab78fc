"""The start of a call of `learn` for the least-squares learner."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence

from nash_agents.common.callbacks import Rollout
from nash_agents.games.sampling import Sampler
from nash_agents.least_squares.handing_over import check_repeats
from nash_agents.least_squares.player import Player
from nash_agents.least_squares.policy import Timetable
from nash_agents.least_squares.schedule import Schedule, tremble_range
from nash_agents.least_squares.stage import LeastSquaresStage
from nash_agents.least_squares.survey import Survey
from nash_agents.least_squares.trembles import own_effects
from nash_agents.refinement.schedule import RefinementSchedule
from nash_agents.training.budget import CANNOT_REFINE, default_budget, spare_for_refinement
from nash_agents.training.idle_settings import warn_of_unpaid_refinement
from nash_agents.training.state import TrainingState, Traits

_USUAL_BUDGET = 1_000_000
_BUDGET_WITH_MEMORY = 500_000  # its timesteps cost about twice as much
_MOST_RULES = 128  # neighbouring steps of a longer episode share a rule


def stage_of(state: TrainingState) -> LeastSquaresStage | None:
    """The least-squares stage of the latest call, if there is one."""
    return next((stage for stage in state.stages if isinstance(stage, LeastSquaresStage)), None)


def before_learning(state: TrainingState) -> LeastSquaresStage:
    """A stage that gives an untrained model's policies the form of policies with memory."""
    players = [
        Player.untrained(
            state.game, nets.span, Timetable([0]), state.scaling, state.settings, False
        )
        for nets in state.q_function.networks
    ]
    return LeastSquaresStage(state, Schedule(), players)


def usual_budget(state: TrainingState, sampler: Sampler) -> int:
    usual = _BUDGET_WITH_MEMORY if state.settings.memory else _USUAL_BUDGET
    return min(usual, default_budget(state.game, sampler.native))


def survey_game(
    state: TrainingState, sampler: Sampler, budget: int
) -> tuple[list[Player], Rollout]:
    """Measure the game. Returns untrained players who suit it, and the play that it took."""
    s, survey = state.settings, Survey(state.game, sampler, budget, state.rng)
    state.set_scaling(survey.measure(s.action_scale, state.discount(sampler.env)))
    state.traits = Traits(survey.episode_length, survey.hidden)
    if survey.surely_hidden and survey.steps() > 1 and not s.memory:
        warnings.warn(
            "The players of this game see things that their rivals do not. NashDQN(env, "
            "memory=True) does better in such a game, since its policies infer them from the past.",
            stacklevel=4,
        )
    players = []
    for nets in state.q_function.networks:
        steps, (clock, ticks) = survey.steps(), survey.clock(nets.span)
        # Each step has a value of its own only if episodes end, and a policy must know the step.
        timed = survey.terminates and (s.memory or clock >= 0)
        rules = [step * min(steps, _MOST_RULES) // steps for step in range(steps if timed else 1)]
        table = (
            Timetable.recalling(rules, steps, nets.observation_size)
            if s.memory
            else Timetable(rules)
        )
        player = Player.untrained(state.game, nets.span, table, state.scaling, s, survey.hidden)
        player.effects = own_effects(
            survey.play, nets.span, state.scaling.observation_scale[nets.span.start]
        )
        if timed:
            player.mu.clock, player.mu.ticks = clock, ticks
        players.append(player)
    return players, Rollout.joined(survey.rollouts)


def plan_least_squares(state: TrainingState, sampler: Sampler, budget: int | None) -> Rollout:
    """Begin a new call, from the last one's players if there was one. Returns the play so far."""
    played, earlier = [sampler.adapter.trial], stage_of(state)
    if earlier and state.traits.episode_length:
        players = copy.deepcopy(earlier.players)
    else:
        players, surveyed = survey_game(state, sampler, budget or usual_budget(state, sampler))
        played.append(surveyed)
        state.begin(0, [LeastSquaresStage(state, Schedule(), players)])
    if state.settings.refine_share and not state.settings.memory:
        repeats, checked = check_repeats(state, sampler)
        if not repeats:
            raise ValueError(CANNOT_REFINE)
        played.append(checked)
    begin(state, sampler, players, budget, sum(len(each.dones) for each in played))
    return Rollout.joined(played)


def begin(
    state: TrainingState,
    sampler: Sampler,
    players: Sequence[Player],
    budget: int | None,
    spent: int,
) -> None:
    """Share out what is left of `budget` after `spent` timesteps."""
    game, s, traits, usual = state.game, state.settings, state.traits, usual_budget(state, sampler)
    trembles = traits.hidden and traits.episode_length > 1 and len(game.agents) > 1
    total, spare = budget or usual, 0
    if s.refine_share and not s.memory:
        total = budget or round(usual / (1 - s.refine_share))
        spare = int(s.refine_share * total)
        steps = RefinementSchedule.plan(
            spare, traits.episode_length, len(game.agents), len(players)
        ).steps
        warn_of_unpaid_refinement(s, steps, stacklevel=5)
        spare *= bool(steps)
    elif s.refine_share is None and trembles and sampler.native and not s.memory:
        spare = spare_for_refinement(budget, usual, game, traits.episode_length)
        total = budget or usual + spare
    schedule = Schedule.plan(
        game, players, max(1, total - spare - spent), traits.episode_length, trembles
    )
    schedule.spare, schedule.owed = spare, budget is not None
    schedule.tremble = tremble_range(s.memory)[0] * trembles if s.tremble is None else s.tremble
    state.begin(total, [LeastSquaresStage(state, schedule, list(players))])

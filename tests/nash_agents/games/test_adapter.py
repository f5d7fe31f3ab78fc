"""One rule decides what may stand in for an env: it has to play the same game."""

import copy
import warnings

import numpy as np
import pytest
from gymnasium.spaces import Box
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

import benchmarks
import trading_env
from baselines import MarketVecEnv
from nash_agents import NashDQN
from nash_agents.games.adapter import EnvAdapter
from nash_agents.games.game import Game
from nash_agents.games.sampling import make_sampler

STEPS = 3


class Walks:
    """Each of two players pushes a random walk, and pays for its effort and its distance."""

    def __init__(self, copies, salt=None, noise=1.0, fee=0.0, cap=np.inf, steps=STEPS, mixed=0.0):
        vars(self).update(locals())

    def reset(self, seed=None):
        self.rng = np.random.default_rng(seed if self.salt is None else [seed, self.salt])
        self.time, self.x = 0, self.rng.normal(size=(self.copies, 2, 1))
        return self.x, {}

    def step(self, u):
        self.time, u = self.time + 1, np.minimum(u + self.mixed * (u.mean(0) - u), self.cap)
        self.x = self.x + u + self.noise * self.rng.normal(size=self.x.shape)
        over = np.full((self.copies, 2), self.time == self.steps)
        return self.x, -(abs(self.x) + u**2)[..., 0] - self.fee, over, over & False, {}


class Walk(ParallelEnv):
    """`form` is how its batched form departs from it. A `salt` gives that form other draws."""

    possible_agents, metadata = ["a", "b"], {}

    def __init__(self, **form):
        self.form, self.walks = form, Walks(1)

    def observation_space(self, agent):
        return Box(-np.inf, np.inf, (1,), np.float64)

    def action_space(self, agent):
        return Box(-5, 5, (1,))

    def batched(self, copies):
        return Walks(copies, **self.form)

    def paid(self, rewards):
        return rewards

    def reset(self, seed=None, options=None):
        self.agents = self.possible_agents[:]
        return dict(zip("ab", self.walks.reset(seed)[0][0], strict=True)), {"a": {}, "b": {}}

    def step(self, actions):
        seen, rewards, *flags, _ = self.walks.step(np.array([[actions["a"], actions["b"]]], float))
        self.agents = [] if flags[0].all() else self.agents
        outcome = seen, self.paid(rewards), *flags
        return *(dict(zip("ab", x[0], strict=True)) for x in outcome), {"a": {}, "b": {}}


class WithFee(Walk):
    fee = 500

    def paid(self, rewards):
        return rewards - self.fee


def adapted(env, budget=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        adapter = EnvAdapter(env, Game.of(env), budget)
    assert len(caught) == (hasattr(env, "batched") and not adapter.native)
    return adapter


@settings(max_examples=3)
@given(st.none() | st.integers(1, 1000))
def test_a_true_batched_form_is_used_whether_or_not_its_draws_are_the_envs(salt):
    assert adapted(Walk(salt=salt), 10_000).native


@pytest.mark.parametrize("salt", [None, 1])
@pytest.mark.parametrize(
    "fault", [{"fee": 2}, {"noise": 2}, {"cap": 4}, {"steps": 4}, {"mixed": 0.5}], ids=str
)
def test_a_batched_form_with_other_rules_is_not_used(fault, salt):
    adapter = adapted(Walk(salt=salt, **fault))
    assert not adapter.native and adapter.most(5) == 5


def test_a_small_difference_is_found_where_the_draws_are_the_same():
    assert not adapted(Walk(fee=0.05)).native


def test_an_overridden_helper_has_to_leave_play_exactly_as_it_was():
    class Tiny(WithFee):
        fee = 0.02

    class Harmless(WithFee):
        fee = 0

    assert not adapted(Tiny()).native and adapted(Harmless()).native
    assert not adapted(BaseParallelWrapper(Walk())).native


def test_the_score_the_learner_and_the_bridges_all_pay_the_fee_of_a_subclass():
    total = pytest.approx(-STEPS * WithFee.fee, rel=0.05)
    with pytest.warns(UserWarning, match="WithFee is not used: paid was overridden"):
        idle = benchmarks.exploitability(WithFee(), lambda seen: 0 * seen, effort=0.01)
        model = NashDQN(WithFee(), 0, updates=2, action_scale=0.1).learn(600)
        vec = MarketVecEnv(WithFee(), 2)
    vec.reset()
    assert idle.value == total and model.history[-1]["return"] == total
    assert sum(vec.step(np.zeros((4, 1)))[1] for _ in range(STEPS)) == total


@pytest.mark.parametrize("scenario", ["paper", "dealers", "portfolio"])
def test_our_games_need_no_check_and_would_pass_it(scenario):
    env = trading_env.parallel_env(scenario, n_steps=3)
    assert adapted(env).native and adapted(env).trial_timesteps == 0

    class Doubted(type(env)):
        pass

    adapter = adapted(Doubted(scenario, n_steps=3))
    assert adapter.native and adapter.trial_timesteps > 0


class IgnoresSeeds(Walk):
    batched = None

    def __init__(self):
        super().__init__()
        self.seeds = np.random.default_rng(0)

    def reset(self, seed=None, options=None):
        return super().reset(int(self.seeds.integers(2**31)))


@pytest.mark.parametrize(("budget", "copies"), [(None, 10), (200, 1)])
def test_an_env_that_ignores_seeds_is_copied_if_the_budget_can_pay_for_the_check(budget, copies):
    env = IgnoresSeeds()
    sampler = make_sampler(env, Game.of(env), budget)
    play = sampler.play(lambda seen, fresh: 0 * seen, 30, STEPS, np.random.default_rng(0))
    assert play.timesteps == 30 and play.rewards.shape[1] == copies
    assert len(np.unique(play.rewards)) == 60


@pytest.mark.parametrize("scenario", ["linear", "dealers"])
@pytest.mark.parametrize("fee", [0, 1])
def test_a_wrapper_of_our_game_that_ignores_seeds_is_compared_in_distribution(scenario, fee):
    seeds = iter(range(10**6))

    class Reseeded(BaseParallelWrapper):
        def reset(self, seed=None, options=None):
            return self.env.reset(next(seeds), options)

        def step(self, actions):
            seen, paid, *rest = self.env.step(actions)
            return seen, {agent: x - 1000 * fee for agent, x in paid.items()}, *rest

        def batched(self, n):
            return self.env.batched(n)

    env = Reseeded(trading_env.parallel_env(scenario, n_agents=2, n_steps=3))
    with warnings.catch_warnings(action="ignore"):
        assert EnvAdapter(env, Game.of(env)).native == (not fee)


def test_a_learner_counts_the_timesteps_of_the_check():
    class Counted(IgnoresSeeds):
        steps = 0

        def step(self, actions):
            Counted.steps += 1
            return super().step(actions)

    assert NashDQN(Counted(), 0, updates=2).learn(3000).num_timesteps == Counted.steps
    assert Counted.steps == pytest.approx(3000, rel=0.05)


@pytest.mark.parametrize("record", [0, []], ids=["count", "log"])
def test_a_wrapper_that_records_play_sees_all_of_a_learners(record):
    class Monitor(BaseParallelWrapper):
        def step(self, actions):
            self.record += 1 if record == 0 else [actions]
            return super().step(actions)

    env = Monitor(IgnoresSeeds())
    env.record = copy.copy(record)
    played = NashDQN(env, 0, updates=2).learn(1000).num_timesteps
    assert played == 1000 == (env.record if record == 0 else len(env.record))

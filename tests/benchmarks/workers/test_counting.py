import pickle

import numpy as np
import pytest

from benchmarks.studies.reference_games import Cournot
from benchmarks.workers.counting import counted
from nash_agents.games.game import Game
from nash_agents.games.sampling import BatchedSampler, make_sampler
from trading_env import count_timesteps


class Batch:
    def step(self, actions):
        return actions


class Batchable(Cournot):
    def batched(self, copies):
        return Batch()


class Changed(Batchable):
    def step(self, actions):
        return super().step(actions)


@pytest.mark.parametrize("kind", [Batchable, Changed])
def test_a_pickled_copy_and_a_batch_are_counted_and_learners_choose_as_before(kind):
    env = pickle.loads(pickle.dumps(counted(kind())))
    with count_timesteps() as count:
        env.reset()
        env.step(dict.fromkeys(env.agents, np.ones(1)))
        assert env.batched(50).step("actions") == "actions" and count() == 51
    assert isinstance(make_sampler(env, Game.of(env)), BatchedSampler) == (kind is Batchable)
    assert not hasattr(counted(Cournot()), "batched")

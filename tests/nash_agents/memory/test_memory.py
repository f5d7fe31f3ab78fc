"""`NashDQN(env, memory=True)` on games with known answers, and as an object."""

import pickle

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.callbacks import BaseCallback

import trading_env
from baselines import exact_equilibrium
from benchmarks import policy_distance
from benchmarks.studies.reference_games import Cournot, LinearQuadratic
from nash_agents import DivergenceError, NashDQN
from nash_agents.games.paired import make_replayer
from nash_agents.memory.folded import FoldedNetwork
from nash_agents.memory.nudging import NudgedPlay
from nash_agents.memory.policy import Player
from nash_agents.memory.schedule import PairedSchedule
from trading_env.market import meter
from trading_env.market.dynamics import INVENTORY, ORDER_FLOW

PAIRED = {"memory": True, "bellman_share": 0}
QUICK = {"memory": True, "updates": 4, "batch_size": 8, "action_scale": 2}


class Cue:
    """Two like players see a cue x once. At the last step each is paid −(u − aim(x) + u'/2)².

    Here u' is its rival's action, so both should play aim(x)/1.5. Other actions are paid −u².
    """

    possible_agents = ["a", "b"]
    agent_groups = [possible_agents]

    def __init__(self, aim=lambda x: x, steps=2, seeded=True):
        self.aim, self.steps, self.seeded, self.unseeded = aim, steps, seeded, 0

    def observation_space(self, agent):
        return Box(-np.inf, np.inf, (1,))

    def action_space(self, agent):
        return Box(-9, 9, (1,))

    def batched(self, copies):
        game = self

        class Batch:
            def reset(self, seed):
                game.unseeded += 1
                rng = np.random.default_rng(seed if game.seeded else game.unseeded)
                self.x, self.left = rng.uniform(-1, 1, (copies, 1)).repeat(2, 1), game.steps
                return self.x[..., None], {}

            def step(self, actions):
                u, self.left = actions[..., 0], self.left - 1
                miss = u if self.left else u - game.aim(self.x) + u[:, ::-1] / 2
                over = np.full((copies, 2), not self.left)
                return np.zeros_like(actions), -(miss**2), over, np.zeros_like(over), {}

        return Batch()

    def error(self, model):
        cues = np.linspace(-0.9, 0.9, 19)[:, None]
        play = model.policy().begin(len(cues))
        last = [play(cues * (step == 0)) for step in range(self.steps)][-1]
        return np.linalg.norm(1.5 * last - self.aim(cues)) / np.linalg.norm(self.aim(cues))


@pytest.fixture(autouse=True)
def few_updates(monkeypatch):
    monkeypatch.setattr("nash_agents.memory.schedule._FEWEST_UPDATES", 5)


@pytest.fixture(scope="module")
def model():
    return NashDQN(trading_env.parallel_env(), 0, **PAIRED, action_scale=2).learn(
        100_000, lambda model: model.progress < 0.1
    )


def episode(policy, seed=0, markets=3):
    """The first trader's observations and actions, `[steps, markets, ...]`, with idle rivals."""
    env, play, steps = trading_env.parallel_env().batched(markets), policy.begin(markets), []
    seen = env.reset(seed=seed)[0]
    for _ in range(10):
        steps.append((seen[:, 0], play(seen[:, 0])))
        seen = env.step(np.pad(steps[-1][1][:, None], ((0, 0), (0, 4), (0, 0))))[0]
    return [np.array(column) for column in zip(*steps, strict=True)]


@pytest.mark.parametrize(
    ("game", "settings", "budget", "tolerance"),
    [
        (Cue(), {}, 12_000, 0.1),
        (Cue(seeded=False), {}, 20_000, 0.15),
        (Cue(abs), {}, 60_000, 0.25),  # the best linear rule is 50% off
        (Cue(steps=3), {"discount": 0.5}, 30_000, 0.15),  # nudged in two windows
    ],
)
def test_players_learn_to_act_on_a_cue_that_they_no_longer_see(game, settings, budget, tolerance):
    model = NashDQN(game, 0, **PAIRED, action_scale=1, **settings).learn(budget)
    assert game.error(model) < tolerance


def test_it_nears_the_exact_equilibrium_with_hidden_inventories():
    env = trading_env.parallel_env("noisy-linear", n_agents=3, n_steps=3, horizon=1.5)
    model = NashDQN(env, 0, **PAIRED, policy_layers=4).learn(50_000)
    assert policy_distance(env, model.policy(), exact_equilibrium(env).policy()) < 0.15


def test_unlike_players_reach_an_equilibrium_on_their_bounds():
    game = Cournot((0, 1, 9), capacity=3)
    model = NashDQN(game, 0, **PAIRED, policy_layers=4, action_scale=3).learn(4000)
    assert game.error({agent: policy.begin(1) for agent, policy in model.policies().items()}) < 0.05


def test_a_trembler_moves_the_order_flow_and_acts_as_if_others_had(model):
    state = model._state
    (stage,) = state.stages
    nudged = NudgedPlay(state, stage.players, stage.schedule)
    played, count = nudged.play(make_replayer(model.env, model.game)[0]), stage.schedule.episodes
    own = np.s_[:, np.arange(count), nudged._trembler[:count]]
    seen, done = played.observations[own].astype(float), played.actions[own]
    play, held, slips = model.policy().begin(count), seen[0, :, INVENTORY].copy(), []
    for step, actions in zip(seen.copy(), done, strict=True):
        step[:, INVENTORY] = held
        meant = play(step)
        held += 0.5 * meant[:, 0]
        slips.append(actions - meant)
    assert np.array(slips) == pytest.approx(2 * nudged._trembles.numpy(), abs=1e-3)
    flows = np.diff(seen[..., ORDER_FLOW], axis=0)
    assert flows == pytest.approx(0.5 * played.actions[:-1, :count].sum((2, 3)), abs=1e-4)


def test_the_folded_network_agrees_with_the_network(model):
    network = pickle.loads(pickle.dumps(model._state.stages[0].players[0].network))
    torch.nn.init.constant_(network.smooth.layers[-1].weight, 0.1)
    seen, done = (torch.tensor(x) for x in episode(model.policy()))
    seen = model._state.convert.observations(seen[:, :, None].numpy())
    seen, recall, folded = seen[:, :, 0], network.begin(), FoldedNetwork(network)
    wanted = network.over_episodes(network.episode_inputs(seen, done / 2))
    for step in range(10):
        assert torch.allclose(folded.act(recall, seen[step]), wanted[step], atol=1e-3)
        recall.record(done[step] / 2)


def test_a_policy_plays_as_its_network_does(model):
    network, scaling = model._state.stages[0].players[0].network, model._state.scaling
    seen, done = episode(model.policy())
    scaled = (seen - scaling.observation_center[0]) / scaling.observation_scale[0]
    inputs = network.episode_inputs(torch.tensor(scaled), torch.tensor(done / 2))
    assert abs(done).mean() > 0.003
    assert done == pytest.approx(2 * network.over_episodes(inputs).detach().numpy(), abs=1e-6)


def test_whitening_does_not_magnify_what_is_left_of_a_feature_that_nearly_follows_from_another():
    rng = np.random.default_rng(0)
    flow, actions = rng.standard_normal((2, 3, 2000, 1))
    seen = np.concatenate([flow, flow + 0.001 * rng.standard_normal(flow.shape)], -1)
    player = Player.surveyed(seen, actions, np.ones((3, 2000), bool), (4,), 0)
    assert player.network.whitening.matrix.abs().max() < 10  # in full, it would be 1,000


@pytest.mark.parametrize(("late_loss", "unsettled"), [(1.0, False), (1.5, False), (8.0, True)])
def test_a_loss_that_grows_again_counts_as_unsettled(late_loss, unsettled):
    schedule = PairedSchedule(1000)
    for loss in [50.0] * 10 + [1.0] * 200 + [late_loss] * 100:
        schedule.updates_done += 1
        schedule.note_loss(loss)
    assert schedule.unsettled == unsettled


def test_a_run_that_ends_unsettled_says_so(monkeypatch):
    monkeypatch.setattr("nash_agents.memory.schedule._UNSETTLED", 0.5)
    with pytest.warns(RuntimeWarning, match="try a tremble above 0.7"):
        NashDQN(trading_env.parallel_env(), 0, **PAIRED).learn(3000)


class SaveAt(BaseCallback):
    def __init__(self, timestep, folder):
        super().__init__()
        self.timestep, self.folder = timestep, folder

    def _on_step(self):
        if self.num_timesteps == self.timestep:
            self.model.save(self.folder)
        return True


@pytest.mark.parametrize(
    "make", [trading_env.parallel_env, lambda: LinearQuadratic(0, (2, 1), steps=3)]
)
def test_a_run_resumes_exactly_from_either_stage(make, tmp_path):
    folders = []

    def save(model):
        if not folders or (model.progress > 0.9 and len(folders) == 1) or model.progress == 1:
            folders.append(tmp_path / str(len(folders)))
            model.save(folders[-1])

    def actions(model):
        play, space = model.policy().begin(2), make().observation_space(model.possible_agents[0])
        return [play(np.full((2, *space.shape), x)).tolist() for x in (0.1, 0.3)]

    with meter.count_timesteps() as counted:
        whole = NashDQN(make(), 0, **QUICK).learn(2000, save)
    assert 2000 <= whole.num_timesteps < 2300 and counted() in (0, whole.num_timesteps)
    assert actions(NashDQN.load(folders[1])) != actions(whole)
    for folder in folders[:2]:
        resumed = NashDQN.load(folder, make()).learn()
        assert actions(resumed) == actions(whole) and resumed.history == whole.history
    # More training goes on from the policy, whether or not it has been through a file.
    again = NashDQN.load(folders[-1], make()).learn(700)
    assert actions(again) == actions(whole.learn(700)) != actions(resumed)


def test_a_model_saved_in_the_middle_of_an_iteration_plays_it_again(tmp_path):
    env = trading_env.parallel_env()
    whole = NashDQN(env, 0, **QUICK).learn(2000, SaveAt(1810, tmp_path))
    resumed = NashDQN.load(tmp_path, env).learn()
    assert (episode(resumed.policy())[1] == episode(whole.policy())[1]).all()


@given(st.lists(st.lists(st.booleans(), min_size=3, max_size=3), max_size=5))
def test_predict_recalls_each_row_since_its_episode_start(model, starts):
    seen, state, began = episode(model.policy())[0], None, np.zeros(3, int)
    for step, start in enumerate([[True] * 3, *starts]):
        began[start] = step
        actions, following = model.predict(seen[step], state, np.array(start))
        assert (model.predict(seen[step], state, np.array(start))[0] == actions).all()
        state = following
    for row, first in enumerate(began):
        play = model.policy().begin(1)
        alone = [play(x[row, None]) for x in seen[first : step + 1]][-1]
        assert actions[row] == pytest.approx(alone[0], abs=1e-3, rel=1e-3)


def test_predict_takes_a_dict_of_agents_and_refuses_a_foreign_state(model):
    (seen, done), state = episode(model.policy()), None
    for step in range(3):
        actions, state = model.predict({"trader_1": seen[step, 0]}, state)
        assert actions["trader_1"] == pytest.approx(done[step, 0], abs=1e-4)
    with pytest.raises(ValueError, match="state is of 1 episodes; got 3"):
        model.predict(seen[3], state["trader_1"])
    with pytest.raises(TypeError, match="what predict last returned"):
        model.predict(seen[3], np.zeros(3))
    with pytest.raises(ValueError, match="episode_start has 2 values"):
        model.predict(seen[3], None, [True, False])


def test_misuse_is_named(model):
    untrained = NashDQN(model.env, 0, memory=True).policy()
    assert not untrained.begin(2)(np.ones((2, 5))).any()
    with pytest.raises(TypeError, match=r"policy.begin\(batch\)"):
        untrained(np.ones((2, 5)))
    with pytest.raises(ValueError, match="began 2 episodes"):
        model.policy().begin(2)(np.ones((3, 5)))
    with pytest.raises(RuntimeError, match="memory=True"):
        model.bellman_loss()


def test_a_nan_reward_ends_the_run_and_keeps_the_policy():
    game, errors = Cue(), []

    def spoil(model):
        errors.append(Cue().error(model))
        if model.progress > 0.3:
            game.aim = lambda x: x * np.nan

    with pytest.raises(DivergenceError, match="NaN or infinite") as caught:
        NashDQN(game, 0, **PAIRED, action_scale=1).learn(2000, spoil)
    assert Cue().error(caught.value.model) == errors[-1] != errors[0]

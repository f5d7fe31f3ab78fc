import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from mpe2 import simple_spread_v4
from pettingzoo.utils import BaseParallelWrapper
from torchrl.envs import StepCounter, TransformedEnv, check_env_specs

import trading_env
from baselines import MarketVecEnv, NotApplicableError
from baselines.bridges.torchrl import MarketTorchEnv

SMALL = {"n_agents": 2, "n_steps": 3}


def test_both_bridges_pay_the_fee(with_fee):
    env = with_fee(**SMALL)
    n_markets = 1 if "step" in vars(env) else 3
    vec, torch_env = MarketVecEnv(env, n_markets), MarketTorchEnv(env, n_markets)
    vec.reset()
    _, rewards, _, infos = vec.step(np.zeros((vec.num_envs, 1)))
    assert rewards == pytest.approx(-100, abs=20) and "cash" in infos[0]
    data = torch_env.step(torch_env.reset().update(torch_env.full_action_spec.zero()))
    assert data["next", "agents", "reward"].numpy() == pytest.approx(-100, abs=20)
    if n_markets == 1:
        for bridge in (MarketVecEnv, MarketTorchEnv):
            with pytest.raises(NotApplicableError, match=r"overridden.*n_markets=1"):
                bridge(env, 2)


def test_attributes_of_a_slot_are_those_of_its_copy(fee_wrapper):
    vec = MarketVecEnv(fee_wrapper(**SMALL), 2)
    vec.reset()
    vec.set_attr("fee", 1e4, [2])
    assert vec.get_attr("fee") == [100, 100, 1e4, 1e4]
    assert (vec.step(np.zeros((4, 1)))[1] < -5000).tolist() == [False, False, True, True]
    assert all(vec.env_is_wrapped(BaseParallelWrapper))
    assert not any(MarketVecEnv(trading_env.parallel_env(), 1).env_is_wrapped(BaseParallelWrapper))


def test_a_game_with_vector_actions_and_a_time_limit():
    env = simple_spread_v4.parallel_env(max_cycles=2, continuous_actions=True)
    vec = MarketVecEnv(env, 2)
    assert vec.reset().shape == (6, 18)
    for ended in (False, True):
        _, _, dones, infos = vec.step(np.full((6, 5), 0.5, "f"))
        assert (dones == ended).all() and infos[0]["TimeLimit.truncated"] is ended
    torch_env = MarketTorchEnv(env, 2)
    check_env_specs(torch_env)
    last = torch_env.rollout(5)[:, -1]["next"]
    assert last["done"].all() and last["truncated"].all() and not last["terminated"].any()


def test_unlike_agents_are_refused(aim):
    for bridge in (MarketVecEnv, MarketTorchEnv):
        with pytest.raises(NotApplicableError, match="plane and line differ"):
            bridge(aim(), 2)


def test_reset_options_reach_the_market_or_are_reported():
    env = trading_env.parallel_env(**SMALL)
    vec = MarketVecEnv(env, 2)
    vec.set_options({"price": np.array([7, 8])})
    assert vec.reset()[:, 1].tolist() == [7, 7, 8, 8]
    vec.set_options([{"price": price} for price in (7, 7, 8, 8)])
    with pytest.warns(UserWarning, match="first slot"):
        vec.reset()
    assert (
        MarketTorchEnv(env, 2).reset(options={"price": 7})["agents", "observation"][..., 1] == 7
    ).all()


def play(env, masks):
    """A step of unit rates after each partial reset. Returns the observations after each."""
    env.set_seed(0)
    data, seen = env.reset(), []
    for mask in masks:
        data = env.reset(data.set("_reset", torch.tensor(mask)[:, None]))
        data["agents", "action"] = torch.ones(3, 2, 1)
        data = env.step_mdp(env.step(data))
        seen.append(data["agents", "observation"].clone())
    return torch.stack(seen)


@settings(max_examples=10)
@given(st.lists(st.tuples(st.just(False), st.booleans(), st.booleans()), min_size=1, max_size=6))
def test_a_partial_reset_restarts_just_the_markets_in_its_mask(masks):
    market = trading_env.parallel_env(n_agents=2)
    with trading_env.count_timesteps() as count:
        seen = play(MarketTorchEnv(market, 3), masks)
        assert count() == 3 * len(masks)
    undisturbed = play(MarketTorchEnv(market, 3), [(False,) * 3] * len(masks))
    assert torch.equal(seen[:, 0], undisturbed[:, 0])
    assert torch.equal(seen, play(MarketTorchEnv(market, 3), masks))
    steps = np.zeros(3)
    for mask, now in zip(masks, seen, strict=True):
        steps = np.where(mask, 0, steps) + 1
        assert now[:, 0, 0].tolist() == (steps * market.parameters.dt).tolist()


@pytest.mark.parametrize("wrapped", [False, True])
def test_staggered_markets_end_and_restart_on_their_own(fee_wrapper, wrapped):
    market = (fee_wrapper if wrapped else trading_env.parallel_env)(**SMALL)
    env = TransformedEnv(MarketTorchEnv(market, 2), StepCounter())

    def staggered():
        data = env.step_mdp(env.rand_step(env.reset()))
        return env.reset(data.set("_reset", torch.tensor([[True], [False]])))

    data = env.rollout(6, tensordict=staggered(), auto_reset=False, break_when_any_done=False)
    assert data["next", "done"][..., 0].tolist() == [[0, 0, 1, 0, 0, 1], [0, 1, 0, 0, 1, 0]]
    times = data["agents", "observation"][..., 0, :1]
    assert torch.allclose(times, data["step_count"] * market.parameters.dt)


def test_a_step_mask_holds_markets_back_or_is_refused():
    env = MarketTorchEnv(trading_env.parallel_env(), 2)
    data, first = env.reset().update(env.full_action_spec.zero()), torch.tensor([True, False])
    with pytest.raises(ValueError, match="_step"):
        env.step(data.clone().set("_step", first))
    data = env.reset(data.set("_reset", first[:, None])).update(env.full_action_spec.zero())
    stepped = env.step(data.set("_step", first))
    assert stepped["next", "agents", "observation"][:, 0, 0].tolist() == [0.5, 0]


@pytest.mark.parametrize("wrapped", [False, True])
def test_text_comes_through_both_bridges(fee_wrapper, wrapped):
    env = (fee_wrapper if wrapped else trading_env.parallel_env)(render_mode="ansi", **SMALL)
    vec, torch_env = MarketVecEnv(env, 2), MarketTorchEnv(env, 2)
    prices = vec.reset()[::2, 1]
    assert vec.render_mode == torch_env.render_mode == "ansi"
    assert all(f"price {price:.4f}"[:-2] in vec.render() for price in prices)
    data = torch_env.reset()
    data = torch_env.reset(
        data.set("_reset", torch.tensor([[False], [True]])), options={"price": 7}
    )
    assert "price 7.0000" in torch_env.render(1) and "price 7.0000" not in torch_env.render(0)


def test_pictures_are_tiled_by_market():
    vec = MarketVecEnv(trading_env.parallel_env(render_mode="rgb_array", **SMALL), 2)
    vec.reset()
    picture = vec.render()
    assert picture.shape == (960, 640, 3) and (picture[:480] != picture[480:]).any()


def test_human_mode_shows_every_step(monkeypatch):
    shown = []
    monkeypatch.setattr(trading_env.BatchedGame, "render", lambda *_: shown.append(1))
    env = trading_env.parallel_env(render_mode="human", **SMALL)
    vec = MarketVecEnv(env, 2)
    vec.reset(), vec.step(np.zeros((4, 1)))
    MarketTorchEnv(env, 2).rollout(2)
    assert len(shown) == 2 + 3

"""Users' games, market files and models as scenarios."""

import dataclasses
import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import benchmarks
import trading_env
from benchmarks.runs.user_code.loading import load_object
from nash_agents import NashDQN, StoredRunError

GAMES = """
import copy
import numpy as np
import trading_env
from pettingzoo.utils import BaseParallelWrapper
from benchmarks.studies.reference_games import Cournot

def Duopoly(Demand=12):
    return Cournot((0, 0), Demand)

class Taxed(BaseParallelWrapper):
    def step(self, actions):
        seen, rewards, *rest = self.env.step(actions)
        return seen, {agent: reward - 100 for agent, reward in rewards.items()}, *rest

def taxed():
    return Taxed(trading_env.parallel_env(n_agents=1, n_steps=2))

def nash(seen):
    return np.full((len(seen), 1), 3.0)

def method(env, seed, budget):
    for game in (env, copy.deepcopy(env)):
        for _ in range(10):
            game.reset(seed=seed)
            while game.agents:
                game.step({agent: np.ones(1, np.float32) for agent in game.agents})
    return nash
"""
TREND = """
import dataclasses, trading_env
@dataclasses.dataclass(frozen=True)
class Trend(trading_env.PriceModel):
    Rate: float = 0.5
    def step(self, p, time, price, factors, shocks):
        return self.Rate * p.dt + p.volatility * shocks[0], ()
"""
QUICK = "--effort", 0.002, "--no-memory"


def test_a_game_is_ranked_with_true_timesteps_and_opens_without_its_code(compare, invoke, write):
    write("Games.py", GAMES)
    keys = {"scenarios": "Games:Duopoly", "market": {"Demand": "9"}, "budget": 300, "memory": False}
    done = compare(methods=["Games:method", "nash-dqn", "twap", "reference"], **keys)
    assert list(done.skipped) == [f"{name} on Games:Duopoly" for name in ("twap", "reference")]
    theirs, learned = done.rows
    assert (theirs.result.timesteps, theirs.result.score.value) == (20, 9)
    assert theirs.result.score.gain < 1e-6 and theirs.result.score.search == "play"
    assert learned.result.timesteps == NashDQN.load(learned.folder.path).num_timesteps

    write.forget()
    env, policies = benchmarks.open_policies(learned.folder.path)
    assert policies["firm_1"](np.ones((4, 1))).shape == (4, 1)
    with pytest.raises(StoredRunError, match="needs Games:Duopoly"):
        env.reset()
    command = "evaluate", theirs.folder.path, *QUICK
    code, output = invoke(*command)
    assert code == 1 and "--allow-import" in output and "Games" not in sys.modules
    assert " 9.000 " in invoke(*command, "--allow-import")[1]
    assert " 18.000 " in invoke("evaluate", "--scenario", "Games:Duopoly", "Games:nash", *QUICK)[1]


def test_a_model_saved_from_python_is_evaluated_on_the_game_it_was_trained_on(invoke, write):
    write("Games.py", GAMES)
    NashDQN(load_object("Games:taxed", "game")(), seed=0).save("model")
    code, output = invoke("evaluate", "model", *QUICK)
    assert code == 1 and "--scenario module:function" in output
    code, output = invoke("evaluate", "model", "--scenario", "Games:taxed", *QUICK)
    assert code == 0 and re.search(r" -2\d\d\.\d{3} ", output)


def test_a_wrapped_market_is_counted_once_and_scored_with_its_wrapper(compare, write):
    write("Games.py", GAMES)
    done = compare(
        methods=["Games:method", "exact"], scenarios="Games:taxed", market={}, memory=False
    )
    (row,) = done.rows
    assert row.result.timesteps == 40 and row.result.score.value < -200
    assert "Taxed" in done.skipped["exact on Games:taxed"]


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ("absent:game", "The game absent:game cannot be imported"),
        ("mpe2.simple_v3:parallel_env", "must be continuous"),
        ("trading_env:env", "turn-based"),
        ("trading_env:SCENARIOS", "Name a function"),
        ("Absent/Market.toml", "Absent/Market.toml"),
    ],
)
def test_an_unusable_scenario_is_refused_before_anything_is_written(invoke, scenario, message):
    code, output = invoke("compare", "--scenarios", scenario, "--out", "out")
    assert code == 1 and message in output and not Path("out").exists()


def test_a_run_on_a_market_file_needs_the_file_no_more(compare, write):
    write("My Fit/Market.toml", "n_agents = 3\nn_steps = 2\nmean_price = 250\n")
    (row,) = compare(methods="twap", scenarios=Path("My Fit/Market.toml"), market={}).rows
    write("My Fit/Market.toml", "n_agents = 3\nn_steps = 2\nmean_price = 25\n")
    with pytest.raises(FileExistsError, match=r"mean_price was 250.0, now 25.0"):
        compare(methods="twap", scenarios="./My Fit/Market.toml", market={})
    Path("My Fit/Market.toml").unlink()
    assert benchmarks.open_policies(row.folder.path)[0].parameters.mean_price == 250


def test_a_config_sweeps_models_and_finds_its_files_beside_it(invoke, write):
    write("study/Market.toml", "n_agents = 3\n")
    write(
        "study/c.toml",
        'methods = "twap"\nscenarios = ["Market.toml"]\nseeds = 1\n'
        '[sweep.market]\nprice_model = ["Geometric", {name = "jumps", intensity = 2}]\n',
    )
    code, output = invoke("compare", "--config", "study/c.toml", "--dry-run", "--out", "out")
    assert code == 0 and "twap on study/Market.toml (price_model=jumps (intensity=2))" in output


def test_a_stored_run_names_a_users_model_and_imports_it_only_when_asked(
    invoke, write, no_pictures
):
    write("My_models.py", TREND)
    market = "--set", "n_steps=2", "price_model=My_models:Trend", "price_model.Rate=0.25"
    train = "train", "--method", "idle", *market, *QUICK, "--out", "run", "--resume"
    assert invoke(*train)[0] == 0
    model = json.loads(Path("run/run.json").read_text())["spec"]["market"]["price_model"]
    assert (model["name"], model["Rate"]) == ("My_models:Trend", 0.25)

    write("My_models.py", TREND.replace("self.Rate", "-self.Rate"))
    assert "the code of My_models:Trend has changed" in invoke(*train)[1]

    # As if from someone else, since a class that this process has defined would be used.
    write("run/run.json", Path("run/run.json").read_text().replace("My_models", "Theirs"))
    write("Theirs.py", TREND)
    assert benchmarks.open_policies("run")[0].parameters.price_model.name == "Theirs:Trend"
    code, output = invoke("evaluate", "run", *QUICK)
    assert code == 1 and "--allow-import" in output and "Theirs" not in sys.modules
    assert benchmarks.open_policies("run", allow_import=True)[0].parameters.price_model.Rate == 0.25


def test_compare_takes_models_as_objects(compare):
    @dataclasses.dataclass(frozen=True)
    class Drift(trading_env.PriceModel):
        rate: float

        def step(self, p, time, price, factors, shocks):
            return self.rate * p.dt + 0 * price, ()

    held = {"initial_inventory_mean": 1, "initial_inventory_std": 0, "initial_impact_std": 0}
    sweep = {"market": {"price_model": [Drift(0.0), Drift(2.0)]}}
    flat, rising = compare(methods="idle", market=held | {"n_steps": 2}, sweep=sweep).rows
    assert rising.result.score.value - flat.result.score.value == pytest.approx(2 * 5)

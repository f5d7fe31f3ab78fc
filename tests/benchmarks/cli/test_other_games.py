"""Dealers and portfolio through the commands, as the execution market goes through them."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import baselines
import benchmarks
import trading_env
from benchmarks.reporting import dealers_figures, portfolio_figures

QUICK = ("--effort", 0.002, "--budget", 200)


@pytest.mark.parametrize(
    ("game", "rule", "skipped", "pictures"),
    [
        ("dealers", "skew", "twap", {"policy", "episodes"}),
        ("portfolio", "twap", "skew", {"episodes"}),
    ],
)
def test_a_game_is_compared_stored_and_opened(invoke, in_process, game, rule, skipped, pictures):
    agents = {"dealers": 3, "portfolio": 2}[game]
    Path("c.toml").write_text(f"scenarios = ['{game.upper()}']\n[market]\nn_steps = 2\n")
    methods = "--methods", "cooperative", rule, skipped, "--config", "c.toml", "--seeds", 1
    code, output = invoke("compare", *methods, f"--set=n_agents={agents}", *QUICK, "--out", "out")
    assert code == 0 and f"Skipped: {skipped} on {game}" in output and "not collusion" in output
    drawn = {path.stem.removeprefix(f"{game}_") for path in Path("out/figures").glob("*.svg")}
    assert pictures <= drawn
    with open("out/results.csv", newline="") as file:
        cartel, _ = csv.DictReader(file)
    assert float(cartel["collusion_index"]) == pytest.approx(1, abs=1e-4)
    env, policies = benchmarks.open_policies(Path("out", cartel["folder"]))
    assert env.config == trading_env.parallel_env(game, n_agents=agents, n_steps=2).config
    assert cartel["search"] == "exact"
    assert float(cartel["gain"]) == pytest.approx(baselines.exact_gain(env, policies).gain)


def test_a_run_of_a_game_in_a_file_outlives_the_file(invoke, no_pictures):
    Path("three.toml").write_text("game = 'dealers'\nn_agents = 3\nn_steps = 2\n")
    train = "train", "--method", "ppo", "--scenario", "three.toml", "--discount", 0.5
    assert invoke(*train, *QUICK, "--out", "run")[0] == 0
    Path("three.toml").unlink()
    env, policies = benchmarks.open_policies("run")
    assert env.discount == 0.5 and policies["dealer_2"](np.zeros((4, 4))).shape == (4, 2)
    code, output = invoke("evaluate", "run", *QUICK[:2], "--no-baselines")
    assert code == 0 and "Collusion index" in output and "do not apply here: idle" in output
    assert json.loads(Path("run/run.json").read_text())["spec"]["discount"] == 0.5


def test_the_picture_of_quotes_shows_what_the_policy_quotes():
    env = trading_env.parallel_env("dealers", inventory_limit=2)
    bids, asks = dealers_figures.mean_quotes(env, lambda x: 0.5 + x[:, 1:2] * [0.1, -0.2], 50)
    assert bids == pytest.approx(np.array([[-2, -1, 0, 1], [0.3, 0.4, 0.5, 0.6]]))
    assert asks == pytest.approx(np.array([[-1, 0, 1, 2], [0.7, 0.5, 0.3, 0.1]]))


def test_the_picture_of_inventories_shows_twap_as_straight_lines_to_zero():
    env = trading_env.parallel_env("portfolio", n_assets=3, n_steps=4)
    held = portfolio_figures.inventories(env, baselines.twap(env), 2)
    assert abs(held[0]).min() > 0
    assert held == pytest.approx(np.linspace(held[0], 0, 5), abs=1e-5)

"""The command line and config files read as they were typed."""

import pytest
import typer
from typer.testing import CliRunner

from benchmarks.cli.train import planned
from benchmarks.cli.words import ListCommand, assignments
from benchmarks.experiments.experiment import Experiment, check_tables
from benchmarks.experiments.plan import make_plan

MINE = """
def fast(env, seed, budget, slope=0, tag="", rates=None): ...
def Fast(env, seed, budget, slope=0): ...
"""


@pytest.mark.parametrize(
    ("words", "target", "market"),
    [
        ("--set a=1 mine:policy", "mine:policy", ["a=1"]),
        ("--set=a=1 b.c=2 runs/lr=1 --set d=3", "runs/lr=1", ["a=1", "b.c=2", "d=3"]),
        ("--set a=1 lr=1", "lr=1", ["a=1"]),
        ("--set a=1 b=2 -- c=3", "c=3", ["a=1", "b=2"]),
    ],
)
def test_options_may_come_before_the_argument(write, words, target, market):
    write("lr=1/run.json", "")
    app, got = typer.Typer(), []

    @app.command(cls=ListCommand)
    def evaluate(target: str, market: list[str] = typer.Option([], "--set")):  # noqa: B008
        got.extend([target, market])

    CliRunner().invoke(app, words.split())
    assert got == [target, market]


def test_a_users_settings_keep_their_text_and_their_shape(write):
    write("mine.py", MINE)
    spec = planned("mine:fast", "Paper", [], ["tag=007,A", "slope=1e-1", "rates=[[1,2],[3]]"], 0)
    assert spec.settings == {"tag": "007,A", "slope": 0.1, "rates": [[1, 2], [3]]}
    with pytest.raises(ValueError, match="not a TOML table"):
        assignments(["price_model={name=jumps}"], lambda _: True)


def settings_by_name(**keys):
    e = Experiment.checked(keys | {"seeds": 1})
    check_tables(e)
    return {spec.name: spec.settings for spec in make_plan(e).runs}


def test_names_that_differ_only_in_case_keep_their_own_settings(write):
    write("mine.py", MINE)
    tables = {"A": {"method": "mine:fast", "slope": 1}, "a": {"method": "mine:fast", "slope": 2}}
    tables["mine:fast"] = {"slope": 3}
    assert settings_by_name(methods=["a", "A", "mine:fast", "mine:Fast"], settings=tables) == {
        "a": {"slope": 2},
        "A": {"slope": 1},
        "mine:fast": {"slope": 3},
        "mine:Fast": {},
    }
    assert settings_by_name(methods="a", settings={k: tables[k] for k in "Aa"}) == {
        "a": {"slope": 2}
    }


@pytest.mark.parametrize(
    ("methods", "tables", "message"),
    [
        (["ppo"], ["ppo", "PPO"], "given twice"),
        (["ppo", "PPO"], ["ppo", "PPO"], "listed twice"),
        (["ppo", "PPO"], ["Ppo"], "Match its case"),
        (["mine:Fast"], ["mine:fast"], "Unknown method"),
    ],
)
def test_a_name_that_could_mean_two_things_is_refused(methods, tables, message):
    settings = {name: {"epochs": number} for number, name in enumerate(tables, 1)}
    with pytest.raises(ValueError, match=message):
        settings_by_name(methods=methods, settings=settings)

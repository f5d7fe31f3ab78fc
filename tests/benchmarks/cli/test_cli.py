import csv
import dataclasses
import json
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import benchmarks
from baselines import FictitiousPlay
from benchmarks.common import names
from benchmarks.runs import methods
from nash_agents import NashDQN

QUICK = ("--effort", 0.004, "--budget", 600)
PLUGINS = """
import copy, os
import numpy as np

def lean(seen):
    return -0.2 * seen[:, 4:5]

def mine(env, seed, budget, slope=0.2):
    print("chatter from the method")
    game = copy.deepcopy(env).batched(budget // 10)
    game.reset(seed=seed)
    for _ in range(10):
        game.step(np.zeros((budget // 10, len(env.possible_agents), 1)))
    return lambda seen: -slope * seen[:, 4:5]

def raises(env, seed, budget):
    raise KeyError("no such knob")

def returns_text(env, seed, budget):
    return "a policy"

def crashes(env, seed, budget):
    os.kill(os.getpid(), 9)
"""


def results(folder):
    with Path(folder, "results.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "benchmarks", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "compare" in done.stdout and "typer" in done.stderr and "torch" not in done.stderr


@pytest.mark.parametrize(
    ("method", "kind", "setting"),
    [("nash-dqn", NashDQN, "updates=20"), ("fictitious-play", FictitiousPlay, "rounds=2")],
)
def test_train_then_load_and_evaluate(invoke, request, method, kind, setting):
    command = (
        "train",
        "--method",
        method,
        "--scenario",
        "linear",
        "--set",
        "n_agents=2",
        "n_steps=4",
        "--setting",
        setting,
        *QUICK,
        "--out",
        "run",
    )
    code, output = invoke(*command)
    assert code == 0 and "gain" in output and "Distance from the exact" in output
    assert kind.load("run").policy("trader_1")(np.zeros((3, 6))).shape == (3, 1)
    assert {path.name for path in Path("run").glob("*.png")} == {
        "policy.png",
        "episodes.png",
        "learning.png",
        "deviator.png",
    }
    code, output = invoke("evaluate", "run", "--effort", 0.002)
    assert code == 0 and all(
        word in output for word in (*methods.RULES, "Distance from the cooperative")
    )
    assert "without memory" in output and "manipulation" in output

    request.getfixturevalue("no_pictures")
    before = Path("run/model.safetensors").read_bytes()
    code, output = invoke(*command)
    assert code == 1 and "already holds a run" in output
    code, output = invoke(*command, "--resume", "--seed", 1)
    assert code == 1 and "seed was 0, now 1" in output
    assert invoke(*command, "--resume")[0] == 0
    assert Path("run/model.safetensors").read_bytes() == before
    assert invoke(*command, "--overwrite", "--seed", 1)[0] == 0
    assert kind.load("run").seed == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("train --method nash-dqm", "Did you mean 'nash-dqn'"),
        ("train --set n_agent=3", "Did you mean 'n_agents'"),
        ("train --set n_agents", "NAME=VALUE"),
        ("train --set mean_reversion=9", "unstable"),
        ("train --setting learning_rat=1", "Did you mean 'learning_rate'"),
        ("train --setting seed=1", "not a method's setting"),
        ("train --method exact", "does not apply"),
        ("train --seed -1", "seed"),
        ("compare --methods twap nash-dqm", "Did you mean 'nash-dqn'"),
        ("compare --scenarios paper liner", "Did you mean 'linear'"),
        ("compare --seeds 0", "seeds"),
        ("compare --seeds 9999", "above the limit"),
        ("compare --budget lots", "budget"),
        ("compare --config absent.toml", "absent.toml"),
        ("compare --methods absent:method", "absent:method cannot be imported"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(invoke, words, message):
    code, output = invoke(*words.split(), "--out", "out")
    assert code == 1 and message in output and not Path("out").exists()


def test_a_missing_extra_gives_the_install_command(invoke, monkeypatch):
    monkeypatch.delitem(sys.modules, "baselines.self_play.torchrl", raising=False)
    for module in ("torchrl.data", "distributed"):
        monkeypatch.setitem(sys.modules, module, None)
    assert 'pip install ".[torchrl]"' in invoke("train", "--method", "mappo", "--out", "a")[1]
    assert 'pip install ".[cluster]"' in invoke("compare", "--scheduler", "x", "--out", "b")[1]


def test_compare_writes_the_report_and_repeats_nothing(invoke, in_process, request):
    Path("c.toml").write_text("curve_points = 1\n[settings.fictitious-play]\nrounds = 2\n")
    command = "compare", "--seeds", 1, *QUICK, "--config", "c.toml", "--out", "out"
    code, output = invoke(*command)
    assert code == 0 and output.strip().endswith("report.html")
    rows = results("out")
    assert [row["method"] for row in rows] == ["fictitious-play", "nash-dqn", "twap"]
    assert list(rows[0])[:8] == [
        "method",
        "scenario",
        "seed",
        "value",
        "gain",
        "stderr",
        "timesteps",
        "seconds",
    ]
    assert [int(row["timesteps"]) for row in rows] == pytest.approx([600, 600, 0], rel=0.1)
    page = Page("out/report.html")
    sources = [attrs.get("src") or attrs.get("href") for _, attrs in page.tags]
    assert [source[:10] for source in sources if source] == ["data:image"] * 4
    assert len(list(Path("out/figures").glob("*.png"))) == 4
    assert "nash-trading compare --seeds 1" in page.text and "Cross-play" in page.text
    assert "±" not in page.text

    request.getfixturevalue("no_report")
    code, output = invoke(*command, "--methods", "twap,idle", "exact")
    assert code == 0 and "1 of 2 runs are already done" in output and "Skipped: exact" in output
    assert [row for row in results("out") if row["method"] != "idle"] == rows
    code, output = invoke(*command, "--set", "n_agents=3")
    assert code == 1 and "n_agents was 5, now 3" in output
    refusal = output[output.index("Error:") :]
    assert invoke(*command, "--set", "n_agents=3", "--dry-run") == (code, refusal)


def test_third_party_methods_and_their_failures(invoke):
    Path("plugins.py").write_text(PLUGINS)
    listed = [f"plugins:{name}" for name in ("raises", "mine", "returns_text", "crashes", "absent")]
    code, output = invoke(
        "compare", "--methods", *listed, "--seeds", 1, *QUICK, "--jobs", 1, "--out", "out"
    )
    assert code == 1
    for message in (
        "plugins:raises failed. KeyError: 'no such knob'",
        "plugins:returns_text did not give a usable policy",
        "plugins:crashes on paper, seed 0. Its process was killed by signal 9",
        "plugins:absent cannot be imported",
    ):
        assert message in output and message in Page("out/report.html").text
    (row,) = results("out")
    assert (row["method"], row["timesteps"]) == ("plugins:mine", "600")
    assert "chatter" in Path("out", row["folder"], "log.txt").read_text()
    assert (
        invoke("evaluate", "plugins:lean", "--set", "n_agents=2", *QUICK[:2], "--no-baselines")[0]
        == 0
    )


def test_a_black_box_is_stored_as_a_close_imitation_that_opens_without_its_code(
    invoke, no_pictures
):
    Path("vanishing.py").write_text(PLUGINS)
    command = "train", "--method", "vanishing:mine", "--effort", 0.1, "--no-memory", "--out", "run"
    assert invoke(*command)[0] == 0
    del sys.modules["vanishing"]
    Path("vanishing.py").write_text("raise SystemExit('imported')")
    with pytest.warns(UserWarning, match="imitation"):
        _, policies = benchmarks.open_policies("run")
    assert policies["trader_2"](np.array([[1, 10, 0, 0, 5]])) == pytest.approx(-1, abs=0.05)
    result = json.loads(Path("run/result.json").read_text())
    assert result["stand_in_error"] < 0.05 and result["timesteps"] == methods.DEFAULT_BUDGET


def test_an_installed_package_names_its_method_by_entry_point(
    invoke, no_pictures, tmp_path, monkeypatch
):
    info = tmp_path / "site" / "theirs-1.0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: theirs\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[nash_trading.methods]\nleaning = theirs:mine\n")
    (info.parent / "theirs.py").write_text(PLUGINS)
    monkeypatch.syspath_prepend(info.parent)
    code, output = invoke("train", "--method", "leaning", *QUICK, "--out", "run")
    assert code == 0 and "leaning on paper, seed 0: 600 timesteps" in output


def test_a_sweep_under_a_name_that_must_stay_text(invoke, in_process):
    name = "=1+1 <script>alert(1)</script> [red]$x^$ ../\x1b[2J"
    quoted = json.dumps(name)
    Path("swept.py").write_text(PLUGINS)
    Path("c.toml").write_text(
        f"title = {quoted}\nmethods = [{quoted}]\nseeds = 1\nmemory = false\n"
        f"[settings.{quoted}]\nmethod = 'swept:mine'\n[sweep.{quoted}]\nslope = [0.0, 0.2]\n"
    )
    code, output = invoke("compare", "--config", "c.toml", *QUICK, "--out", "out")
    assert code == 0 and "[red]" in output and "\x1b" not in output
    idle, leaning = results("out")
    assert idle["method"].startswith("'=1+1 <script>") and idle["method"].endswith("(slope=0.0)")
    assert float(leaning["value"]) > float(idle["value"]) + 1
    page = Page("out/report.html")
    assert name in page.text and "script" not in [tag for tag, _ in page.tags]
    assert Path("out/figures/sweep_slope.png").exists()
    assert len(list(Path("out/runs").glob("*/result.json"))) == 2


@given(st.text(), st.text())
def test_any_name_gives_its_own_safe_file_name(first, second):
    safe = names.file_name(first or "-")
    assert safe.replace("-", "").isalnum() and safe.isascii() and len(safe) < 60
    assert (safe == names.file_name(second or "-")) == ((first or "-") == (second or "-"))
    assert not names.spreadsheet_text(first).startswith(("=", "+", "-", "@", "\t", "\r"))


def test_evaluate_warns_of_manipulation_and_of_a_search_cut_short(invoke, write, monkeypatch):
    def cut_short(*given, **options):
        return dataclasses.replace(benchmarks.exploitability(*given, **options), still_rising=True)

    monkeypatch.setattr("benchmarks.cli.evaluate.exploitability", cut_short)
    write("plugins.py", PLUGINS)
    market = "--set", "n_agents=1", "transaction_cost=0", "initial_inventory_mean=10"
    code, output = invoke("evaluate", *market, "plugins:lean", "--effort", 0.002, "--no-baselines")
    assert code == 0 and "artefact of max_rate" in output and "still rising" in output
    assert "TWAP" in output  # the cost of executing the order


def test_evaluate_measures_from_the_equilibrium_with_hidden_inventories(invoke, write):
    write(
        "mine.py",
        "import baselines, trading_env\n"
        "env = trading_env.parallel_env('noisy-linear', n_steps=3)\n"
        "exact = baselines.exact_equilibrium(env)\n",
    )
    market = "--scenario", "Noisy-Linear", "--set", "n_steps=3"
    code, output = invoke("evaluate", *market, "mine:exact", "--effort", 0.002, "--no-baselines")
    assert code == 0 and "Distance from the exact equilibrium: 0.0%" in output

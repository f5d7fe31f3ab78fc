"""The examples and the docs' snippets run."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SCORED_EXAMPLES = [
    "own_method",
    "gymnasium_sb3",
    "supersuit_sb3",
    "torchrl_pettingzoo",
    "skrl_ippo",
]
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in p.read_text()
]


def test_the_installed_packages_are_ours_from_any_folder(tmp_path):
    code = "import benchmarks; print(benchmarks.__file__)"  # TorchRL ships a folder of this name
    found = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert found.strip().endswith("__init__.py")


@pytest.fixture
def example(monkeypatch, tmp_path, capsys):
    def run(name, timesteps):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, str(timesteps)])
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("name", SCORED_EXAMPLES)
def test_an_example_trains_with_the_real_library_and_ends_with_a_score(example, name):
    found = r"\d+\.\d+ ± \d+\.\d+( \(the search is coarse: its resolution is \S+\))?"
    none = r"none found; a gain below about \S+ would be missed, and larger ones may be too"
    assert re.search(rf"gain ({found}|{none}), value -?\d+\.\d+$", example(name, 500).strip())


def test_the_tabular_example_ends_with_a_collusion_index_and_a_score(example):
    said = example("tabular_dealers", 500)
    assert re.fullmatch(r"Collusion index: -?0\.\d+\ngain .*, value \d\.\d+\n", said)


def test_the_own_game_example_finds_its_equilibrium(example):
    prices = re.findall(r"learned price is (\S+);", example("own_game", 4000))
    # The best price is (10 + cost + rival's / 2) / 2.
    assert list(map(float, prices)) == pytest.approx([116 / 15, 134 / 15], rel=0.02)


def test_the_published_models_example_finds_four_equilibria(example):
    gains = re.findall(r"the gain is (\S+)\. ", example("published_models", 0))
    assert list(map(float, gains)) == pytest.approx([0] * 4, abs=1e-6)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_a_pages_python_runs(page, monkeypatch, tmp_path):
    """As written, in one namespace, but with every budget and score cut short."""
    from baselines import FictitiousPlay, ReferenceSolver
    from benchmarks.scoring import score as scoring
    from nash_agents import NashDQN

    for kind in (NashDQN, FictitiousPlay, ReferenceSolver):
        short = lambda self, *_, learn=kind.learn, **__: learn(self, 500)  # noqa: E731
        monkeypatch.setattr(kind, "learn", short)
    check = scoring.check_effort
    monkeypatch.setattr(scoring, "check_effort", lambda effort: min(check(effort), 0.01))
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    assert blocks
    namespace = {}
    for block in blocks:
        exec(compile(block, str(page), "exec"), namespace)

"""The measured tables in the README and the manual say what the suite and `results/` hold."""

import json
import runpy
from pathlib import Path

import pytest

import benchmarks

ROOT = Path(__file__).parents[1]
TABLES = runpy.run_path(str(ROOT / "docs" / "tables.py"))
PAGES = [page for page in TABLES["PAGES"] if TABLES["MARKED"].search(page.read_text("utf-8"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_a_pages_tables_agree_with_the_results(page):
    text = page.read_text("utf-8")
    assert text == TABLES["with_tables"](text), "Run: python docs/tables.py"


def test_every_file_of_results_and_every_board_is_shown_or_linked():
    text = "".join(page.read_text("utf-8") for page in TABLES["PAGES"])
    shown = {name for _, name, _ in TABLES["MARKED"].findall(text)}
    files = {p.stem for p in ROOT.glob("results/*.csv") if f"(../results/{p.name})" not in text}
    assert shown == files | TABLES["BOARDS"].keys()


def test_a_cell_has_the_median_the_range_and_the_seeds_that_failed():
    runs = [{"gain": gain, "still_rising": ""} for gain in ("0.5", "0.02", "", "41")]
    assert TABLES["gain_cell"](runs) == "0.50 (0.020 to 41), 1 failed"


def test_the_boards_show_whatever_a_suite_holds(tmp_path, monkeypatch):
    terms = 'scenarios = ["paper", "linear"]\nseeds = 3\nbudget = 1000\nscorer = 3\n'
    (tmp_path / "suite.toml").write_text(terms)
    stored = ROOT / "tests/benchmarks/stored_runs/format-2/ppo"
    record, result = (json.loads((stored / x).read_text()) for x in ("run.json", "result.json"))
    gains = {
        ("solo", "linear"): [0.4, 0.4, 0.4],
        ("twap", "paper"): [0.7, 0.7, 0.7],
        ("ppo", "paper"): [0.9, 0.2, 0.5],
        ("ppo", "linear"): [0.01, 0.01],
        ("sac", "linear"): [0.002],
    }
    with (tmp_path / "runs.jsonl").open("w") as rows:
        for (method, task), each in gains.items():
            for seed, gain in enumerate(each):
                spec = record["spec"] | {"method": method, "scenario": task, "seed": seed}
                found = {"gain": gain, "stderr": 0.001, "resolution": 0.003, "still_rising": False}
                own = result | {"score": result["score"] | found, "seconds": 10.0 * (seed + 1)}
                own["timesteps"] = 0 if method in ("solo", "twap") else 1000
                print(json.dumps(record | {"spec": spec, "result": own}), file=rows)
    monkeypatch.setitem(TABLES["take_in"].__globals__, "SUITE", tmp_path)
    assert TABLES["BOARDS"]["headline"]() == [
        ["method", "`paper`", "`linear`", "seconds"],
        ["`ppo`", "0.50", "0.010", "10"],
        ["`sac`", "", "< 0.0030", "10"],
        ["`twap`", "0.70", "", ""],
    ]
    whole = {row[0]: row[1:3] for row in TABLES["BOARDS"]["suite"]()}
    assert whole["`ppo`"] == ["0.50 (0.20 to 0.90)", "0.010"] and whole["`solo`"] == ["", "0.40"]


def test_a_comparison_is_taken_in_with_its_failures_and_beside_earlier_runs(tmp_path, monkeypatch):
    def odd_seeds_fail(env, seed, budget):
        assert seed % 2 == 0
        return lambda seen: -0.2 * seen[:, 4:5]

    # The report's figures would take most of the time, and are not read.
    monkeypatch.setattr("benchmarks.reporting.report.write_report", lambda *_: None)
    small = {"market": {"n_agents": 2, "n_steps": 2}, "effort": 0.01, "curve_points": 0}
    methods = {"m": odd_seeds_fail}
    done = benchmarks.compare(tmp_path / "board", methods=methods, seeds=2, jobs=1, **small)
    (tmp_path / "results").mkdir()
    kept = tmp_path / "results" / "board.csv"
    kept.write_text(",".join(TABLES["KEPT"]) + "\nm,paper,0,9,,,,,,\nm,paper,7,3,,,,,,\n")
    monkeypatch.setitem(TABLES["take_in"].__globals__, "ROOT", tmp_path)
    TABLES["take_in"](tmp_path / "board")
    gains = {run["seed"]: run["gain"] for run in TABLES["_read"](kept)}
    assert gains == {"0": str(done.rows[0].result.score.gain), "1": "", "7": "3"}

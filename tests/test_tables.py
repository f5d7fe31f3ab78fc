"""The measured tables in the README and the manual say what `results/` holds."""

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


def test_every_file_of_results_and_every_board_is_shown():
    shown = {name for p in PAGES for _, name, _ in TABLES["MARKED"].findall(p.read_text("utf-8"))}
    files = {path.stem for path in ROOT.glob("results/*.csv")} - {"leaderboard"}
    assert shown == files | TABLES["BOARDS"].keys()


def test_a_cell_has_the_median_the_range_and_the_seeds_that_failed():
    runs = [{"gain": gain, "still_rising": ""} for gain in ("0.5", "0.02", "", "41")]
    assert TABLES["gain_cell"](runs) == "0.50 (0.020 to 41), 1 failed"


def test_a_comparison_is_taken_in_with_its_failures_and_beside_earlier_runs(tmp_path, monkeypatch):
    def odd_seeds_fail(env, seed, budget):
        assert seed % 2 == 0
        return lambda seen: -0.2 * seen[:, 4:5]

    small = {"market": {"n_agents": 2, "n_steps": 2}, "effort": 0.01, "curve_points": 0}
    done = benchmarks.compare(tmp_path / "board", methods={"m": odd_seeds_fail}, seeds=2, **small)
    (tmp_path / "results").mkdir()
    kept = tmp_path / "results" / "board.csv"
    kept.write_text(",".join(TABLES["KEPT"]) + "\nm,paper,0,9,,,,,,\nm,paper,7,3,,,,,,\n")
    monkeypatch.setitem(TABLES["take_in"].__globals__, "ROOT", tmp_path)
    TABLES["take_in"](tmp_path / "board")
    gains = {run["seed"]: run["gain"] for run in TABLES["_read"](kept)}
    assert gains == {"0": str(done.rows[0].result.score.gain), "1": "", "7": "3"}

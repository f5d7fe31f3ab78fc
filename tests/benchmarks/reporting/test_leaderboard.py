from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.reporting import leaderboard, report
from benchmarks.reporting.plotting import Styles
from benchmarks.reporting.results import Row
from benchmarks.runs.folder import RunFolder
from benchmarks.scoring.result import SCORER

OLD = RunFolder(Path(__file__).parents[1] / "stored_runs" / "format-1" / "ppo")


def row(method, gain, seed=0, **score):
    spec = OLD.spec().model_copy(update={"method": method, "name": method, "seed": seed})
    fields = {"gain": gain, "scorer": SCORER, "memory": True} | score
    result = OLD.result().model_copy(update={"score": replace(OLD.result().score, **fields)})
    return Row(OLD, spec, result)


def ranked(rows, failed=()):
    board = leaderboard.standings(rows, failed)
    return {table.title: table.cells for table in leaderboard.tables(board)}, board


def test_few_seeds_give_a_median_and_a_range_and_failures_are_counted():
    rows = [row("ppo", gain, seed) for seed, gain in enumerate([0.0004, 0.02, 0.0018])]
    tables, _ = ranked(rows, [f"ppo on {rows[0].spec.scenario_label}, seed 3"])
    ((method, gain, *_, seeds),) = tables["Learners"]
    assert (method, gain, seeds) == ("ppo", "0.0018 (0.00040 to 0.020)", "3, 1 failed")


@given(st.floats(1e-4, 1e9))
def test_a_figure_keeps_two_digits(value):
    assert float(leaderboard.significant(value).replace(",", "")) == pytest.approx(value, rel=0.05)


def test_old_and_new_scores_and_yardsticks_are_never_ranked_together():
    rows = [Row(OLD, OLD.spec(), OLD.result()), row("ppo", 9, 1), row("sac", 5, still_rising=True)]
    rows += [row("mappo", 1, memory=False), row("reference", 0), row("twap", 2)]
    tables, board = ranked(rows)
    assert {title: [cells[0] for cells in table] for title, table in tables.items()} == {
        "Learners": ["sac", "ppo"],
        "Yardsticks, which know the game": ["reference (model-based)", "twap"],
        "Learners; scored by an earlier scorer, without memory": ["ppo"],
        "Learners; scored without memory": ["mappo"],
    }
    notes = " ".join(leaderboard.notes(board))
    assert "ranked apart" in notes and "still finding more at its end for sac" in notes


def test_a_sweep_draws_a_line_for_each_kind_of_search(tmp_path, monkeypatch):
    def swept(seed, **score):
        plain = row("ppo", 1, seed, **score)
        return Row(OLD, plain.spec.model_copy(update={"swept_market": {"n": 2}}), plain.result)

    lines = []
    monkeypatch.setattr(report, "_embedded", str)
    monkeypatch.setattr(report.report_figures, "sweep", lambda *given: lines.extend(given[2]))
    report._sweeps(tmp_path, [swept(0), swept(1), swept(2, memory=False)], Styles())
    assert lines == ["ppo, paper", "ppo, paper, scored without memory"]

"""The machinery is tried on a tiny suite that the tests train, and the rows on the shipped one."""

import csv
import gzip
import json
import re
import shutil
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import benchmarks
import trading_env
from benchmarks.published import store
from benchmarks.published.publishing import publish
from benchmarks.published.suite import Suite
from benchmarks.reporting import across_tasks, leaderboard
from benchmarks.runs import methods
from benchmarks.runs.folder import RunFolder
from benchmarks.scoring.result import SCORER
from benchmarks.workers.training import carry_out
from nash_agents.common import storage

V1, V2 = Suite.named("v1"), Suite.named("v2")
SMALL = {"n_agents": 2, "n_steps": 2}
TINY = f"""
scenarios = ["linear", "dealers"]
seeds = 2
budget = 400
effort = 0.002
scorer = {SCORER}
market = {{ n_agents = 2, n_steps = 2 }}
settings.ppo = {{ layers = [4] }}
"""
MINE = """
def steady(env, seed, budget):
    return lambda seen: 0 * seen[:, : len(env.action_names)] + 0.5

steady.save = lambda policy, folder: (folder / "nothing").touch()
steady.load = lambda folder, env: steady(env, 0, 0)
"""


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A folder with the suite `tiny`, and the comparison `runs` that is published in it."""
    root = tmp_path_factory.mktemp("trained")
    (root / "tiny").mkdir()
    (root / "tiny/suite.toml").write_text(TINY)

    def run_locally(jobs, *_):
        for job in jobs:
            carry_out(RunFolder(job.folder), lambda *_: None)
            yield job, None

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("benchmarks.workers.processes.run_locally", run_locally)
        patch.setattr("benchmarks.reporting.run_figures.draw", lambda *_: None)
        patch.setattr("benchmarks.reporting.report.write_report", lambda *_: None)
        benchmarks.compare(root / "runs", suite=root / "tiny", methods=["ppo", "skew"], seeds=1)
    assert publish(root / "runs", root / "tiny")
    return root


@pytest.fixture
def tiny(trained, write):
    """A copy of both in the working directory, with a user's method beside them."""
    shutil.copytree(trained, ".", dirs_exist_ok=True)
    write("mine.py", MINE)
    return Suite.named("tiny")


def table(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def assert_scores_as_published(suite, row):
    spec, published = row.spec, row.result.score
    policy = benchmarks.pretrained(spec.method, spec.scenario, spec.seed, suite=suite.folder)
    effort = min(spec.effort, 0.2)
    score = benchmarks.exploitability(spec.env(), policy, spec.seed, effort=effort)
    if effort == spec.effort or published.search == "exact":
        assert (score.gain, score.value) == pytest.approx((published.gain, published.value), 1e-3)
    else:  # a shorter search finds most of the gain, and no more than chance allows
        chance = 4 * (score.stderr + published.stderr)
        assert 0.6 * published.gain - chance < score.gain < 1.1 * published.gain + chance


def test_a_published_policy_is_the_one_that_was_scored_and_serves_as_a_rival(tiny):
    _, own = benchmarks.open_policies("runs/runs/ppo_linear_seed0")
    shutil.rmtree("runs")
    policy = benchmarks.pretrained("PPO", "linear", suite="tiny")
    seen = np.random.default_rng(0).normal(size=(5, 6))
    assert (policy(seen) == own["trader_1"](seen)).all()
    env = gymnasium.make("NashTrading-v0", scenario="linear", opponents=policy, **SMALL)
    env.reset(seed=0)
    assert np.isfinite(env.step(np.zeros(1, np.float32))[1])
    rows = store.published_rows(tiny)
    assert [row.spec.settings for row in rows] == [{"layers": [4]}] * 2 + [{}]
    for row in rows[1:]:
        assert_scores_as_published(tiny, row)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (("sac", "dealers"), "no published row for sac on dealers, seed 0. Its methods there: ppo"),
        (("ppo", "dealers", 1), "seed 1. Its seeds there: 0"),
        (("ppo", "dealer"), "Did you mean 'dealers'"),
    ],
)
def test_a_row_that_is_not_published_is_named(tiny, asked, message):
    with pytest.raises(ValueError, match=message):
        benchmarks.pretrained(*asked, suite="tiny")


def test_a_damaged_or_swapped_policy_is_refused(tiny):
    path, other = sorted(Path("tiny/policies").iterdir())
    for content, message in ((other.read_bytes(), "not the model"), (b"\x1f\x8b\x08", "damaged")):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            benchmarks.pretrained("ppo", "dealers", suite="tiny")
    assert gzip.decompress(other.read_bytes())[8:9] == b"{"  # safetensors begin with a JSON header


def test_only_the_named_method_trains_and_it_is_ranked_and_played(tiny, invoke, in_process):
    picked = "--methods", "mine:steady", "--scenarios", "dealers", "--seeds", 1
    code, output = invoke("compare", "--suite", "tiny", *picked, "--out", "out")
    assert code == 0 and len(list(Path("out/runs").iterdir())) == 1
    rows = {row["method"]: row for row in table("out/results.csv")}
    assert {name: row["published"] for name, row in rows.items()} == {
        "mine:steady": "",
        "ppo": "tiny",
        "skew": "tiny",
    }
    learners = sorted(["mine:steady", "ppo"], key=lambda name: float(rows[name]["gain"]))
    assert [rows[name]["rank"] for name in learners] == ["1", "2"]
    assert {row["method"] for row in table("out/curves.csv")} == rows.keys()
    played = table("out/tables/dealers_against-the-published-policies.csv")
    assert [row["published"] for row in played] == ["ppo", "skew"]
    present = "Published methods: ppo (2 of 4 runs), skew (only on dealers; 1 of 2 runs)"
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert present in output and present in page and "<h1>Suite tiny</h1>" in page
    assert set(re.findall(r'<tr class="own"><td>(.*?)<', page)) == {"mine:steady"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--budget 500", "fixes budget"),
        ("--effort 1", "fixes effort"),
        ("--no-memory --discount 0.9", "fixes memory and discount"),
        ("--set n_agents=3", "fixes the parameters"),
        ("--seeds 3", "fixes seeds"),
        ("--scenarios paper", "Unknown task 'paper'"),
        ("--suite v9", "Unknown suite 'v9'"),
    ],
)
def test_other_terms_are_refused_before_training(tiny, invoke, words, message):
    command = "compare", "--suite", "tiny", "--methods", "ppo", "--out", "out"
    code, output = invoke(*command, *words.split())
    assert code == 1 and message in output and not Path("out").exists()


def test_a_suite_from_the_earlier_scorer_is_joined_with_a_note_and_can_be_rescored(
    tiny, invoke, no_report
):
    before, rows = store.published_rows(tiny), Path("tiny/runs.jsonl")
    Path("tiny/suite.toml").write_text(TINY.replace(f"scorer = {SCORER}", "scorer = 3"))
    rows.write_text(re.sub(r'"gain": [^,}]+', '"gain": 9', rows.read_text()))
    rows.write_text(rows.read_text().replace(f'"scorer": {SCORER}', '"scorer": 3'))
    board = leaderboard.leaderboards(benchmarks.compare("runs", suite="tiny").rows)["linear"]
    assert [len(each.cells) for each in leaderboard.tables(board)] == [2]
    assert "rescore --suite tiny" in " ".join(leaderboard.notes(board))

    code, output = invoke("rescore", "--suite", "tiny", "--scenarios", "dealers")
    assert (code, output.count("it was 9"), Suite.named("tiny").scorer) == (0, 2, 3)
    code, output = invoke("rescore", "--suite", "tiny")
    assert (code, output.count("it was 9"), Suite.named("tiny").scorer) == (0, 1, SCORER)
    for old, new in zip(before, store.published_rows(tiny), strict=True):
        assert new.result.score.gain == pytest.approx(old.result.score.gain, rel=1e-4)
        assert new.result.curve[-1].gain == new.result.score.gain and new.policies()


def test_another_scorer_is_refused(tiny):
    Path("tiny/suite.toml").write_text(TINY.replace(f"scorer = {SCORER}", "scorer = 1"))
    with pytest.raises(ValueError, match="version 1 of the scorer"):
        benchmarks.compare("out", suite="tiny", methods=["ppo"])


@pytest.mark.parametrize(
    ("file", "old", "new", "misfit"),
    [
        ("run.json", '"budget": 400', '"budget": 900', "budget=900"),
        ("run.json", '"effort": 0.002', '"effort": 0.001', "effort=0.001"),
        ("result.json", f'"scorer": {SCORER}', '"scorer": 1', "scorer=1"),
        (
            "result.json",
            '"pretrained_timesteps": 0',
            '"pretrained_timesteps": 99',
            "over the budget",
        ),
    ],
)
def test_a_run_on_other_terms_is_never_ranked_or_published(tiny, no_report, file, old, new, misfit):
    for name in ("run.json", "result.json"):
        path = Path("runs/runs/ppo_linear_seed0", name)
        text = path.read_text().replace('\n "seconds": ', '\n "seconds": 1')  # another run
        path.write_text(text.replace(old, new) if name == file else text)
    rows = benchmarks.compare("runs", suite="tiny").rows
    tables = leaderboard.tables(leaderboard.leaderboards(rows)["linear"])
    assert [len(each.cells) for each in tables] == [1, 1] and misfit in tables[1].title
    assert [x["rank"] for x in table("runs/results.csv") if x["misfit"] == misfit] == [""]
    before = Path("tiny/runs.jsonl").read_bytes()
    assert not publish(Path("runs"), "tiny", overwrite=True)
    assert Path("tiny/runs.jsonl").read_bytes() == before


def test_publishing_goes_on_where_it_stopped_and_replaces_nothing_unasked(tiny, invoke, no_report):
    rows, command = Path("tiny/runs.jsonl"), ("publish", "runs", "--suite", "tiny")
    whole = rows.read_bytes()
    rows.write_bytes(whole.splitlines(keepends=True)[0])
    code, output = invoke(*command)
    assert (code, output.count("Published: "), rows.read_bytes()) == (0, 2, whole)
    assert len(benchmarks.compare("runs", suite="tiny").rows) == 3  # and none is listed twice

    path = Path("runs/runs/ppo_linear_seed0/result.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"seconds": 7.0}))
    labels = [row.spec.method_label for row in benchmarks.compare("runs", suite="tiny").rows]
    assert {"ppo [source=yours]", "ppo [source=published]"} < set(labels)
    code, output = invoke(*command)
    assert code == 1 and "published already" in output and rows.read_bytes() == whole
    assert invoke(*command, "--overwrite")[0] == 0
    assert store.published_rows(tiny)[1].result.seconds == 7


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_kill_at_any_step_of_publishing_loses_nothing(tiny, killed_at_each_step, overwrite):
    def files():
        found = (path for path in Path("tiny").rglob("*.*") if path.suffix != ".lock")
        return {path: path.read_bytes() for path in found}

    if overwrite:  # the run that replaces a row has another model
        run = Path("runs/runs/ppo_linear_seed0")
        header, arrays = storage.load_model(run)
        with storage.for_its_run():
            storage.save_model(run, header["kind"], header, {k: 2 * x for k, x in arrays.items()})
        result = run / "result.json"
        result.write_text(json.dumps(json.loads(result.read_text()) | {"seconds": 7.0}))
    else:
        shutil.rmtree("tiny/policies")
        Path("tiny/runs.jsonl").unlink()
    command, endings = partial(publish, Path("runs"), "tiny", overwrite), []
    for _ in killed_at_each_step(command, "tiny"):
        opened = [row.policies() for row in store.published_rows(tiny)]
        assert len(opened) == 3 or not overwrite
        assert command()
        endings.append(files())
    assert endings == [files()] * len(endings) and len(files()) == 4


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("pop", "Unknown method 'pop'. Did you mean 'ppo'"),
        ("PPO", "name a method twice"),
        ('"mine:stedy"', "mine:stedy cannot be imported"),
    ],
)
def test_a_misspelt_method_in_a_suites_settings_is_refused(tiny, invoke, table, message):
    Path("tiny/suite.toml").write_text(f"{TINY}settings.{table} = {{ layers = [8] }}")
    code, output = invoke("compare", "--suite", "tiny", "--methods", "mine:steady", "--out", "out")
    assert code == 1 and message in output and not Path("out").exists()


def test_a_suites_settings_apply_in_any_letter_case(tiny):
    Path("tiny/suite.toml").write_text(TINY.replace("settings.ppo", "settings.PPO"))
    assert Suite.named("tiny").settings == tiny.settings == {"ppo": {"layers": [4]}}


def test_a_method_that_differs_between_tasks_is_pointed_out(tiny):
    first, second, _ = store.published_rows(tiny)
    rows = [first, replace(second, spec=second.spec.model_copy(update={"settings": {}}))]
    notes = across_tasks.summary(leaderboard.leaderboards(rows)).notes
    assert notes == ["ppo was run differently on linear than elsewhere."]


def test_v1_has_the_stated_terms_and_usable_settings():
    tasks = ["linear", "fast-reversion", "paper", "noisy-linear", "dealers", "portfolio"]
    assert (V1.scenarios, V1.seeds, V1.budget) == (tasks, 3, 1_000_000)
    assert V1.scorer == min(row.result.score.scorer for row in store.published_rows(V1))
    for method in ("nash-dqn", "nash-dqn-memory", "nash-dqn-paper", "fictitious-play", "sac"):
        methods.check(method, trading_env.parallel_env(), V1.settings.get(method, {}))
    assert V1.settings.keys() <= set(methods.BUILT_IN)
    assert sum(path.stat().st_size for path in V1.folder.rglob("*")) < 15e6


def test_v1_has_every_seed_of_every_learner_on_every_task():
    rows = store.published_rows(V1)
    learners = set(methods.BUILT_IN) - {*methods.RULES, *methods.MODEL_BASED, "psro"}
    pairs = {*product(learners, V1.scenarios), *((x.spec.method, x.spec.scenario) for x in rows)}
    expected = [(*pair, seed) for pair in sorted(pairs) for seed in range(V1.seeds)]
    assert sorted((x.spec.method, x.spec.scenario, x.spec.seed) for x in rows) == expected
    assert all(len(row.result.curve) > 1 for row in rows if not row.yardstick)


def test_a_gain_below_its_resolution_is_marked_in_brief_too():
    scores = [row.result.score for row in store.published_rows(V2)]
    found = [score for score in scores if score.search != "exact" and score.found]
    marks = {(x.gain < x.resolution, x.gain_text(brief=True).endswith("†")) for x in found}
    assert marks == {(True, True), (False, False)}


def test_v2_has_every_seed_of_every_method_at_both_budgets():
    rows = store.published_rows(V2)
    rules = zip(["twap", "skew", "lean", "shade", "middle"], V2.scenarios, strict=True)
    solvers = zip(["reference", *["exact"] * 4], V2.scenarios, strict=True)
    pairs = [*product(V2.learners, V2.scenarios), *rules, *solvers, ("solo", "paper")]
    expected = [(*pair, seed) for pair in sorted(pairs) for seed in range(V2.seeds)]
    assert sorted((x.spec.method, x.spec.scenario, x.spec.seed) for x in rows) == expected
    assert all(row.at_short_budget() for row in rows)


@pytest.mark.parametrize(
    ("suite", "method", "task"),
    [
        (V1, "nash-dqn", "dealers"),
        (V1, "ppo", "dealers"),
        (V1, "fictitious-play", "paper"),
        (V2, "nash-dqn", "storage"),
        (V2, "nash-dqn-memory", "auction"),
        (V2, "maddpg", "dealers"),
        (V2, "psro", "best-quote"),
    ],
)
def test_published_policies_score_as_their_rows_say(suite, method, task):
    rows = store.published_rows(suite)
    assert not any(map(suite.misfit, rows))
    by_run = {(row.spec.method, row.spec.scenario, row.spec.seed): row for row in rows}
    assert_scores_as_published(suite, by_run[method, task, 0])

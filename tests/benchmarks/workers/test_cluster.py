"""A real Dask scheduler and worker, which share no folder and no search path with the caller."""

import csv
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

import benchmarks
from nash_agents import NashDQN

CLUSTER = """
import asyncio
from distributed import Scheduler, Worker
async def main():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    async with Scheduler(port=0, **local) as scheduler:
        async with Worker(scheduler.address, nthreads=1, **local):
            print(scheduler.address, flush=True)
            await asyncio.Event().wait()
asyncio.run(main())
"""
MINE = """
import os
import numpy as np
def mine(env, seed, budget):
    from late import SLOPE
    print("trim:", os.environ.get("MALLOC_TRIM_THRESHOLD_"), env.parameters.impact_model)
    game = env.batched(budget // 3)
    game.reset(seed=seed)
    for _ in range(3):
        game.step(np.zeros((budget // 3, 2, 1)))
    return lambda seen: -SLOPE * seen[:, 4:5]
"""
MODEL = """
import dataclasses, trading_env
@dataclasses.dataclass(frozen=True)
class Fading(trading_env.ImpactModel):
    keep: float = 0.5
    def step(self, p, factors, flow):
        return (self.keep * factors[0] + 0.01 * flow * p.dt,)
"""


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with subprocess.Popen(
        [sys.executable, "-c", CLUSTER],
        cwd=tmp_path_factory.mktemp("elsewhere"),
        env=os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"},  # as a nanny does
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
    ) as cluster:
        yield cluster.stdout.readline().strip()
        cluster.kill()


def test_a_real_cluster_with_no_shared_folder(address, invoke, write, no_report, monkeypatch):
    write("remote.py", "from remote_helper import mine\n")
    write("remote_helper.py", MINE)
    write("late.py", "SLOPE = 0.2\n")
    write("kernels.py", MODEL)
    # Nothing may fall back to running here.
    monkeypatch.setattr("benchmarks.workers.processes.run_locally", None)
    command = "compare --methods nash-dqn remote:mine --seeds 1 --effort 0.002 --budget 600"
    market = "--set n_agents=2 n_steps=3 impact_model=kernels:Fading impact_model.keep=0.7"
    code, output = invoke(*command.split(), *market.split(), "--scheduler", address, "--out", "out")
    assert code == 0, output
    learned, theirs = csv.DictReader(Path("out/results.csv").read_text().splitlines())
    assert theirs["timesteps"] == "600"
    assert NashDQN.load(Path("out", learned["folder"])).num_timesteps == int(learned["timesteps"])
    assert "trim: None Fading(keep=0.7)" in Path("out", theirs["folder"], "log.txt").read_text()


def test_a_failure_is_reported_and_ctrl_c_ends_the_run_under_way(
    address, write, tmp_path, monkeypatch
):
    pid_file, said = tmp_path / "pid", []

    def raises(env, seed, budget):
        raise KeyError("no such knob")

    def sleeps(env, seed, budget):
        child = subprocess.Popen(["sleep", "300"])
        pid_file.write_text(str(child.pid))
        child.wait()

    def say(_, text):
        said.append(text)
        if text.startswith("Failed"):
            wait_for(lambda: pid_file.exists() and pid_file.read_text())
            raise KeyboardInterrupt

    monkeypatch.setattr("benchmarks.common.display.Display.say", say)
    with pytest.raises(KeyboardInterrupt):
        benchmarks.compare("out", methods=[raises, sleeps], seeds=1, scheduler=address)
    (failure,) = (text for text in said if text.startswith("Failed"))
    assert "raises() failed. KeyError: 'no such knob'" in failure
    wait_for(lambda: not Path("/proc", pid_file.read_text()).exists())


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)

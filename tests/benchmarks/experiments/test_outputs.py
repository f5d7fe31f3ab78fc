"""No command loses a file that it did not write."""

import base64
from pathlib import Path

import pytest

TRAIN = "train", "--method", "twap", "--effort", 0.002, "--set", "n_steps=2", "--out", "out"


def contents():
    return {path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["results.csv", "report.html", "runs/twap_paper_seed0/log.txt"])
def test_compare_refuses_a_users_file_and_overwrite_keeps_it(compare, write, name):
    write(f"out/{name}", "my own")
    with pytest.raises(FileExistsError, match=Path(name).name):
        compare(methods="twap")
    assert Path("out", name).read_text() == "my own"
    assert len(compare(methods="twap", overwrite=True).rows) == 1 and b"my own" in contents()


@pytest.mark.parametrize("name", ["policy.png", "progress.json", "run.json", "model.safetensors"])
def test_train_refuses_a_users_file_and_overwrite_keeps_it(invoke, write, no_pictures, name):
    others = ".notes.partial", ".lock", "results.csv", ".policy.png.partial"
    for each in (name, *others):
        write(f"out/{each}", f"my {each}")
    write("out/.result.json.123.partial", "left by a kill")
    code, output = invoke(*TRAIN)
    assert code == 1 and name in output
    code, output = invoke(*TRAIN, "--overwrite")
    assert code == 0 and f"kept as {Path(name).stem}.kept-1" in output
    assert contents() >= {f"my {each}".encode() for each in (name, *others)}
    assert b"left by a kill" not in contents()


def test_an_edited_output_is_kept_and_only_our_stale_figures_go(compare, write):
    compare(methods="twap", title="first")
    write("out/results.csv", "annotated")
    write("out/figures/second.png", "my figure")
    compare(methods="twap", title="second")
    assert Path("out/results.kept-1.csv").read_text() == "annotated"
    assert {path.name: path.read_text() for path in Path("out/figures").iterdir()} == {
        "second.png": "second",
        "second.kept-1.png": "my figure",
    }
    assert not list(Path("out").glob("report.kept*"))


def test_the_outputs_of_format_1_are_known_without_a_list(compare, write):
    columns = "value,gain,stderr,timesteps,seconds,nash_conv,clipped,distance,loss,folder"
    write("out/results.csv", f"method,scenario,seed,{columns}\r\n")
    write("out/report.html", f"nash-trading compare {base64.b64encode(b'ours').decode()}")
    write("out/figures/paper_policy.png", "ours")
    write("out/figures/my_policy.png", "theirs")
    Path("out/runs").mkdir()
    compare(methods="twap")
    assert not list(Path("out").rglob("*.kept*"))
    assert b"theirs" in contents() and b"ours" not in contents()


@pytest.mark.parametrize(
    ("command", "advice"),
    [
        ("compare --methods mine:stop", "the same command without --overwrite"),
        ("train --method mine:stop", "--resume in place of --overwrite"),
    ],
)
def test_the_advice_after_ctrl_c_deletes_nothing(invoke, write, in_process, command, advice):
    write("mine.py", "def stop(env, seed, budget):\n    raise KeyboardInterrupt\n")
    code, output = invoke(*command.split(), "--out", "out", "--overwrite")
    assert code == 130 and advice in output

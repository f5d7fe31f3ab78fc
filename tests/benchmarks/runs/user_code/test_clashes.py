import os
import subprocess
import sys

import pytest

import baselines
from benchmarks.runs.user_code.fingerprint import shipment
from benchmarks.runs.user_code.loading import MethodError, load_object


@pytest.mark.parametrize("name", ["baselines", "benchmarks"])
@pytest.mark.parametrize("init", [True, False])
def test_a_users_package_of_our_name_means_itself_within_itself(write, name, init):
    if init:
        write(f"{name}/__init__.py", "")
    write(f"{name}/rules.py", "twap = 'theirs'\n")
    write(f"{name}/mine.py", f"import {name}.rules\nfrom {name}.rules import twap\n")
    assert load_object(f"{name}.mine:twap", "method") == "theirs"
    assert f"{name}/rules.py" in shipment([f"{name}.mine:twap"])
    assert (
        load_object("baselines.exact.riccati:exact_equilibrium", "x") is baselines.exact_equilibrium
    )


def test_elsewhere_the_clash_is_named(write):
    write("baselines/nets.py", "")
    write("mine.py", "import baselines.nets\n")
    with pytest.raises(MethodError, match="package of the same name"):
        load_object("mine:method", "method")


def test_a_script_beside_such_a_package_is_told_why_it_cannot_compare(write):
    write("baselines/__init__.py", "")
    command = [sys.executable, "-c", "import benchmarks; benchmarks.compare"]
    error = subprocess.run(command, capture_output=True, text=True, check=False).stderr
    assert f"{os.sep}baselines{os.sep}__init__.py hides nash-trading's package" in error

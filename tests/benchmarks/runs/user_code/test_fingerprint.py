from pathlib import Path

import pytest

from benchmarks.runs.user_code import loading
from benchmarks.runs.user_code.fingerprint import fingerprint, shipment

FILES = {
    "mine.py": '''
"""Mine."""
import importlib
import numpy as np
from kit import tools
from starred import *
RATE, UNUSED = 1, 2
SIZE = 3
SPARE = 4
def helper():
    return SIZE + star
def method(env, seed, budget):
    """Trains."""
    from late import value
    return helper() + tools.f() + value + importlib.import_module("named").n  # sum
def other(env, seed, budget):
    return "other"
if __name__ == "__main__":
    print("script")
''',
    "kit/__init__.py": "",
    "kit/tools.py": "from .deep import g\ndef f():\n    return g()\n",
    "kit/deep.py": "def g():\n    return 10\ndef h():\n    return 11\n",
    "late.py": "value = 20\nspare = 21\n",
    "named.py": "n = 30\n",
    "starred.py": "star = 40\n",
}


@pytest.mark.parametrize(
    ("name", "old", "new", "counts"),
    [
        ("mine.py", "SIZE = 3", "SIZE = 5", True),
        ("mine.py", "return SIZE", "return -SIZE", True),
        ("mine.py", "from kit import tools", "import late as tools", True),
        ("mine.py", "SPARE = 4", "np.random.seed(4)", True),
        ("kit/deep.py", "10", "12", True),
        ("late.py", "20", "22", True),
        ("named.py", "30", "31", True),
        ("starred.py", "40", "41", True),
        ("mine.py", "SPARE = 4", "SPARE = 5\nimport json", False),
        ("mine.py", '"other"', '"another"', False),
        ("mine.py", "Trains.", "Learns.", False),
        ("mine.py", "# sum", "", False),
        ("mine.py", "script", "main", False),
        ("kit/deep.py", "11", "13", False),
        ("late.py", "21", "23", False),
    ],
)
def test_an_edit_counts_if_the_method_can_reach_it(write, name, old, new, counts):
    for each, text in FILES.items():
        write(each, text)
    before = fingerprint("mine:method")
    write(name, FILES[name].replace(old, new))
    assert (fingerprint("mine:method") != before) == counts


def test_what_a_method_imports_however_late_is_shipped(write, monkeypatch):
    for each, text in (FILES | {"diary.py": ""}).items():
        write(f"library/{each}", text)
    monkeypatch.syspath_prepend(Path("library").resolve())
    assert shipment(["mine:method"]) == {name: text.encode() for name, text in FILES.items()}


CELL = """
import dataclasses, torch
NAMES = {"a", "b", "c"}
WEIGHTS = torch.ones(3)
@dataclasses.dataclass
class Rule:
    slope: float = 0.2
    def act(self, x):
        return self.slope * x
def method(env, seed, budget):
    return Rule().act(WEIGHTS), NAMES, method
"""


@pytest.mark.parametrize(
    ("old", "new"), [("0.2", "0.3"), ("* x", "/ x"), ("ones", "zeros"), ('"c"', '"d"')]
)
def test_a_cell_run_again_is_the_same_code_until_it_is_edited(old, new):
    def of(source, number):
        cell = {"__name__": "__main__"}
        exec(compile("\n" * number + source, f"<cell {number}>", "exec"), cell)
        with loading.asked_for([], {"cell:method": cell["method"]}):
            return fingerprint("cell:method")

    assert of(CELL, 1) == of(CELL, 2) != of(CELL.replace(old, new), 1)

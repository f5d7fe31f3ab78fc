import ast
import subprocess
import sys
from pathlib import Path

import pytest

import baselines


def test_a_rule_and_the_settings_load_without_stable_baselines():
    code = """
import sys, baselines, trading_env
baselines.twap(trading_env.parallel_env()), baselines.NotApplicableError, baselines.rules
assert "torch" not in sys.modules
import baselines.self_play.settings, baselines.common.policy_set
baselines.FictitiousPlaySettings()
assert "stable_baselines3" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_type_checkers_and_programs_see_the_same_exports():
    tree = ast.parse(Path(baselines.__file__).read_text())
    block = next(node for node in tree.body if isinstance(node, ast.If))
    typed = {alias.name: line.module for line in block.body for alias in line.names}
    lazy = {name: f"baselines.{home}" for home, names in baselines._HOMES.items() for name in names}
    assert typed == lazy and sorted(lazy) == sorted(baselines.__all__)
    assert all(getattr(baselines, name) and name in dir(baselines) for name in lazy)
    with pytest.raises(AttributeError, match="twapp"):
        _ = baselines.twapp

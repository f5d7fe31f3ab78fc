"""Pooling the rules of neighbouring steps, on rules whose truth is known."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nash_agents.least_squares.smoothing import Precision, smoothed

RULES, INPUTS = 20, 4
seeds = st.integers(0, 2**16)


def precisions(rng, error):
    """The inputs are correlated, and differently so at each step."""
    mixes = np.eye(INPUTS) + 0.2 * rng.standard_normal((RULES, INPUTS, INPUTS))
    return [Precision(mix @ mix.T, INPUTS, np.full(1, error**2)) for mix in mixes]


@given(seeds)
def test_rules_that_differ_by_luck_alone_come_closer_to_the_truth(seed):
    rng = np.random.default_rng(seed)
    luck = 0.1 * rng.standard_normal((RULES, INPUTS, 1))
    assert np.linalg.norm(smoothed(1 + luck, precisions(rng, 0.15)) - 1) < np.linalg.norm(luck)


@given(seeds)
def test_precise_rules_keep_their_differences(seed):
    rng = np.random.default_rng(seed)
    rules = rng.standard_normal((RULES, INPUTS, 1))
    assert (smoothed(rules, precisions(rng, 1e-4)) == rules).all()


@given(seeds)
def test_an_input_that_no_rule_reads_stays_unread(seed):
    rng = np.random.default_rng(seed)
    rules = 1 + 0.1 * rng.standard_normal((RULES, INPUTS, 1))
    rules[:, 2:] = 0
    pooled = smoothed(rules, precisions(rng, 0.5))
    assert (pooled[:, :2] != rules[:, :2]).any() and not pooled[:, 2:].any()

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from nash_agents.common.history import HistoryNetwork, Whitening, recent_steps


def episodes(steps, seed):
    """A huge offset, a column that nearly repeats another, and one that repeats it exactly."""
    rng = np.random.default_rng(seed)
    walk, small = rng.standard_normal((2, steps, 300, 1)).cumsum(1)
    seen = np.concatenate([1e3 + walk, walk + 0.05 * small, 2 * walk], -1)
    return seen, rng.standard_normal((steps, 300, 1))


def network(seen, done):
    whitening = Whitening.fit(seen, done, recent_steps(len(seen), 3, 1))
    return HistoryNetwork(whitening, 1, torch.Generator().manual_seed(0))


@settings(max_examples=6)
@given(st.integers(1, 8), st.integers(0, 99))
def test_the_inputs_are_white_and_hold_the_whole_of_a_short_episode(steps, seed):
    seen, done = episodes(steps, seed)
    white = network(seen, done).episode_inputs(*map(torch.tensor, (seen, done)))[-1, :, 4:].numpy()
    white = white[:, white.any(0)]
    assert white.shape[1] == 3 * steps - 1
    np.testing.assert_allclose(white.T @ white / len(white), np.eye(white.shape[1]), atol=1e-3)


@pytest.mark.parametrize("steps", [3, 70])
def test_step_by_step_equals_all_at_once_and_never_reads_ahead(steps):
    seen, done = map(torch.tensor, episodes(steps, 0))
    net = network(seen.numpy(), done.numpy()).requires_grad_(False)
    for parameter in net.parameters():
        parameter.normal_(0, 0.1, generator=torch.Generator().manual_seed(1))
    whole, recall = net.over_episodes(net.episode_inputs(seen, done)), net.begin()
    for step in range(steps):
        assert torch.allclose(net(net.inputs(recall, seen[step]), step), whole[step], atol=1e-4)
        recall.record(done[step])

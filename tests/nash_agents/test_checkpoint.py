import copy
import gzip
import os
import pickle
import stat
from multiprocessing.reduction import ForkingPickler
from pathlib import Path

import numpy as np
import pytest
import torch

import trading_env
from nash_agents import NashDQN
from nash_agents.common.networks import MLP
from nash_agents.common.soap import Soap
from nash_agents.common.storage import write_atomically

SEEN = np.random.default_rng(0).normal([2, 10, 0, 0, 0], 1, (7, 5))
TINY = dict.fromkeys(["policy_layers", "value_layers", "advantage_layers"], (4,))
COPIERS = [
    copy.deepcopy,
    lambda thing: pickle.loads(pickle.dumps(thing)),
    lambda thing: pickle.loads(ForkingPickler.dumps(thing)),  # as multiprocessing sends it
]


@pytest.mark.parametrize(("share", "copier"), list(zip([1, 0.8, 0], COPIERS, strict=True)))
def test_a_copy_learns_as_the_original_does_and_leaves_it_alone(share, copier):
    few = {"updates": 12, "batch_size": 8, "action_scale": 2, "refine_share": 0.75}
    model = NashDQN(trading_env.parallel_env(), 0, **TINY | few)
    if share:
        model.learn(2700, lambda model: model.progress < share)
    before = model.policy()(SEEN)
    other = copier(model).learn(2700)
    assert (copy.deepcopy(model).policy()(SEEN) == before).all()
    model.learn(2700)
    assert (other.policy()(SEEN) == model.policy()(SEEN)).all() and other.history == model.history
    assert (model.policy()(SEEN) != before).all()


@pytest.mark.parametrize("name", ["paper", "refined"])
def test_a_model_that_release_0_1_pickled_part_way_acts_and_ends_as_it_did(name):
    path = Path(__file__).with_name("released_models.pickle.gz")
    recorded = pickle.loads(gzip.decompress(path.read_bytes()))[name]
    model = pickle.loads(recorded["pickle"])
    assert model.policy()(SEEN) == pytest.approx(np.array(recorded["then"]), abs=1e-5)
    model.set_env(trading_env.parallel_env())
    # SOAP's first steps magnify the last bits, which depend on the processor.
    ended = pytest.approx(np.array(recorded["at_the_end"]), abs=0.05 if name == "refined" else 1e-4)
    assert model.learn().policy()(SEEN) == ended and model.progress == 1


@pytest.mark.parametrize("copier", COPIERS[:2])
def test_a_copy_of_soap_takes_the_same_steps(copier):
    def descend(network, optimizer):
        for _ in range(3):
            (network(torch.eye(2)) - 1).square().sum().backward()
            optimizer.step(0.1)
        return network(torch.eye(2))

    network = MLP(2, (3,), 1, torch.Generator().manual_seed(0))
    pair = network, Soap([network])
    before = descend(*pair)
    assert torch.equal(descend(*copier(pair)), after := descend(*pair)) and (after != before).all()


def test_the_directory_is_flushed_after_the_rename(tmp_path, monkeypatch):
    flushed, path = [], tmp_path / "file"

    def note(descriptor):
        flushed.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), path.exists()))

    monkeypatch.setattr(os, "fsync", note)
    write_atomically(path, b"content")
    assert flushed == [(False, False), (True, True)]

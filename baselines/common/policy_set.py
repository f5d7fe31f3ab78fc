"""Finished policies that can be saved, for learners that have no model class of their own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

from baselines.common.dense_policy import DensePolicy
from baselines.common.recurrent_policy import RecurrentPolicy
from nash_agents.common import storage
from nash_agents.common.learner import Learner
from nash_agents.common.storage import Folder, prefixed, under
from nash_agents.common.validation import plain, suggest

Report = Callable[[Callable[[], Any], float], None]
"""Told during training how to get the policies so far, and the share of the work that is done."""


class PolicySet(Learner):
    """A `DensePolicy` or a `RecurrentPolicy` for each group of agents."""

    KIND = "policy-set"

    def __init__(
        self, groups: Sequence[Sequence[Any]], policies: Sequence[DensePolicy | RecurrentPolicy]
    ) -> None:
        self._groups, self._policies = [list(group) for group in groups], list(policies)
        self._by_agent = {a: p for group, p in zip(groups, policies, strict=True) for a in group}
        self.possible_agents = list(self._by_agent)

    def policy(self, agent: Any = None) -> Any:
        if agent is not None and agent not in self._by_agent:
            raise ValueError(f"Unknown agent {agent!r}. {suggest(agent, map(str, self._by_agent))}")
        return self._by_agent[self.possible_agents[0] if agent is None else agent]

    def save(self, folder: Folder) -> None:
        headers = []
        arrays: storage.Arrays = {}
        for index, policy in enumerate(self._policies):
            header, content = policy.stored()
            headers.append(header)
            arrays |= prefixed(str(index), content)
        described = {"groups": plain(self._groups), "policies": headers}
        storage.save_model(folder, self.KIND, described, arrays)

    @classmethod
    def load(cls, folder: Folder) -> Self:
        header, arrays = storage.load_model(folder, cls.KIND)
        with storage.reading(Path(folder) / storage.MODEL_FILE):
            policies = [
                (RecurrentPolicy if "head" in each else DensePolicy).restored(
                    each, under(str(index), arrays)
                )
                for index, each in enumerate(header["policies"])
            ]
            # JSON has turned any name that was a tuple into a list.
            groups = [[tuple(a) if type(a) is list else a for a in g] for g in header["groups"]]
            return cls(groups, policies)

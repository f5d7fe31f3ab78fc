"""Algorithm 2 of the paper."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from baselines.common.dense_policy import DensePolicy
from baselines.fictitious_play.state import Response, State

Pools = Sequence[Sequence[DensePolicy]]
BestResponse = Callable[[int, Pools], Response]
"""From a group's number, and the pool that each group plays, to one trader's response."""


def fictitious_play(state: State, best_response: BestResponse, rivals: str) -> Iterator[None]:
    """Play the rounds that are left in `state.plan`, and yield after each.

    The paper has one group of like traders, and `rivals="latest"`. It returns the last response.
    """
    # Initialize the other agents' policies. With no response yet, they are idle.
    others = state.pools(rivals)
    # For iteration b ← 1 to B:
    for _ in range(state.plan.rounds_done, state.plan.rounds):
        # Optimize u_0, assuming that the others act according to their policies.
        responses = [best_response(group, others) for group in range(len(others))]
        # Assign this iteration's optimum to all other agents.
        state.add_round(responses)
        others = state.pools(rivals)
        yield

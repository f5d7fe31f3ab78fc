"""A comparison that joins a published suite."""

from __future__ import annotations

from typing import Any

from benchmarks.experiments.experiment import MARKET, Experiment
from benchmarks.published.suite import Suite


def within_suite(e: Experiment, suite: Suite) -> Experiment:
    """`e` with the suite's terms. It may pick some of the tasks, and the first of the seeds.

    Raises:
        ValueError: `e` asks for runs that could not be ranked with the published ones.
    """
    suite.require_scorer()
    given = e.model_fields_set
    terms: dict[str, Any] = {"budget": suite.budget, "effort": suite.effort}
    terms |= {"memory": True, "discount": None}
    changed = [key for key, value in terms.items() if key in given and getattr(e, key) != value]
    if e.market or e.table(e.sweep, MARKET):
        changed.append("the parameters of its tasks")
    seeds = e.seeds if "seeds" in given else max(1, suite.seeds - e.first_seed)
    if e.first_seed + seeds > suite.seeds:
        changed.append("seeds")
    if changed:
        raise ValueError(
            f"Suite {suite.name} fixes {' and '.join(changed)}, since other runs cannot be ranked "
            f"with its own: {suite.budget:,} timesteps, effort {suite.effort:g}, and seeds 0 to "
            f"{suite.seeds - 1}. Leave that out, or compare without the suite."
        )
    defaults = {"methods": [], "curve_points": suite.curve_points, "scenarios": suite.scenarios}
    if "scenarios" in given:
        terms["scenarios"] = [suite.task(name) for name in e.scenarios]
    terms |= {key: value for key, value in defaults.items() if key not in given}
    return e.model_copy(update=terms | {"seeds": seeds, "market": suite.market})

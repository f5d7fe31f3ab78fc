"""What Nash-DQN is measured against: exact solutions, rules, fictitious play and self-play.

Each name is imported on first use, since Stable-Baselines3 and torch take seconds to load.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from baselines._moved import MOVED
from trading_env import former_names

if TYPE_CHECKING:
    from baselines.bridges.sb3 import MarketVecEnv
    from baselines.bridges.sb3_policy import from_sb3
    from baselines.exact.cooperative import cooperative_optimum
    from baselines.exact.linear_game import NoEquilibriumError, NotApplicableError
    from baselines.exact.riccati import LinearSolution, Solution, exact_equilibrium
    from baselines.fictitious_play.learner import FictitiousPlay
    from baselines.fictitious_play.settings import FictitiousPlaySettings
    from baselines.rules import idle, solo, twap

__all__ = [
    "FictitiousPlay",
    "FictitiousPlaySettings",
    "LinearSolution",
    "MarketVecEnv",
    "NoEquilibriumError",
    "NotApplicableError",
    "Solution",
    "cooperative_optimum",
    "exact_equilibrium",
    "from_sb3",
    "idle",
    "solo",
    "twap",
]

_HOMES = {
    "bridges.sb3": ["MarketVecEnv"],
    "bridges.sb3_policy": ["from_sb3"],
    "exact.cooperative": ["cooperative_optimum"],
    "exact.linear_game": ["NoEquilibriumError", "NotApplicableError"],
    "exact.riccati": ["LinearSolution", "Solution", "exact_equilibrium"],
    "fictitious_play.learner": ["FictitiousPlay"],
    "fictitious_play.settings": ["FictitiousPlaySettings"],
    "rules": ["idle", "solo", "twap"],
}
_former_module = former_names.keep(__name__, MOVED)

if not TYPE_CHECKING:  # a type checker would accept any misspelt name

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{home}"), name)
            if name == home.partition(".")[0]:
                return import_module(f"{__name__}.{name}")
        return _former_module(name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})

"""What Nash-DQN is measured against: exact solutions, rules, fictitious play and self-play."""

from baselines.cooperative import cooperative_optimum
from baselines.exact import LinearSolution, Solution, exact_equilibrium
from baselines.fictitious_play import FictitiousPlay
from baselines.linear_game import NoEquilibriumError, NotApplicableError
from baselines.response import FictitiousPlaySettings
from baselines.rules import idle, solo, twap
from baselines.sb3_bridge import MarketVecEnv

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
    "idle",
    "solo",
    "twap",
]

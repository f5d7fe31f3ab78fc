"""What Nash-DQN is measured against: exact solutions, rules, fictitious play and self-play."""

from baselines._moved import MOVED
from baselines.bridges.sb3 import MarketVecEnv
from baselines.exact.cooperative import cooperative_optimum
from baselines.exact.linear_game import NoEquilibriumError, NotApplicableError
from baselines.exact.riccati import LinearSolution, Solution, exact_equilibrium
from baselines.fictitious_play.learner import FictitiousPlay
from baselines.fictitious_play.response import FictitiousPlaySettings
from baselines.rules import idle, solo, twap
from trading_env import former_names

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
__getattr__ = former_names.keep(__name__, MOVED)

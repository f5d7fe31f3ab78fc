"""Nash-DQN for any PettingZoo parallel game with Box observations and actions."""

from nash_agents.divergence import DivergenceError
from nash_agents.nash_dqn import NashDQN
from nash_agents.settings import PRESETS, NashDQNSettings
from nash_agents.storage import StoredRunError

__all__ = ["PRESETS", "DivergenceError", "NashDQN", "NashDQNSettings", "StoredRunError"]

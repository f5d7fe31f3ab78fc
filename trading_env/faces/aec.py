"""The PettingZoo turn-by-turn (AEC) face."""

from __future__ import annotations

from typing import Any

import numpy as np
from pettingzoo.utils.conversions import parallel_to_aec_wrapper

from trading_env.faces.parallel import TradingEnv
from trading_env.market.running import as_numbers
from trading_env.market.scenarios import Scenario


class TradingAECEnv(parallel_to_aec_wrapper):
    """Traders hand in their rates in turn, and the market moves after the last of them."""

    env: TradingEnv

    def __init__(self, scenario: Scenario = "paper", **arguments: Any) -> None:
        super().__init__(TradingEnv(scenario, **arguments))

    def step(self, action: Any) -> None:
        if not getattr(self, "agents", None):
            self.env.market.check_running()
        agent = self.agent_selection
        # Checked on its own turn: once the last trader has moved, it is too late to replace.
        if not self.terminations[agent]:
            action = as_numbers(action, (1,), agent).reshape(1).copy()
            if np.isnan(action).any():
                raise ValueError(f"The action of {agent} is NaN.")
        elif action is not None:
            raise RuntimeError(f"The episode has ended for {agent}. Step with None, or reset().")
        super().step(action)

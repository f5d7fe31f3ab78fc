"""Market units and normalised units, and carrying a policy from one to the other."""

from __future__ import annotations

import math
from typing import overload

import numpy as np

from trading_env.market.parameters import MarketParameters
from trading_env.policies.conversion import converted
from trading_env.policies.kinds import AnyPolicy, Policy, PolicyWithMemory


class Units:
    """Fixed constants, derived from the parameters, that bring observations to about unit scale.

    Attributes:
        center, scale: `[features]`; a normalised observation is (observation − center) / scale.
        max_rate: the rate that a normalised action of 1 stands for.
        typical_rate: the rate that unwinds a typical inventory over the horizon.
    """

    def __init__(self, parameters: MarketParameters) -> None:
        p = parameters
        mean, std = p.per_trader("initial_inventory_mean"), p.per_trader("initial_inventory_std")

        def summed(members: list[int]) -> float:
            return math.hypot(mean[members].sum(), float(np.linalg.norm(std[members])))

        inventory = math.sqrt(np.mean(mean**2 + std**2)) or p.max_rate * p.horizon / 20
        flow = max(summed(list(range(p.n_agents))), inventory) / 2
        memory = min(p.horizon, 1 / p.impact_decay) if p.impact_decay else p.horizon
        push = p.transient_impact * (flow / p.horizon) ** p.impact_exponent * memory
        impact = math.hypot(p.initial_impact_std, push)
        noise = p.volatility * math.sqrt(p.horizon)
        price = math.hypot(p.initial_price_std, noise, p.permanent_impact * flow, push)
        scale = [p.horizon / math.sqrt(12), price or 1.0, impact or 1.0, flow, inventory]
        if p.information == "public":
            scale += [max(summed(list(members)), inventory) for members in p.groups]
        self.scale = np.array(scale)
        self.center = np.zeros(len(scale))
        self.center[:2] = p.horizon / 2, p.mean_price
        self.max_rate = p.max_rate
        self.typical_rate = min(inventory / p.horizon, p.max_rate)

    @overload
    def to_market(self, policy: PolicyWithMemory) -> PolicyWithMemory: ...
    @overload
    def to_market(self, policy: Policy) -> Policy: ...
    def to_market(self, policy: AnyPolicy) -> AnyPolicy:
        """A policy for normalised envs, as a policy for envs in market units."""
        return converted(policy, self.center, self.scale, self.max_rate)

    @overload
    def to_normalized(self, policy: PolicyWithMemory) -> PolicyWithMemory: ...
    @overload
    def to_normalized(self, policy: Policy) -> Policy: ...
    def to_normalized(self, policy: AnyPolicy) -> AnyPolicy:
        """A policy for envs in market units, as a policy for normalised envs."""
        return converted(policy, -self.center / self.scale, 1 / self.scale, 1 / self.max_rate)

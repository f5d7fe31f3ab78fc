"""Your own price model, from its definition to a report in runs/momentum/report.html.

python own_model.py [TIMESTEPS [DASK_SCHEDULER]]
"""

import sys
from dataclasses import dataclass

import benchmarks
import trading_env


@dataclass(frozen=True)
class Momentum(trading_env.PriceModel):
    """The price keeps a share of its own last move, which traders see."""

    carry: float = 0.5
    n_factors, n_shocks, n_observed = 1, 1, 1

    def step(self, p, time, price, factors, shocks):
        change = self.carry * factors[0] + p.volatility * p.dt**0.5 * shocks[0]
        return change, (change,)


if __name__ == "__main__":
    timesteps = int(sys.argv[1]) if sys.argv[1:] else 200_000
    trading_env.check_model(Momentum())
    benchmarks.compare(
        "runs/momentum",
        methods=["nash-dqn", "twap"],
        market={"price_model": Momentum(carry=0.6), "volatility": 0.2},
        scenarios=["linear"],
        seeds=1,
        budget=timesteps,
        effort=min(1, timesteps / 200_000),
        curve_points=0,
        scheduler=sys.argv[2] if sys.argv[2:] else None,
    )

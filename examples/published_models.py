"""Four published models of execution, as open-loop equilibria of the market."""

import math

import baselines
import trading_env

PLAIN = {
    "impact_exponent": 1,
    "mean_reversion": 0,
    "permanent_impact": 0,
    "transient_impact": 0,
    "transaction_cost": 0,
    "initial_inventory_std": 0,
    "must_finish": True,
    "max_rate": 1e6,
    "horizon": 20,
    "n_steps": 20,
}
KEPT = 0.9  # The decay kernel is KEPT**lag, with steps of length 1.
DECAYING = {"transient_impact": KEPT, "impact_decay": -math.log(KEPT), "temporary_impact": 0.5}
LASTING = {"fill_point": 0.5, "permanent_impact": 0.05}

# Each model has the traders' starting inventories, and the market's parameters.
MODELS = {
    # transaction_cost is their temporary impact, and urgency is risk aversion times variance.
    "Almgren and Chriss": ([20], LASTING | {"transaction_cost": 0.1, "urgency": 0.01}),
    "Obizhaeva and Wang": ([20], DECAYING),
    # transaction_cost is their θ. Below 1/4, the schedules oscillate.
    "Schied and Zhang": ([20, 0], DECAYING | {"transaction_cost": 0.05}),
    # Their model is in continuous time, which more steps approach.
    "Carlin, Lobo and Viswanathan": ([20, 0], LASTING | {"temporary_impact": 0.1}),
}

if __name__ == "__main__":
    for name, (starts, values) in MODELS.items():
        env = trading_env.parallel_env(
            n_agents=len(starts), initial_inventory_mean=starts, **PLAIN | values
        )
        solved = baselines.open_loop_equilibrium(env)
        print(f"{name}: the gain is {solved.gain:.1g}. Each trader's inventory, step by step:")
        print(solved.inventory.round(1))

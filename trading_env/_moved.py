"""Former module names that still import. `trading_env.former_names` explains the table."""

MOVED = {
    "aec": ["faces.aec"],
    "batched": ["faces.batched"],
    "dynamics": ["market.dynamics"],
    "market": ["market.running"],
    "meter": ["market.meter"],
    "opponents": ["faces.opponents", "Seat=faces.opponents:SingleTraderMarket"],
    "parallel": ["faces.parallel"],
    "parameters": ["market.parameters"],
    "policies": ["policies.checks", "market.twap"],
    "rendering": ["faces.rendering"],
    "scenarios": ["market.scenarios"],
    "single": ["faces.single"],
    "units": ["market.units", "policies.conversion", "_Converted=policies.conversion:Converted"],
    "vector": ["faces.vector"],
}

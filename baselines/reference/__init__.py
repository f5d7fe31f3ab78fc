"""The reference solver: self-play on gradients through the market's formulas."""

"""From bars to the parameters of a market."""

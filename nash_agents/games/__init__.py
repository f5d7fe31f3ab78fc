"""Adapting to any PettingZoo env: its shape, its scales, and playing its episodes."""

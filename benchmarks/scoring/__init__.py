"""How far policies are from equilibrium, and how they fare against each other."""

from trading_env.former_names import forwarding

__getattr__ = forwarding(__name__)

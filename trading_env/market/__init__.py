"""The market itself: its parameters, scenarios, formulas and units."""

from trading_env.former_names import forwarding

__getattr__ = forwarding(__name__)

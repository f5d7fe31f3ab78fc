"""Exact solutions of linear markets."""

from trading_env.former_names import forwarding

__getattr__ = forwarding(__name__)

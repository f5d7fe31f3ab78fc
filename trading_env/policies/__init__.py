"""What a policy is, with and without memory, and how one is checked."""

from trading_env.former_names import forwarding

__getattr__ = forwarding(__name__)

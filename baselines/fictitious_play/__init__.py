"""Algorithm 2: fictitious play, with Stable-Baselines3 learning each best response."""

from trading_env.former_names import forwarding

__getattr__ = forwarding(__name__)

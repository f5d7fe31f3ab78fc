"""General-purpose learners in self-play, from SB3 and TorchRL."""

from trading_env.former_names import forwarding

__getattr__ = forwarding(__name__)

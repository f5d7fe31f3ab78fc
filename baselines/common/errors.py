"""Errors that several baselines raise."""


class NotApplicableError(ValueError):
    """A baseline does not cover this market or game. A comparison skips it, and says why."""

"""The `nash-trading` command."""

from benchmarks.cli.arguments import app, main

__all__ = ["app", "main"]

"""Describes the public names of whichever release is importable, for `api.json`."""

import inspect
from importlib import import_module

from pydantic import BaseModel
from typer.main import get_command

PACKAGES = ("trading_env", "nash_agents", "baselines", "benchmarks")
# Modules that the manual or the examples name, beside the packages' own exports.
DOCUMENTED = {
    "baselines.torchrl_bridge": ["MarketTorchEnv"],
    "baselines.torchrl_methods": ["mappo", "maddpg"],
    "baselines.self_play": ["ppo", "sac", "OnPolicySettings", "OffPolicySettings", "SACSettings"],
    "baselines.response": ["FictitiousPlaySettings"],
    "benchmarks.reference_games": ["Cournot", "LinearQuadratic"],
    "benchmarks.comparison": ["Comparison"],
    "benchmarks.experiment": ["Experiment"],
    "benchmarks.deviation": ["Deviation"],
    "benchmarks.cli": ["main"],
    "nash_agents.settings": ["NashDQNSettings"],
}


def arguments(function):
    """`[name, kind, default]` for each parameter; a required one's default is None."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _ours(thing):
    return getattr(thing, "__module__", "").partition(".")[0] in PACKAGES


def surface():
    """By `module:name`: a function's arguments, a model's fields, or None for any other value."""
    found = {}
    for module, names in ({p: import_module(p).__all__ for p in PACKAGES} | DOCUMENTED).items():
        for name in names:
            thing, key = getattr(import_module(module), name), f"{module}:{name}"
            found[key] = arguments(thing) if inspect.isfunction(thing) else None
            if not inspect.isclass(thing) or not _ours(thing) or issubclass(thing, Exception):
                continue
            if issubclass(thing, BaseModel):
                found[key] = {"fields": list(thing.model_fields)}
            else:
                found[key] = arguments(thing)
            for base in filter(_ours, thing.__mro__):
                for member in (m for m in vars(base) if not m.startswith(("_", "model_"))):
                    value = getattr(thing, member)
                    found[f"{key}.{member}"] = arguments(value) if callable(value) else None
    return found


def flags():
    commands = get_command(import_module("benchmarks.cli").app).commands
    return {name: [flag for p in c.params for flag in p.opts] for name, c in commands.items()}

"""Keeping `batched`, `normalized` and `config` from skipping a wrapper or a subclass.

They build on the market's parameters, which say nothing of rules that someone has added. A
PettingZoo wrapper forwards unknown attributes to the env inside, and tells that env nothing. The
call stack is the only place that shows it.
"""

from __future__ import annotations

import copy
import sys
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import Any, TypeVar

import numpy as np
from gymnasium.spaces import Box
from pettingzoo.utils.wrappers import BaseParallelWrapper

from trading_env.market.dynamics import Dynamics
from trading_env.market.running import Market, as_numbers

_RULES = {"step", "reset", "state", "observation_space", "action_space"}
_RULES |= {"_gather", "_rates", "_observations", "_infos"}
Method = TypeVar("Method", bound=Callable[..., Any])


class SkippedRulesError(AttributeError, TypeError):
    """An AttributeError too, so that `hasattr(wrapper, "batched")` is false."""


def forwarding_wrapper(frame: FrameType | None) -> Any:
    """The outermost wrapper whose `__getattr__` is running at `frame`, or None."""
    wrapper = None
    while frame and frame.f_code.co_name == "__getattr__" and frame.f_code.co_argcount:
        owner = frame.f_locals.get(frame.f_code.co_varnames[0])
        if any(_RULES & vars(holder).keys() for holder in type(owner).__mro__):
            wrapper = owner
        frame = frame.f_back
    return wrapper


def changes_rules(env: Any, base: type, unless: str | None = None) -> bool:
    """Whether `env`, an instance of `base`, may play otherwise than its parameters say.

    A subclass that defines the method `unless` answers for the changes made by it and its bases.
    """
    classes = [kind for kind in type(env).__mro__ if kind not in base.__mro__]
    for holder in (env, *classes):
        if unless in vars(holder):
            return False
        if _RULES & vars(holder).keys():
            return True
    market = env.market
    return type(market) is not Market or type(market.dynamics) is not Dynamics


class _RulesAware:
    def __init__(self, method: Callable[..., Any], otherwise: Callable[[Any], Any]) -> None:
        self._method, self._otherwise = method, otherwise

    def __set_name__(self, owner: type, name: str) -> None:
        self._owner = owner
        self._unless = name if name == "batched" else None

    def __get__(self, env: Any, kind: type | None = None) -> Any:
        if env is None:
            return self._method
        if (wrapper := forwarding_wrapper(sys._getframe(1))) is not None:
            return self._otherwise(wrapper)
        if changes_rules(env, self._owner, self._unless):
            return self._otherwise(env)
        return self._method.__get__(env)


def if_rules_changed(otherwise: Callable[[Any], Any]) -> Callable[[Method], Method]:
    """Decorate a method. For an env with rules of its own, the attribute is `otherwise(env)`."""

    def decorate(method: Any) -> Any:
        return _RulesAware(method, otherwise)

    return decorate


def refuse_batched(env: Any) -> Any:
    name = type(env).__name__
    raise SkippedRulesError(
        f"batched() would skip the rules that {name} adds, as a wrapper or subclass of the market. "
        f"Give {name} a batched(n) of its own, or play it as it is. trading_env.batched_env gives "
        "the market without those rules."
    )


def normalized_by_wrapping(env: Any) -> Callable[[], Any]:
    return partial(_normalized_copy, env)


def _normalized_copy(env: Any) -> Any:
    if env.normalize:
        return copy.deepcopy(env)
    market = env.unwrapped.market
    for agent in env.possible_agents:
        spaces = env.observation_space(agent), env.action_space(agent)
        if spaces != (market.observation_space(), market.action_space()):
            raise SkippedRulesError(
                f"normalized() cannot convert {type(env).__name__}: this wrapper or subclass "
                "changes the observations or actions. Build it on an env with normalize=True."
            )
    return NormalizedUnits(copy.deepcopy(env))


class NormalizedUnits(BaseParallelWrapper):
    """Normalised units around an env whose added rules go on working in market units."""

    normalize = True

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.units = env.unwrapped.units
        self.action_spaces = {a: Box(-1, 1, (1,), np.float32) for a in env.possible_agents}

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def _scaled(self, observations: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        center, scale = self.units.center, self.units.scale
        return {a: ((seen - center) / scale).astype(np.float32) for a, seen in observations.items()}

    def reset(self, seed: int | None = None, options: Any = None) -> Any:
        observations, infos = self.env.reset(seed=seed, options=options)
        return self._scaled(observations), infos

    def step(self, actions: dict[str, Any]) -> Any:
        rates = {
            agent: as_numbers(action, (1,), agent).reshape(1).astype(float) * self.units.max_rate
            for agent, action in actions.items()
        }
        observations, *rest = self.env.step(rates)
        return self._scaled(observations), *rest

    def state(self) -> np.ndarray:
        state = self.env.state()
        if state.shape != self.units.state_scale.shape:
            return state
        return ((state - self.units.state_center) / self.units.state_scale).astype(np.float32)

"""A learner's env as Stable-Baselines3's callbacks expect to find it in `training_env`."""

from __future__ import annotations

from typing import Any, NoReturn

from stable_baselines3.common.vec_env import DummyVecEnv


class TrainingEnv(DummyVecEnv):
    """One env, whose attributes and methods can be reached. Only the learner plays it."""

    def __init__(self, env: Any) -> None:  # the base's wants a Gymnasium env
        self.envs, self.num_envs = [env], 1

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.envs[0], attr_name)]

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        return [getattr(self.envs[0], method_name)(*args, **kwargs)]

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError(
            "A callback cannot play the training env, which has several players. Give it an env "
            "of its own, for one player."
        )

    reset = step_async = step_wait = _refuse

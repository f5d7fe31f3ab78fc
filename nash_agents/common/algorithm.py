"""The base of learners that train: what Stable-Baselines3's callbacks and users ask of a model."""

from __future__ import annotations

import os
import sys
from abc import abstractmethod
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from nash_agents.common.learner import Learner
from nash_agents.common.storage import Folder
from nash_agents.common.validation import whole_number

if TYPE_CHECKING:
    from stable_baselines3.common.logger import Logger
    from stable_baselines3.common.vec_env import VecEnv


class Algorithm(Learner):
    """A learner with a logger, which SB3's callbacks can drive and which can be pickled.

    SB3 is imported only once a callback or a log needs it, since that takes a second.
    """

    env: Any
    num_timesteps: int
    tensorboard_log: str | None = None
    verbose = 0
    _logger: Logger | None = None
    _log_name: str | None = None
    _logged: dict[str, float] | None = None

    def configure_logging(self, tensorboard_log: Folder | None = None, verbose: int = 0) -> None:
        """Log to a new run below the folder `tensorboard_log`, and print the log if `verbose`."""
        if tensorboard_log is not None:
            if not isinstance(tensorboard_log, str | os.PathLike):
                raise TypeError(f"tensorboard_log must be a folder; got {tensorboard_log!r}.")
            if os.path.exists(tensorboard_log) and not os.path.isdir(tensorboard_log):
                raise ValueError(f"tensorboard_log must be a folder; {tensorboard_log} is a file.")
            if find_spec("tensorboard") is None:
                raise ImportError("tensorboard_log needs TensorBoard: pip install tensorboard")
            tensorboard_log = os.fspath(tensorboard_log)
        self.verbose = whole_number("verbose", int(verbose) if verbose is True else verbose or 0, 0)
        self.tensorboard_log, self._logger = tensorboard_log, None

    def name_log(self, tb_log_name: str | None) -> None:
        """Name the TensorBoard run. Under the same name, a later `learn` continues its curves."""
        if tb_log_name in (None, self._log_name):
            return
        self._log_name = tb_log_name
        if self.tensorboard_log is not None and self._logger is not None:
            self._logger.close()
            self._logger = None

    @property
    def logger(self) -> Logger:
        """SB3's logger. Without `tensorboard_log`, `verbose` or `set_logger`, it writes nothing."""
        if self._logger is None:
            from stable_baselines3.common import logger, utils

            outputs: list[logger.KVWriter] = []
            folder = None
            if self.tensorboard_log is not None:
                name = self._log_name or type(self).__name__
                number = utils.get_latest_run_id(self.tensorboard_log, name) + 1
                folder = os.path.join(self.tensorboard_log, f"{name}_{number}")
                outputs.append(logger.TensorBoardOutputFormat(folder))
            if self.verbose:
                outputs.append(logger.HumanOutputFormat(sys.stdout))
            self._logger = logger.Logger(folder, outputs)
        return self._logger

    def set_logger(self, logger: Logger) -> None:
        """Log through one from `stable_baselines3.common.logger.configure`."""
        self._logger = logger

    @abstractmethod
    def _latest_figures(self) -> dict[str, float]:
        """The newest point of the learning curve by its keys in the log, or nothing yet.

        It must include `time/total_timesteps`, which tells a new point from the last.
        """

    def log_progress(self) -> None:
        """Write the learning curve's newest point, if there is a log and it lacks that point."""
        wanted = self._logger is not None or self.tensorboard_log is not None or self.verbose
        if wanted and self._latest_figures() not in ({}, self._logged):
            self._logged = self._latest_figures()
            self.dump_logs()

    def dump_logs(self) -> None:
        """Write the latest figures, and whatever callbacks have recorded."""
        for key, value in self._latest_figures().items():
            self.logger.record(key, value)
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)

    def get_env(self) -> VecEnv | None:
        """The env as SB3's callbacks know it: a VecEnv of one, to inspect but not to step."""
        from nash_agents.common.training_env import TrainingEnv

        return None if self.env is None else TrainingEnv(self.env)

    def get_vec_normalize_env(self) -> None:
        """There is none: the scales are part of the policy."""

    def __getstate__(self) -> dict[str, Any]:
        """A logger holds open files, so a copy starts a log of its own."""
        return vars(self) | {"_logger": None}

"""A run on disk. docs/runs.md gives the format."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from pydantic import BaseModel

from baselines import FictitiousPlay
from baselines.common.policy_set import PolicySet
from benchmarks.runs import methods
from benchmarks.runs.spec import RunSpec
from benchmarks.scoring.score import Score
from nash_agents import NashDQN
from nash_agents.common import storage
from nash_agents.common.storage import MODEL_FILE, Folder, StoredRunError
from trading_env import Policies, TradingEnv

RUN_FILE, PROGRESS_FILE, RESULT_FILE, LOG_FILE = (
    "run.json",
    "progress.json",
    "result.json",
    "log.txt",
)
PICTURES = ("policy.png", "episodes.png", "learning.png")
RUN_FILES = (RUN_FILE, MODEL_FILE, PROGRESS_FILE, *PICTURES, LOG_FILE, RESULT_FILE)
MODEL_KINDS: dict[str, Any] = {kind.KIND: kind for kind in (NashDQN, FictitiousPlay, PolicySet)}


class CurvePoint(BaseModel):
    timesteps: int
    seconds: float
    gain: float


class Progress(BaseModel):
    """What had been measured when the checkpoint was written."""

    seconds: float = 0.0
    curve: list[CurvePoint] = []


class Result(Progress):
    """A finished run's figures.

    Attributes:
        distance: relative RMS from the exact equilibrium's rates, where there is one.
        loss: the Nash-Bellman loss on fresh play, for Nash-DQN.
        stand_in_error: set if the stored network only imitates the policy that was scored.
    """

    score: Score
    timesteps: int
    distance: float | None = None
    loss: float | None = None
    stand_in_error: float | None = None


def write_json(path: Path, content: dict[str, Any]) -> None:
    text = json.dumps({"format": storage.FORMAT_VERSION, **content}, indent=1)
    storage.write_atomically(path, f"{text}\n".encode())


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise StoredRunError(f"{path} is truncated or damaged: {error}") from None
    storage.check_format(path, content)
    return content


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the only writer of `folder`. The system frees the lock however the process ends."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; a run needs a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0.5)
    except Timeout:
        raise BlockingIOError(f"{folder} is in use by another process.") from None
    try:
        for leftover in folder.glob(".*.partial"):
            leftover.unlink()
        yield
    finally:
        lock.release()


class RunFolder:
    """`run.json` is written first and `result.json` last, so a run with a result is whole."""

    def __init__(self, path: Folder) -> None:
        self.path = Path(path)

    def has(self, name: str) -> bool:
        return (self.path / name).exists()

    @property
    def finished(self) -> bool:
        return self.has(RESULT_FILE)

    @property
    def occupied(self) -> bool:
        return any(self.has(name) for name in (RUN_FILE, MODEL_FILE, RESULT_FILE))

    def record(self) -> dict[str, Any]:
        return read_json(self.path / RUN_FILE)

    def spec(self) -> RunSpec:
        with storage.reading(self.path / RUN_FILE):
            return RunSpec(**self.record()["spec"])

    def result(self) -> Result:
        with storage.reading(self.path / RESULT_FILE):
            return Result(**read_json(self.path / RESULT_FILE))

    def progress(self) -> Progress:
        if not self.has(PROGRESS_FILE):
            return Progress()
        with storage.reading(self.path / PROGRESS_FILE):
            return Progress(**read_json(self.path / PROGRESS_FILE))

    def require_same(self, spec: RunSpec) -> None:
        """Refuse to continue anything here but the run that `spec` describes."""
        if not self.occupied:
            return
        changes = spec.differences(self.spec()) if self.has(RUN_FILE) else ["it has no run.json"]
        if changes:
            raise FileExistsError(
                f"{self.path} holds a run with other settings: {'; '.join(changes)}. Repeat its "
                "settings, choose another folder, or pass --overwrite to replace it."
            )

    def begin(self, spec: RunSpec, provenance: dict[str, Any]) -> None:
        """Record a new run, unless this one has begun already."""
        if not self.has(RUN_FILE):
            content = {"spec": spec.model_dump(mode="json"), "versions": storage.versions()}
            write_json(self.path / RUN_FILE, content | provenance)

    def clear(self) -> None:
        """Remove the run's own files, the result first, and nothing else."""
        for name in reversed(RUN_FILES):
            (self.path / name).unlink(missing_ok=True)


def open_policies(folder: Folder) -> tuple[TradingEnv, Policies]:
    """The market and the policies of a run folder, or of a model saved from Python.

    Nothing that the folder names is imported or executed.
    """
    run = RunFolder(folder)
    spec = run.spec() if run.has(RUN_FILE) else None
    if spec and spec.method in methods.RULES:
        env = spec.env()
        return env, methods.as_policies(methods.find(spec.method)(env, 0), env, spec.method)
    if run.has("results.csv") and not run.occupied:
        raise FileNotFoundError(
            f"{folder} holds a comparison. Name a folder in {run.path / 'runs'}."
        )
    header, _ = storage.load_model(folder)
    if not spec and not header.get("env"):
        raise ValueError(f"The model in {folder} was not trained on the trading market.")
    with storage.reading(run.path / MODEL_FILE):
        env = spec.env() if spec else TradingEnv(**header["env"])
        return env, MODEL_KINDS[header["kind"]].load(folder).policies()

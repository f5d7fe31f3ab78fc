"""What one run is: a method, a market and a seed."""

from __future__ import annotations

from typing import Any

from pydantic import BaseModel, ConfigDict

from benchmarks.common.names import file_name
from trading_env import TradingEnv

CURVE_EFFORT = 0.25  # of a score during training, as a share of the final score's


def _with_values(name: str, values: dict[str, Any]) -> str:
    listed = ", ".join(f"{key}={value}" for key, value in values.items())
    return f"{name} ({listed})" if values else name


class RunSpec(BaseModel):
    """Stored in `run.json`.

    Attributes:
        method: a built-in or installed name, or `module:function`.
        name: what the user calls this method with these settings.
        market: every market parameter, so that the run does not depend on the scenario's defaults.
        swept_settings, swept_market: the entries of `settings` and `market` that a sweep varies.
        curve_points: how many times the policy is scored during training.
    """

    model_config = ConfigDict(frozen=True)

    method: str
    name: str
    scenario: str
    market: dict[str, Any]
    settings: dict[str, Any] = {}
    seed: int = 0
    budget: int | None = None
    effort: float = 1.0
    curve_points: int = 0
    swept_settings: dict[str, Any] = {}
    swept_market: dict[str, Any] = {}

    @property
    def method_label(self) -> str:
        return _with_values(self.name, self.swept_settings)

    @property
    def scenario_label(self) -> str:
        return _with_values(self.scenario, self.swept_market)

    @property
    def title(self) -> str:
        return f"{self.method_label} on {self.scenario_label}, seed {self.seed}"

    @property
    def folder_name(self) -> str:
        return f"{file_name(self.method_label)}_{file_name(self.scenario_label)}_seed{self.seed}"

    def env(self) -> TradingEnv:
        return TradingEnv(self.scenario, **self.market)

    def differences(self, stored: RunSpec) -> list[str]:
        """What would give this run another result than `stored`, in words."""

        def flat(spec: RunSpec) -> dict[str, Any]:
            values = spec.model_dump(mode="json")
            found = {key: values[key] for key in ("method", "scenario", "seed", "budget", "effort")}
            return (
                found
                | values["market"]
                | {f"setting {k}": v for k, v in values["settings"].items()}
            )

        new, old = flat(self), flat(stored)
        return [
            f"{key} was {old.get(key)!r:.60}, now {new.get(key)!r:.60}"
            for key in new | old
            if new.get(key) != old.get(key)
        ]

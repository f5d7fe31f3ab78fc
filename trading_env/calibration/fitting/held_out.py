"""How well a fit to the first bars explains the rest."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from trading_env.calibration.bars import Bars
from trading_env.calibration.fitting.dynamics import fit_dynamics
from trading_env.calibration.fitting.regression import predict
from trading_env.calibration.records import CalibrationError

FITTED_SHARE = 0.7


@dataclass(frozen=True)
class HeldOut:
    """The price changes of the last bars, and two predictions of them from the order flow."""

    change: np.ndarray
    market: np.ndarray
    linear: np.ndarray

    @property
    def r2(self) -> float:
        return self._explained(self.market)

    @property
    def linear_r2(self) -> float:
        return self._explained(self.linear)

    def _explained(self, prediction: np.ndarray) -> float:
        return float(1 - np.mean((self.change - prediction) ** 2) / self.change.var())


def hold_out(bars: Bars, given: Mapping[str, float], seed: int) -> HeldOut:
    """The whole fit is made again on the first bars, with its choice of terms."""
    usable = np.flatnonzero(bars.usable)
    early, late = np.split(usable, [int(FITTED_SHARE * len(usable))])
    if not (bars.flow[early].any() and bars.change[early].std() and bars.change[late].std()):
        raise CalibrationError(
            f"The first {FITTED_SHARE:.0%} of the bars, or the rest, have no order flow or no "
            "change of price, so a fit cannot be checked. Pass more data."
        )
    fit = fit_dynamics(bars.first(late[0]), given, seed)
    # The bounce is no part of the market, so explaining it earns no credit.
    change = bars.change - fit.bounce * bars.turn
    flow = bars.flow / bars.typical_flow
    line = np.linalg.lstsq(np.c_[flow[early], np.ones(len(early))], change[early], rcond=None)[0]
    return HeldOut(change[late], predict(bars, fit.values)[late], line[0] * flow[late] + line[1])

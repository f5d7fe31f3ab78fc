"""How fast trades are read, and how often the fit's intervals hold the truth."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from trading_env.calibration import calibrate, simulate_trades
from trading_env.calibration.simulation import EXAMPLE

_ROUNDS = 3
_BARS_OF_SPEED = 25_000
# Each measurement has a process of its own, so that its peak memory is its own.
_MEASURE = """
import json, re, sys, time
import polars
import trading_env.calibration.reading.tape
from trading_env.calibration import calibrate, read_trades

def peak():
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])

path, work = sys.argv[1:]
load = polars.read_parquet if path.endswith("parquet") else polars.read_csv
before, start = peak(), time.process_time()
{"load": load, "read": read_trades, "calibrate": calibrate}[work](path)
print(json.dumps([time.process_time() - start, peak() - before]))
"""
_MARKETS: dict[str, dict[str, Any]] = {
    "both impacts": {},
    "mean-reverting": {"mean_reversion": 0.05},
    "linear and lasting": {"permanent_impact": 6e-5, "transient_impact": 0.0},
    "random walk": {"permanent_impact": 0.0, "transient_impact": 0.0},
}
_FITTED = [name for name in EXAMPLE if name != "mean_price"]


def _measure(path: Path, work: str) -> list[float]:
    """CPU seconds, and the growth of peak resident memory in bytes."""
    command = [sys.executable, "-P", "-c", _MEASURE, str(path), work]
    return json.loads(subprocess.run(command, capture_output=True, check=True, text=True).stdout)


def _files(folder: Path, trades: int) -> Iterator[tuple[str, Path]]:
    import polars as pl

    n_bars = min(_BARS_OF_SPEED, trades // 4)
    table = pl.DataFrame(simulate_trades(n_bars, trades_per_bar=trades // n_bars).trades)
    path = folder / "trades.csv"
    table.write_csv(path)
    yield "CSV", path
    table.with_columns(pl.col("time").cast(pl.Datetime("ms"))).write_csv(path)
    yield "CSV, ISO times", path
    table.write_parquet(folder / "trades.parquet")
    yield "Parquet", folder / "trades.parquet"


def reading(trades: int = 10_000_000) -> Iterator[list[str]]:
    """Beside Polars' own reader with its defaults, in CPU seconds. It needs Linux."""
    yield [
        "file",
        "trades",
        "MB",
        "Polars' load, s",
        "reading ÷ load",
        "reading and fit ÷ load",
        "peak memory ÷ file",
    ]
    if not Path("/proc/self/status").exists():
        raise RuntimeError("The reading study measures memory as Linux reports it.")
    with tempfile.TemporaryDirectory() as folder:
        for count in (trades // 10, trades):
            for name, path in _files(Path(folder), count):
                works, size = ("load", "read", "calibrate"), path.stat().st_size
                found = [[_measure(path, work) for work in works] for _ in range(_ROUNDS)]
                (load, read, whole), (*_, memory) = np.median(found, axis=0).T
                ratios = (f"{ratio:.1f}" for ratio in (read / load, whole / load, memory / size))
                yield [name, f"{count:,}", f"{size / 1e6:.0f}", f"{load:.2f}", *ratios]


def coverage(seeds: int = 100, n_bars: int = 3000) -> Iterator[list[str]]:
    """For each parameter, the seeds whose interval holds the truth, of those that fitted it.

    The trades go through a file, without quotes, so their prices bounce between bid and ask.
    """
    yield ["market", *_FITTED]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trades.csv"
        for market, changes in _MARKETS.items():
            truth, claimed, covered = EXAMPLE | changes, Counter[str](), Counter[str]()
            for seed in range(seeds):
                simulate_trades(n_bars, seed, **changes).write(path)
                for name, estimate in calibrate(path).parameters.items():
                    if name in _FITTED and estimate.source == "fitted":
                        claimed[name] += 1
                        covered[name] += estimate.low <= truth[name] <= estimate.high
            cells = (
                f"{covered[n]} of {claimed[n]}" if claimed[n] else "never fitted" for n in _FITTED
            )
            yield [market, *cells]

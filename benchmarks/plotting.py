"""What all figures share: their style, and the paper's policy heatmaps."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from benchmarks.names import printable
from nash_agents.storage import write_atomically
from trading_env import Policy, TradingEnv
from trading_env.dynamics import IMPACT, INVENTORY, PRICE, TIME
from trading_env.policies import act

_STYLE: Any = {
    "text.parse_math": False,  # users' names may hold dollar signs
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "legend.frameon": False,
}


@contextmanager
def picture(path: Path, width: float, height: float) -> Iterator[Figure]:
    """A figure of that size in inches, saved as a PNG when the block ends."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure, content = Figure(figsize=(width, height), layout="constrained"), io.BytesIO()
        yield figure
        figure.savefig(content, format="png", dpi=150)
    write_atomically(path, content.getvalue())


def label(text: str) -> str:
    text = printable(text).replace("\n", " ")
    return text if len(text) <= 60 else f"{text[:59]}…"


def log_axis(axis: Any) -> None:
    """Plain tick labels for an axis on a log scale; the default ones need math text."""
    axis.set_major_formatter(lambda x, _: f"{x:,.0f}" if x >= 1000 else f"{x:g}")
    axis.set_minor_formatter("")
    low, high = axis.get_view_interval()
    if low > 0 and high / low < 30:
        axis.set_major_locator(matplotlib.ticker.LogLocator(subs=(1, 2, 5)))


def _round(value: float) -> float:
    """The nearest of 1, 2, 2.5 and 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value))
    return min((power * x for x in (1, 2, 2.5, 5, 10)), key=lambda x: abs(math.log(x / value)))


def heatmaps(path: Path, env: TradingEnv, rows: Mapping[str, tuple[str, Policy]]) -> None:
    """Rates by time and inventory, at five prices and three levels of transient impact.

    `rows` maps a title to a trader and its policy in market units. All share one colour scale.
    Other features are zero. The default market gives the paper's prices and impacts.
    """
    p = env.parameters
    prices = p.mean_price + _round(
        0.8 * (p.initial_price_std or env.units.scale[PRICE])
    ) * np.arange(-2, 3)
    impacts = _round(4 * (p.initial_impact_std or env.units.scale[IMPACT] / 2)) * np.arange(-1, 2)
    times = np.unique(np.linspace(0, p.n_steps - 1, 50).round()) * p.dt
    grids = {}
    for title, (agent, policy) in rows.items():
        seat = p.index_of(agent)
        mean, std = (p.per_trader(f"initial_inventory_{x}")[seat] for x in ("mean", "std"))
        reach = 2.5 * std or env.units.scale[INVENTORY]
        held = np.linspace(min(mean, 0) - reach, max(mean, 0) + reach, 61)
        seen = np.zeros((3, 5, len(held), len(times), p.observation_size), np.float32)
        mesh = np.meshgrid(impacts, prices, held, times, indexing="ij")
        seen[..., [IMPACT, PRICE, INVENTORY, TIME]] = np.stack(mesh, -1)
        rates = act(policy, seen.reshape(-1, seen.shape[-1]), agent).clip(-p.max_rate, p.max_rate)
        grids[title] = held, rates.reshape(seen.shape[:-1])
    top = max(np.quantile(abs(rates), 0.99) for _, rates in grids.values()) or 1.0

    with picture(path, 13, 0.2 + 2.9 * len(rows)) as figure:
        body, side = figure.subfigures(1, 2, squeeze=False, width_ratios=(24, 1.3))[0]
        panels = body.subfigures(len(rows), 3, squeeze=False)
        for row, (title, (held, rates)) in zip(panels, grids.items(), strict=True):
            for panel, impact, by_price in zip(row, impacts, rates, strict=True):
                panel.suptitle(f"{label(title)},  Y = {impact:g}", fontsize=10)
                panel.supxlabel("time", fontsize=9)
                axes = panel.subplots(1, 5, sharey=True)
                axes[0].set_ylabel("inventory")
                for axis, price, grid in zip(axes, prices, by_price, strict=True):
                    extent = (0, p.horizon, held[0], held[-1])
                    image = axis.imshow(
                        grid,
                        "RdBu",
                        vmin=-top,
                        vmax=top,
                        origin="lower",
                        extent=extent,
                        aspect="auto",
                    )
                    if len(times) > 1 and grid.min() < 0 < grid.max():
                        middles = (np.arange(len(times)) + 0.5) * p.horizon / len(times)
                        axis.contour(
                            middles, held, grid, [0], colors="k", linestyles=":", linewidths=1.2
                        )
                    axis.set_title(
                        f"{price:.2f}" if abs(prices[1] - prices[0]) >= 0.01 else f"{price:g}",
                        fontsize=9,
                    )
                    axis.set_xticks([0, p.horizon], ["0", f"{p.horizon:g}"])
        bar = side.colorbar(image, cax=side.subplots(), extend="both")
        bar.set_label("rate: sell < 0 < buy")
        figure.suptitle("Trading rate at five prices; the dotted line divides buying from selling")

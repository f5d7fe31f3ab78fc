"""Text and image views of a market's price and inventories."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from trading_env.market.running import Market
from trading_env.names import unknown_name

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}


def prepare(market: Market, mode: str | None) -> str | None:
    """Check `mode`, and have the market keep its path if pictures will need it."""
    if mode is not None and mode not in METADATA["render_modes"]:
        raise unknown_name("render_mode", mode, METADATA["render_modes"])
    if mode == "rgb_array":
        market.path = []
    return mode


def render(market: Market, mode: str | None, index: int = 0) -> str | np.ndarray | None:
    """Market number `index`, as text or as a uint8 `[height, width, 3]` image."""
    if mode is None:
        warnings.warn('Pass render_mode="ansi" or "rgb_array" to render.', stacklevel=3)
        return None
    p, states = market.parameters, market.path or [market.state]
    times = np.array([state.step * p.dt for state in states])
    prices = np.array([np.ravel(state.price)[index] for state in states])
    held = np.array([state.inventory.reshape(p.n_agents, -1)[:, index] for state in states])
    if mode == "ansi":
        lines = [f"time {times[-1]:g}/{p.horizon:g}  price {prices[-1]:.4f}"]
        lines += [f"{a}  inventory {q:+10.3f}" for a, q in zip(p.agents, held[-1], strict=True)]
        return "\n".join(lines)

    # Imported here because matplotlib takes longer to load than the rest of the package.
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.8), dpi=100, layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    top.plot(times, prices, ".-", color="black")
    top.set(ylabel="price", xlim=(0, p.horizon))
    curves = bottom.plot(times, held, ".-")
    bottom.set(xlabel="time", ylabel="inventory")
    if p.n_agents <= 10:
        figure.legend(curves, p.agents, loc="outside lower center", ncols=5, fontsize="small")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()

"""Text, image and on-screen views of a market's price and inventories."""

from __future__ import annotations

import warnings
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from trading_env.market.running import Market
from trading_env.names import unknown_name

METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 4}
_FIGURE: dict[str, Any] = {"figsize": (6.4, 4.8), "dpi": 100, "layout": "constrained"}
# Kept apart from the market, so that a copy of it does not take the window along.
_WINDOWS: WeakKeyDictionary[Market, Any] = WeakKeyDictionary()


def prepare(market: Market, mode: str | None) -> str | None:
    """Check `mode`, and have the market keep its path if pictures will need it."""
    if mode is not None and mode not in METADATA["render_modes"]:
        raise unknown_name("render_mode", mode, METADATA["render_modes"])
    if mode in ("rgb_array", "human"):
        market.path = []
    return mode


def render(market: Market, mode: str | None, index: int = 0) -> str | np.ndarray | None:
    """Market number `index`, as text or as a uint8 `[height, width, 3]` image, or on the screen."""
    if mode is None:
        warnings.warn('Pass render_mode="ansi", "rgb_array" or "human" to render.', stacklevel=3)
        return None
    if not 0 <= index < (market.n_markets or 1):
        raise ValueError(f"There is no market {index} among {market.n_markets or 1}.")
    if mode == "ansi":
        return _text(market, index)
    if mode == "human":
        _show(market, index)
        return None

    # Imported here because matplotlib takes longer to load than the rest of the package.
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    canvas = FigureCanvasAgg(Figure(**_FIGURE))
    _draw(canvas.figure, market, index)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def close(market: Market) -> None:
    """Close the market's window, if it has one."""
    if (figure := _WINDOWS.pop(market, None)) is not None:
        from matplotlib import pyplot

        pyplot.close(figure)


def _path(market: Market, index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    p, states = market.parameters, market.path or [market.state]
    times = np.array([state.step * p.dt for state in states])
    prices = np.array([np.ravel(state.price)[index] for state in states])
    held = np.array([np.reshape(state.inventory, (p.n_agents, -1))[:, index] for state in states])
    return times, prices, held


def _text(market: Market, index: int) -> str:
    p, (times, prices, held) = market.parameters, _path(market, index)
    lines = [f"time {times[-1]:g}/{p.horizon:g}  price {prices[-1]:.4f}"]
    lines += [f"{a}  inventory {q:+10.3f}" for a, q in zip(p.agents, held[-1], strict=True)]
    return "\n".join(lines)


def _draw(figure: Any, market: Market, index: int) -> None:
    p, (times, prices, held) = market.parameters, _path(market, index)
    top, bottom = figure.subplots(2, sharex=True)
    top.plot(times, prices, ".-", color="black")
    top.set(ylabel="price", xlim=(0, p.horizon))
    curves = bottom.plot(times, held, ".-")
    bottom.set(xlabel="time", ylabel="inventory")
    if p.n_agents <= 10:
        figure.legend(curves, p.agents, loc="outside lower center", ncols=5, fontsize="small")


def _show(market: Market, index: int) -> None:
    """Draw in a window; where matplotlib cannot open one, print the text."""
    from matplotlib import pyplot

    figure = _WINDOWS.get(market)
    if market not in _WINDOWS or (figure and not pyplot.fignum_exists(figure.number)):
        figure = pyplot.figure(**_FIGURE)
        if figure.canvas.required_interactive_framework:
            figure.show()
        else:
            pyplot.close(figure)
            figure = None
        _WINDOWS[market] = figure
    if figure is None:
        print(_text(market, index), flush=True)
        return
    figure.clear()
    _draw(figure, market, index)
    figure.canvas.draw_idle()
    figure.canvas.start_event_loop(1 / METADATA["render_fps"])

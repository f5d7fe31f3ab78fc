"""What all figures share: their style and labels."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from benchmarks.common.names import printable
from nash_agents.common.storage import write_atomically

_STYLE: Any = {
    "text.parse_math": False,  # users' names may hold dollar signs
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "legend.frameon": False,
}


@contextmanager
def picture(
    path: Path, width: float, height: float, layout: Any = "constrained"
) -> Iterator[Figure]:
    """A figure of that size in inches, saved as a PNG when the block ends."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure, content = Figure(figsize=(width, height), layout=layout), io.BytesIO()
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
        few = MaxNLocator(3) if high / low < 5 else LogLocator(subs=(1, 2, 5))
        axis.set_major_locator(few)

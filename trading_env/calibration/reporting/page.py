"""One self-contained page. Whatever came from the user's files is escaped."""

from __future__ import annotations

import base64
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from trading_env.calibration.fitting.estimates import figure
from trading_env.calibration.fitting.held_out import FITTED_SHARE
from trading_env.calibration.records import plain
from trading_env.calibration.reporting.figures import draw_all
from trading_env.calibration.result import Calibration


def render(result: Calibration) -> str:
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=StrictUndefined
    )
    templates.filters |= {"plain": plain, "figure": figure}
    ranks = {"fitted": 0, "set": 1, "assumed": 2}
    return templates.get_template("report.html.jinja").render(
        result=result,
        title=result.tape.symbol or Path(result.tape.files[0].path).name,
        parameters=sorted(result.parameters.items(), key=lambda item: ranks[item[1].source]),
        pictures={name: base64.b64encode(png).decode() for name, png in draw_all(result).items()},
        fitted_share=f"{FITTED_SHARE:.0%}",
    )

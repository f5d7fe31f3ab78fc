"""The pictures that compare methods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from benchmarks.reporting.across_tasks import Summary
from benchmarks.reporting.leaderboard import Standing
from benchmarks.reporting.plotting import Styles, label, log_axis, picture
from benchmarks.reporting.results import Row, group_by
from benchmarks.runs.records import CurvePoint
from benchmarks.scoring.deviation import DeviationTest
from benchmarks.scoring.result import significant

# A log axis has no zero, so a gain is drawn at no less than this share of the typical return.
GAIN_FLOOR = 1e-6
Height = tuple[float, bool]
"""Where to draw a gain, and whether to mark it as below its resolution."""


def _floor(rows: Sequence[Row]) -> float:
    at_stake = [max(abs(row.result.score.value), row.result.score.gain) for row in rows]
    return GAIN_FLOOR * (float(np.median(at_stake)) or 1.0)


def _curve(row: Row) -> list[CurvePoint]:
    """The run's curve, without the points that an earlier release gave a shorter search."""
    exact = row.result.score.search == "exact"
    return [point for point in row.result.points() if exact or point.found is not None]


def _height(point: CurvePoint, floor: float) -> Height:
    missed = point.resolution if not point.found else None
    return max(missed or point.gain, floor), point.is_below_resolution


def _median_and_band(axis: Any, xs: Any, heights: Sequence[Sequence[Height]], style: Any) -> Any:
    """Draw the median and the range over seeds. `heights` has each seed's value at each x."""
    gains = [[gain for gain, _ in seeds] for seeds in heights]
    low, middle, high = (np.array([pick(x) for x in gains]) for pick in (min, median, max))
    unresolved = np.array([2 * sum(below for _, below in x) >= len(x) for x in heights])
    if len(gains) > 1:
        axis.fill_between(xs, low, high, color=style["color"], alpha=0.13, linewidth=0)
    else:
        axis.vlines(xs, low, high, color=style["color"], alpha=0.3, linewidth=3)
    dots = {"marker": "o", "markersize": 2 + 1.6 * style["linewidth"], "markevery": ~unresolved}
    (line,) = axis.plot(xs, middle, **dots, **style)
    hollow = {"color": style["color"], "markerfacecolor": "white", "zorder": 4}
    axis.plot(np.array(xs)[unresolved], middle[unresolved], "v", **hollow)
    return line


def learning_curves(path: Path, board: Sequence[Standing], styles: Styles) -> None:
    """Gain against timesteps and seconds. A method that takes no timesteps is a level line."""
    floor = _floor([row for standing in board for row in standing.rows])
    trained = [row for standing in board for row in standing.rows if row.result.timesteps]
    lowest = min(_height(point, floor)[0] for row in trained for point in _curve(row))
    # An exact solution lies so far below the curves that it would squeeze them together.
    board = [x for x in board if not x.yardstick or max(x.gain_range[1], floor) > lowest / 10]
    with picture(path, 11, 4.2) as figure:
        axes, handles = figure.subplots(1, 2, sharey=True), {}
        for axis, cost in zip(axes, ("timesteps", "seconds"), strict=True):
            for standing in board:
                name, style = standing.method, styles[standing.method]
                # The seeds' curves are lined up from their ends, where they all have a point.
                stages = list(zip(*(_curve(row)[::-1] for row in standing.rows), strict=False))
                heights = [[_height(point, floor) for point in stage] for stage in stages]
                if any(row.result.timesteps for row in standing.rows):
                    spent = [median(getattr(point, cost) for point in stage) for stage in stages]
                    handles[name] = _median_and_band(axis, spent, heights, style)
                    continue
                level, unresolved = np.median(heights[0], axis=0)
                marks = {"marker": "v" if unresolved else "", "markerfacecolor": "white"}
                handles[name] = axis.axhline(level, **marks, **style)
            axis.set(xscale="log", yscale="log", xlabel=cost)
            left, right = axis.get_xlim()
            if right < 2 * left:  # or nearly equal budgets would lie at opposite ends
                axis.set_xlim(left / 2, right * 2)
            axis.grid(color="0.92")
            log_axis(axis.xaxis)
        log_axis(axes[0].yaxis)
        axes[0].set_ylabel("gain from deviating")
        _legend(figure, handles)


def _legend(figure: Any, handles: Mapping[str, Any]) -> None:
    figure.legend(handles.values(), map(label, handles), loc="outside right upper", handlelength=3)


def across_tasks(path: Path, summary: Summary, styles: Styles | None = None) -> None:
    """Each learner's interquartile mean, and beside it its chance against each of the others."""
    styles = styles or Styles()
    names, means = list(summary.means), list(summary.means.values())
    chances = np.full((len(names), len(names)), np.nan)
    for pair, chance in summary.chances.items():
        a, b = map(names.index, pair)
        chances[a, b], chances[b, a] = chance.value, 1 - chance.value
    with picture(path, 11, 2 + 0.32 * len(names)) as figure:
        left, right = figure.subplots(1, 2, sharey=True)
        right.pcolormesh(*[range(len(names))] * 2, chances, cmap="RdBu", vmin=-0.5, vmax=1.5)
        for (row, column), chance in np.ndenumerate(chances):
            if row != column:
                right.text(column, row, f"{chance:.2f}", ha="center", va="center", fontsize=8)
        right.set_xticks(range(len(names)), map(label, names), rotation=30, ha="right")
        right.set_title("chance that the row has a lower gain than the column", fontsize=9)
        # A log axis has no place for zero, so an interval that reaches it runs off the left edge.
        ends = [end for mean in means for end in (mean.value, *(mean.interval or ())) if end > 0]
        lowest, highest = min(ends, default=GAIN_FLOOR) / 2, 2 * max(ends, default=1)
        for row, (name, mean) in enumerate(summary.means.items()):
            interval, colour = np.maximum(mean.interval or [], lowest), styles[name]["color"]
            left.plot(interval, [row] * len(interval), **styles[name])
            left.plot(max(mean.value, lowest), row, "o", color=colour, clip_on=False)
        left.set(xscale="log", xlim=(lowest, highest), ylim=(len(names) - 0.5, -0.5))
        left.set_yticks(range(len(names)), map(label, names))
        left.set_title("normalised gain: interquartile mean and 95% interval", fontsize=9)
        left.grid(color="0.92")
        log_axis(left.xaxis)


def deviation_histograms(path: Path, test: DeviationTest, a: str, b: str, styles: Styles) -> None:
    with picture(path, 11, 3.6) as figure:
        sides = (test.a_among_b, a, b), (test.b_among_a, b, a)
        for axis, (result, lone, crowd) in zip(figure.subplots(1, 2), sides, strict=True):
            bins = np.histogram_bin_edges(np.r_[result.conforming, result.deviating], 20).tolist()
            bars = partial(axis.hist, bins=bins, alpha=0.55)
            bars(result.conforming, label=f"all on {label(crowd)}", color=styles[crowd]["color"])
            bars(result.deviating, label=f"one on {label(lone)}", color=styles[lone]["color"])
            difference, low, high = map(significant, (result.difference, *result.interval))
            axis.set_title(
                f"equal means: p = {result.p_value:.2g}\n"
                f"paired difference {difference}, 95% interval [{low}, {high}]",
                fontsize=9,
            )
            axis.set(xlabel="the player's mean return in a repeat", ylabel="repeats")
            axis.margins(y=0.25)
            axis.legend(loc="upper left")


def sweep(path: Path, name: str, series: dict[str, list[tuple[Any, Row]]], styles: Styles) -> None:
    """Gain, and the loss where there is one, against the swept value."""
    runs = [run for points in series.values() for run in points]
    values = [value for value, _ in runs]
    numeric = all(isinstance(value, int | float) for value in values)
    ticks = list(dict.fromkeys(map(str, sorted(values) if numeric else values)))
    floor = _floor([row for _, row in runs])
    titles = ["gain from deviating"] + ["Nash-Bellman loss"] * any(x.result.loss for _, x in runs)
    method_of = {line: points[0][1].spec.name for line, points in series.items()}
    with picture(path, 11, 3.6) as figure:
        handles, axes = {}, figure.subplots(1, len(titles), squeeze=False)[0]
        for line, points in series.items():
            by_tick = group_by(points, lambda point: ticks.index(str(point[0])))
            xs = sorted(by_tick)
            results = [[row.result for _, row in by_tick[x]] for x in xs]
            # A method keeps its own style, unless it has several lines to tell apart.
            alone = list(method_of.values()).count(method_of[line]) == 1
            style = styles[method_of[line] if alone else line]
            gains = [[_height(each.points()[-1], floor) for each in seeds] for seeds in results]
            handles[line] = _median_and_band(axes[0], xs, gains, style)
            losses = [[(each.loss, False) for each in seeds if each.loss] for seeds in results]
            if all(losses):
                _median_and_band(axes[1], xs, losses, style)
        for axis, title in zip(axes, titles, strict=True):
            axis.set(yscale="log", xlabel=label(name), ylabel=title)
            axis.set_xticks(range(len(ticks)), map(label, ticks))
            log_axis(axis.yaxis)
        _legend(figure, handles)

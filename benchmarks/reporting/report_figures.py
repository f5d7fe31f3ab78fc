"""The pictures that compare methods."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.reporting.across_tasks import Summary
from benchmarks.reporting.leaderboard import Standing
from benchmarks.reporting.plotting import label, log_axis, picture
from benchmarks.reporting.results import Row
from benchmarks.runs.folder import Result
from benchmarks.scoring.deviation import DeviationTest
from benchmarks.scoring.result import significant

GAIN_FLOOR = 1e-6  # as a share of the money at stake; a log axis has no place for a gain of zero


def _floor(rows: Sequence[Row]) -> float:
    at_stake = [max(abs(row.result.score.value), row.result.score.gain) for row in rows]
    return GAIN_FLOOR * (float(np.median(at_stake)) or 1.0)


def efficiency(path: Path, board: Sequence[Standing]) -> None:
    """Gain against timesteps and seconds: a line for each seed, and a level for each rule."""
    floor = _floor([row for standing in board for row in standing.rows])
    with picture(path, 11, 4.2) as figure:
        axes, handles = figure.subplots(1, 2, sharey=True), {}
        for axis, cost in zip(axes, ("timesteps", "seconds"), strict=True):
            for index, standing in enumerate(board):
                style: dict[str, Any] = {"color": f"C{index % 10}", "linewidth": 1.2}
                if not any(row.result.timesteps for row in standing.rows):
                    level = max(standing.gain_range[1], floor)
                    dashes = ("--", ":", "-.")[index // 10 % 3]  # there are only ten colours
                    handles[standing.method] = axis.axhline(level, linestyle=dashes, **style)
                    continue
                for row in standing.rows:
                    spent = [getattr(point, cost) for point in row.result.curve]
                    least, most = row.result.score.gain_range
                    # The earlier points come from shorter searches, which resolve still less.
                    lowest = max(most, floor) if least < most else floor
                    gains = [max(point.gain, lowest) for point in row.result.curve]
                    marker = "v" if least < most else "os^"[index // 10 % 3]
                    (handles[standing.method],) = axis.plot(
                        spent, gains, marker=marker, ms=3.5, **style
                    )
            axis.set(xscale="log", yscale="log", xlabel=cost)
            axis.grid(color="0.92")
            log_axis(axis.xaxis)
        log_axis(axes[0].yaxis)
        axes[0].set_ylabel("gain from deviating")
        figure.legend(handles.values(), map(label, handles), loc="outside right upper")


def across_tasks(path: Path, summary: Summary) -> None:
    """Each learner's interquartile mean, and beside it its chance against each of the others."""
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
        for row, mean in enumerate(means):
            left.plot(
                np.maximum(mean.interval or [], lowest), [row] * len(mean.interval or []), "C0"
            )
            left.plot(max(mean.value, lowest), row, "oC0", clip_on=False)
        left.set(xscale="log", xlim=(lowest, highest), ylim=(len(names) - 0.5, -0.5))
        left.set_yticks(range(len(names)), map(label, names))
        left.set_title("normalised gain: interquartile mean and 95% interval", fontsize=9)
        left.grid(color="0.92")
        log_axis(left.xaxis)


def deviation_histograms(path: Path, test: DeviationTest, a: str, b: str) -> None:
    with picture(path, 11, 3.6) as figure:
        sides = (test.a_among_b, label(a), label(b)), (test.b_among_a, label(b), label(a))
        for axis, (result, lone, crowd) in zip(figure.subplots(1, 2), sides, strict=True):
            bins = np.histogram_bin_edges(np.r_[result.conforming, result.deviating], 20).tolist()
            axis.hist(result.conforming, bins, alpha=0.55, label=f"all on {crowd}")
            axis.hist(result.deviating, bins, alpha=0.55, label=f"one on {lone}")
            difference, low, high = map(significant, (result.difference, *result.interval))
            axis.set_title(
                f"equal means: p = {result.p_value:.2g}\n"
                f"paired difference {difference}, 95% interval [{low}, {high}]",
                fontsize=9,
            )
            axis.set(xlabel="the player's mean return in a repeat", ylabel="repeats")
            axis.margins(y=0.25)
            axis.legend(loc="upper left")


def sweep(path: Path, name: str, series: dict[str, list[tuple[Any, Row]]]) -> None:
    """Gain, and the loss where there is one, against the swept value: seeds, and their mean."""
    runs = [run for points in series.values() for run in points]
    values = list(dict.fromkeys(str(value) for value, _ in runs))
    if all(isinstance(value, int | float) for value, _ in runs):
        values = list(dict.fromkeys(map(str, sorted(value for value, _ in runs))))
    floor = _floor([row for _, row in runs])
    readers: dict[str, Callable[[Result], float | None]] = {
        "gain from deviating": lambda result: max(result.score.gain, floor)
    }
    if any(row.result.loss for _, row in runs):
        readers["Nash-Bellman loss"] = lambda result: result.loss
    with picture(path, 11, 3.6) as figure:
        handles, axes = {}, figure.subplots(1, len(readers), squeeze=False)[0]
        for axis, (title, read) in zip(axes, readers.items(), strict=True):
            for index, (line, points) in enumerate(series.items()):
                pairs = [(values.index(str(x)), y) for x, row in points if (y := read(row.result))]
                if not pairs:
                    continue
                xs, ys = np.array(pairs).T
                axis.plot(xs, ys, ".", color=f"C{index % 10}")
                means = [ys[xs == x].mean() for x in np.unique(xs)]
                (handles[line],) = axis.plot(np.unique(xs), means, color=f"C{index % 10}")
            axis.set(yscale="log", xlabel=label(name), ylabel=title)
            axis.set_xticks(range(len(values)), map(label, values))
            log_axis(axis.yaxis)
        figure.legend(handles.values(), map(label, handles), loc="outside right upper")

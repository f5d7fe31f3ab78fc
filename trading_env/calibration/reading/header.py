"""The separator and the header of delimited text, told from its first lines."""

from __future__ import annotations

import csv
import re
from collections import Counter

from trading_env.calibration.reading import columns
from trading_env.calibration.records import CalibrationError

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_FIGURE = re.compile(r"[^\w;|]{0,3}\d[\d\s.,:/'’_+\-eETZ]*[^\w;|]{0,3}")


def has_figures(row: list[str]) -> bool:
    return sum(bool(_FIGURE.fullmatch(cell)) for cell in row) >= 2


def _cells(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in row]


def split(lines: list[str]) -> tuple[str, list[list[str]], int]:
    """The separator, the lines' cells, and how many cells a row of data has."""
    trials = []
    for separator in SEPARATORS:
        rows = [_cells(line, separator) for line in lines]
        widths = Counter(len(row) for row in rows if len(row) >= 3 and has_figures(row))
        if widths:
            trials.append((widths.total(), separator, rows, widths.most_common(1)[0][0]))
    if not trials:
        raise CalibrationError(
            "No rows of data were found: a table needs a time, a price and a size in each row. "
            f"The file begins {' '.join(lines[:2])[:120]!r}."
        )
    # Commas and spaces come last, since they also stand inside numbers and dates.
    most = max(trial[0] for trial in trials)
    return next(trial[1:] for trial in trials if trial[0] >= most / 2)


def find_header(rows: list[list[str]], width: int) -> tuple[list[str] | None, int]:
    """The header if there is one, and the number of lines above the data."""
    data = [i for i, row in enumerate(rows) if len(row) == width and has_figures(row)]
    # A line of a title may look like data, so look for names a little further than the first.
    above = range(data[min(2, len(data) - 1)])
    known = {i: sum(map(columns.is_known, rows[i])) for i in above if not has_figures(rows[i])}
    best = max(known, key=lambda i: (known[i], i), default=None)
    if best is None or known[best] < 2:
        full = [i for i in range(data[0]) if sum(map(bool, rows[i])) >= max(3, width - 1)]
        if not full:
            return None, data[0]
        best = full[-1]
    return rows[best], best + 1

"""Reading one column of returns from a text or CSV file, as people save them."""

from __future__ import annotations

import csv
import io
import os
import re
import unicodedata
from collections import Counter
from contextlib import suppress
from datetime import datetime
from itertools import pairwise, product
from pathlib import Path

from trading_env.market.text_file import read_text
from trading_env.names import unknown_name

MAX_BYTES = 100_000_000
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?) ?(%?)")
_UNIT = re.compile(r"-|%|bps?|[(\[].*[)\]]")
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average|std)")
_DAYS = ("%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m/%d/%y")
_DAYS_IN_WORDS = ("%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%b %d, %Y", "%B %d, %Y", "%d %B %Y")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
Row = tuple[int, list[str]]  # a line's number, and its cells


def read_returns(file: str | os.PathLike[str], column: str | None = None) -> tuple[float, ...]:
    """The numbers of one column, oldest first. "1.5%" is 0.015, as is 1.5 under a "%" header.

    Without `column` it is the only column of numbers, or the only one with "return" in its name.
    """
    path = Path(file).expanduser()
    rows = _rows(path, unicodedata.normalize("NFKC", read_text(path, MAX_BYTES, "returns")))
    first = next((i for i, (_, row) in enumerate(rows) if _is_data(row)), None)
    if first is None:
        raise ValueError(f"{path} holds no numbers.")
    width = max(len(row) for _, row in rows[first:])
    rows = [(line, row + [""] * (width - len(row))) for line, row in rows]
    above = [[cell.lower() for cell in row] for _, row in rows[:first]]
    units = above.pop() if len(above) > 1 and any(map(_UNIT.fullmatch, above[-1])) else [""] * width
    header = above[-1] if above else []
    rows = [(n, row) for n, row in rows[first:] if [cell.lower() for cell in row] != header]
    while len(rows) > 1 and any(_SUMMARY.match(cell.lower()) for cell in rows[-1][1]):
        rows.pop()
    index = _choose(path, header, rows, column)
    label = " ".join([*header[index : index + 1], units[index]])
    unit = (
        100 if re.search(r"%|percent\b", label) else 10_000 if re.search(r"\bbps?\b", label) else 1
    )
    if any(_is_newest_first([row[i] for _, row in rows]) for i in range(width) if i != index):
        rows.reverse()
    # The first return of a series of prices is missing, and some tools put it last.
    present = [i for i, (_, row) in enumerate(rows) if row[index].lower() not in _MISSING]
    values = []
    for line, row in rows[present[0] : present[-1] + 1] if present else ():
        if (value := _number(row[index])) is None:
            raise ValueError(
                f"{path}, line {line}: {row[index]!r:.40} is not a return. Mend or delete the line."
            )
        values.append(value if "%" in row[index] else value / unit)
    if not values:
        raise ValueError(f"{path} holds no numbers in the column {label.strip()}.")
    return tuple(values)


def _rows(path: Path, text: str) -> list[Row]:
    text = re.sub(r"(?m)^(#.*|sep=.)$", "", text.replace("\u2212", "-"))
    lines = [line for line in text.split("\n", 200)[:200] if line.strip()]
    marks = [m for m in "\t;|," if 2 * sum(m in line for line in lines) > len(lines)]
    # A lone column with decimal commas has no comma in its header, and only digits after one.
    if marks == [","] and all(
        _number(line.strip()) is not None for line in lines[len(lines) // 2 :]
    ):
        named = [line for line in lines if not re.search(r"\d,", line) and line.strip(", ")]
        marks = marks if named and "," in named[-1] else []
    reader = csv.reader(io.StringIO(text), delimiter=(marks or "\t")[0], skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}.") from None
    return [(line, row) for line, row in rows if any(row)]


def _number(cell: str) -> float | None:
    text = re.sub(r"^\((.*)\)$", r"-\1", cell.lower().lstrip("'"))  # accountants' negatives
    if not (found := _NUMBER.fullmatch(text)):
        return None
    return float(found[1].replace(",", ".")) / (100 if found[2] else 1)


def _is_data(row: list[str]) -> bool:
    dated = any(re.match(r"\d+[-/.]\w+[-/.]\d+", cell) for cell in row)
    gaps = any(cell.lower() in _MISSING - {""} for cell in row) or "" in row
    return any(_number(cell) is not None for cell in row) or (dated and gaps and len(row) > 1)


def _choose(path: Path, header: list[str], rows: list[Row], column: str | None) -> int:
    if column is not None:
        if (name := column.strip().lower()) not in header:
            raise ValueError(f"{path}: {unknown_name('column', column, filter(None, header))}")
        found = [i for i, other in enumerate(header) if other == name]
    else:
        counts = Counter(i for _, r in rows[:50] for i, c in enumerate(r) if _number(c) is not None)
        found = [i for i in counts if not _counts_rows([row[i] for _, row in rows])] or [*counts]
        named = [i for i, name in enumerate(header) if "return" in name]
        found = [i for i in named if i in found] or (named if all(header[1:]) else []) or found
    if len(found) != 1:
        names = ", ".join("".join(header[i : i + 1]) or f"number {i + 1}" for i in found)
        raise ValueError(
            f"{path} has {len(found)} columns that could be the returns ({names}). Give one a "
            "header of its own, and name it with price_model.column."
        )
    return found[0]


def _counts_rows(cells: list[str]) -> bool:
    """Whether a column is an index or a timestamp: whole numbers that only rise or only fall."""
    return all(map(str.isdecimal, cells)) and _direction([int(cell) for cell in cells]) != 0


def _direction(values: list) -> int:
    if all(a < b for a, b in pairwise(values)):
        return 1
    return -1 if all(a > b for a, b in pairwise(values)) else 0


def _is_newest_first(cells: list[str]) -> bool:
    sample = cells[:: max(1, len(cells) // 100)]
    if _counts_rows(sample):
        return int(sample[0]) > int(sample[-1])
    directions = set()
    with suppress(TypeError, ValueError):
        directions.add(_direction([datetime.fromisoformat(cell) for cell in sample]))
    for day, clock in product(_DAYS + _DAYS_IN_WORDS, _CLOCKS):
        with suppress(ValueError):
            directions.add(_direction([datetime.strptime(cell, day + clock) for cell in sample]))
    return directions - {0} == {-1}

"""Opening a file as a table, by what it holds and not by its name. Polars does the parsing."""

from __future__ import annotations

import bz2
import codecs
import csv
import gzip
import json
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import charset_normalizer
import polars as pl

from trading_env.calibration.reading import columns
from trading_env.calibration.records import CalibrationError

OVERFLOW = "overflow"  # the name of a loaded column that is true in rows with too many cells
_HEAD_BYTES, _HEAD_ROWS = 65_536, 300
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FIGURE = re.compile(r"[^\w;|]{0,3}\d[\d\s.,:/'’_+\-eETZ]*[^\w;|]{0,3}")


class Table:
    """A table in memory.

    Attributes:
        names: of the columns; "1", "2" and so on if there is no header.
        head: the first rows as text, by column.
    """

    separator = ""

    def __init__(self, frame: pl.DataFrame, form: str, has_header: bool = True) -> None:
        self._frame = frame = _flat(frame)
        self.form, self.has_header = form, has_header
        self.names = frame.columns
        self.head = [
            ["" if cell is None else str(cell) for cell in column.cast(pl.String, strict=False)]
            for column in frame.head(_HEAD_ROWS)
        ]

    def load(self, wanted: Mapping[str, int], types: Mapping[str, Any]) -> pl.DataFrame:
        """The columns at the `wanted` positions, renamed. `types` are hints, which save time."""
        return self._frame.select(pl.nth(index).alias(role) for role, index in wanted.items())

    def where(self, row: int) -> str:
        return f"record {row + 1:,}"


class DelimitedTable(Table):
    """CSV and its kin. Only the wanted columns are ever parsed."""

    def __init__(self, source: Path | bytes, start: str, form: str) -> None:
        self._newline = "\r" if "\n" not in start else "\n"
        lines = start.split(self._newline)
        lines = lines[: min(_HEAD_ROWS, len(lines) - (len(start) > _HEAD_BYTES / 5))]
        self.separator, rows, width = _split([line.rstrip("\r") for line in lines])
        header, self._skipped = _find_header(rows, width)
        self.has_header = header is not None
        self.names = header or [str(number + 1) for number in range(width)]
        body = [row + [""] * len(self.names) for row in rows[self._skipped :] if _has_figures(row)]
        self.head = [[row[index] for row in body] for index in range(len(self.names))]
        self.form = f"{form}, separated by {_SEPARATORS[self.separator]}"
        if above := self._skipped - self.has_header:
            self.form += f", below {above} line{'s' * (above > 1)} of other text"
        if self.separator == " ":
            source = re.sub(rb"(?m)^ +| +(?= )", b"", _content(source))
        self._source = source

    def load(self, wanted: Mapping[str, int], types: Mapping[str, Any]) -> pl.DataFrame:
        try:
            return self._read(wanted, types, '"', "utf8")
        except pl.exceptions.PolarsError:  # some cell is not what the first rows suggest
            pass
        try:
            return self._read(wanted, {}, '"', "utf8-lossy")
        except pl.exceptions.ComputeError:  # a stray quotation mark
            frame = self._read(wanted, {}, None, "utf8-lossy")
            return frame.with_columns(pl.col(pl.String).str.strip_chars('" '))

    def _read(
        self, wanted: Mapping[str, int], types: Mapping[str, Any], quote: str | None, encoding: Any
    ) -> pl.DataFrame:
        # One column more than the header's shows the rows whose cells have slipped sideways.
        schema: dict[str, Any] = {str(index): pl.String for index in range(len(self.names) + 1)}
        schema |= {str(wanted[role]): kind for role, kind in types.items()}
        rows = pl.scan_csv(
            self._source,
            has_header=False,
            separator=self.separator,
            quote_char=quote,
            eol_char=self._newline,
            skip_lines=self._skipped,
            schema=schema,
            encoding=encoding,
            truncate_ragged_lines=True,
            missing_columns="insert",
            extra_columns="ignore",
            raise_if_empty=False,
            glob=False,
        )
        extra = pl.col(str(len(self.names)))
        return rows.select(
            *(pl.col(str(index)).alias(role) for role, index in wanted.items()),
            (extra.is_not_null() & (extra != " ") & (extra != "")).alias(OVERFLOW),
        ).collect()

    def where(self, row: int) -> str:
        return f"line {self._skipped + row + 1:,}"


def open_table(path: Path) -> Table:
    if not path.is_file():
        raise CalibrationError("It is not a file." if path.exists() else "There is no such file.")
    source, packing = _unpacked(path)
    start = _start(source)
    if start.startswith(b"PAR1"):
        return Table(pl.read_parquet(source, glob=False), f"{packing}Parquet")
    if start.startswith((b"DBN", b"\xd0\xcf\x11\xe0", b"ARROW1", b"%PDF")):
        raise CalibrationError("This format is not read. Export it as CSV, JSON or Parquet.")
    encoding = _encoding(start)
    if encoding != "utf-8" or start.startswith(codecs.BOM_UTF8):
        source = _content(source).decode(encoding, "replace").lstrip("\ufeff").encode()
    text = _start(source).decode(errors="replace")
    if not text.strip():
        raise CalibrationError("The file is empty.")
    if re.match(r'\s*(\[\s*[\[{\]]|\{\s*["}])', text):
        return _json_table(_content(source), f"{packing}JSON in {encoding}")
    return DelimitedTable(source, text, f"{packing}text in {encoding}")


def _start(source: Path | bytes) -> bytes:
    if isinstance(source, bytes):
        return source[:_HEAD_BYTES]
    with source.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _content(source: Path | bytes) -> bytes:
    return source if isinstance(source, bytes) else source.read_bytes()


def _unpacked(path: Path) -> tuple[Path | bytes, str]:
    """The file's content if it is compressed, and otherwise the path, which Polars reads faster."""
    start = _start(path)
    try:
        if start.startswith(b"\x1f\x8b"):
            return gzip.decompress(path.read_bytes()), "gzip of "
        if re.match(rb"BZh\d1AY", start):
            return bz2.decompress(path.read_bytes()), "bzip2 of "
        if start.startswith(b"\xfd7zXZ"):
            return lzma.decompress(path.read_bytes()), "xz of "
        if start.startswith(b"PK\x03\x04"):
            return _only_member(path), "zip of "
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError) as e:
        raise CalibrationError(f"It cannot be unpacked, and may be cut short: {e}") from None
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        raise CalibrationError("It is compressed with Zstandard. Unpack it first, with unzstd.")
    return path.resolve(), ""


def _only_member(path: Path) -> bytes:
    with zipfile.ZipFile(path) as archive:
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "[Content_Types].xml" in names or "mimetype" in names:
            raise CalibrationError("It is a spreadsheet's workbook. Save the sheet as CSV.")
        if len(names) != 1:
            raise CalibrationError(f"It holds {len(names)} files. Unpack it, and pass the files.")
        return archive.read(names[0])


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) / 4:  # UTF-16 without its mark: ASCII has a zero in each pair
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if 0 in start:
        raise CalibrationError("It is not text, JSON or Parquet.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
        return "utf-8"
    except UnicodeDecodeError:
        pass
    # Digits are the same in every code page, so a wrong guess can only garble a name. Western
    # text has its accents one or two at a time, which is too little for a detector to go by.
    if re.search(rb"[\x80-\xff]{3}", start):
        words = b" ".join(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", start))
        guess = charset_normalizer.from_bytes(words).best()
        if guess and b"0,1\n".decode(guess.encoding, "replace") == "0,1\n":
            return guess.encoding
    return "cp1252"


def _has_figures(row: list[str]) -> bool:
    return sum(bool(_FIGURE.fullmatch(cell)) for cell in row) >= 2


def _cells(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in row]


def _split(lines: list[str]) -> tuple[str, list[list[str]], int]:
    """The separator, the lines' cells, and how many cells a row of data has."""
    trials = []
    for separator in _SEPARATORS:
        rows = [_cells(line, separator) for line in lines]
        widths = Counter(len(row) for row in rows if len(row) >= 3 and _has_figures(row))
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


def _find_header(rows: list[list[str]], width: int) -> tuple[list[str] | None, int]:
    """The header if there is one, and the number of lines above the data."""
    data = [i for i, row in enumerate(rows) if len(row) == width and _has_figures(row)]
    # A line of a title may look like data, so look for names a little further than the first.
    above = range(data[min(2, len(data) - 1)])
    known = {i: sum(map(columns.is_known, rows[i])) for i in above if not _has_figures(rows[i])}
    best = max(known, key=lambda i: (known[i], i), default=None)
    if best is None or known[best] < 2:
        full = [i for i in range(data[0]) if sum(map(bool, rows[i])) >= max(3, width - 1)]
        if not full:
            return None, data[0]
        best = full[-1]
    return rows[best], best + 1


def _json_table(content: bytes, form: str) -> Table:
    try:
        if re.match(rb"\s*\[\s*\{", content):
            return Table(pl.read_json(content, infer_schema_length=None), form)
        if re.match(rb"\s*\{[^\n]*\}\s*\n\s*\{", content):
            return Table(pl.read_ndjson(content, infer_schema_length=None), form)
    except pl.exceptions.PolarsError:  # Python's reader takes mixed types, and names a bad line
        pass
    text = content.decode(errors="replace")
    try:
        try:
            records = _records(json.loads(text))
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            records = json.loads("[" + re.sub(r"(?<=[}\]])(\s*\n\s*)(?=[{\[])", r",\1", text) + "]")
    except (json.JSONDecodeError, RecursionError) as error:
        raise CalibrationError(f"It is not valid JSON: {error}.") from None
    if not records:
        raise CalibrationError("The JSON holds no list of records.")
    named = isinstance(records[0], dict)
    rows = [
        row
        if isinstance(row, dict)
        else {str(i + 1): cell for i, cell in enumerate(row if isinstance(row, list) else [])}
        for row in records
    ]
    names = dict.fromkeys(name for row in rows for name in row)
    cells = {
        name: [None if row.get(name) is None else str(row[name]) for row in rows] for name in names
    }
    return Table(pl.DataFrame(cells, schema=dict.fromkeys(names, pl.String)), form, named)


def _records(document: Any) -> list[Any]:
    """The list of records in a document, which an API may have wrapped in an envelope."""
    if isinstance(document, list):
        return document if document and isinstance(document[0], dict | list) else []
    if not isinstance(document, dict):
        return []
    if sum(map(columns.is_known, document)) >= 3:  # by column, as pandas writes it
        by_column = {
            name: list(cells.values()) if isinstance(cells, dict) else cells
            for name, cells in document.items()
            if isinstance(cells, dict | list)
        }
        if len(by_column) >= 3 and len({len(cells) for cells in by_column.values()}) == 1:
            rows = zip(*by_column.values(), strict=True)
            return [dict(zip(by_column, row, strict=True)) for row in rows]
    if isinstance(names := document.get("columns"), list):
        return [dict(zip(names, row, strict=False)) for row in _records(document.get("data"))]
    found = {name: rows for name, value in document.items() if (rows := _records(value))}
    if len(found) > 1:
        raise CalibrationError(
            f"The JSON holds several lists of records ({', '.join(map(repr, list(found)[:5]))}). "
            "Save the one with the trades as a file of its own."
        )
    return next(iter(found.values()), [])


def _flat(frame: pl.DataFrame) -> pl.DataFrame:
    """Without nesting. A nested field never hides a top-level one of the same name."""
    flat = {column.name: column for column in frame if not column.dtype.is_nested()}
    for column in frame:
        if column.dtype == pl.Struct:
            for inner in _flat(column.struct.unnest()):
                taken = len(inner.name) == 1 or columns.key(inner.name) in map(columns.key, flat)
                name = f"{column.name}.{inner.name}" if taken else inner.name
                flat[name] = inner.alias(name)
    return pl.DataFrame([column for column in flat.values() if column.dtype != pl.Binary])

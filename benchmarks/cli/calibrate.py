"""`nash-trading calibrate`. The work, and Polars, are imported only when it runs."""

from __future__ import annotations

import glob
import os
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from benchmarks.common.display import say, show_table


def _text(help_text: str, metavar: str, *names: str) -> Any:
    return typer.Option(*names, help=help_text, metavar=metavar, show_default=False)


def calibrate(
    files: Annotated[
        list[Path],
        typer.Argument(
            help="Trades or klines of one asset, and any quotes: CSV, JSON or Parquet.",
            metavar="FILE...",
        ),
    ],
    out: Annotated[Path, _text("The folder for market.toml, report.html and fit.json.", "DIR")],
    bar: Annotated[str, typer.Option(help="The length of one step.", metavar="TIME")] = "10s",
    column: Annotated[
        list[str] | None,
        _text(
            "The name or number of a column, such as price=px. Roles: time, date, price, size, "
            "side, symbol, id, bid, ask, buy_volume. Repeatable.",
            "ROLE=NAME",
        ),
    ] = None,
    market: Annotated[
        list[str] | None,
        _text("A market parameter, such as n_agents=3. Repeatable.", "NAME=VALUE", "--set"),
    ] = None,
    quotes: Annotated[
        list[Path] | None,
        _text("A file of quotes, if its header does not show that it is. Repeatable.", "FILE"),
    ] = None,
    symbol: Annotated[str | None, _text("The one symbol to keep.", "NAME")] = None,
    buy: Annotated[str | None, _text("The side of a trade begun by the buyer.", "VALUE")] = None,
    date_order: Annotated[str | None, _text("Of dates like 01/02/2024.", "dmy|mdy|ymd")] = None,
    decimal: Annotated[str | None, _text("The decimal mark.", "point|comma")] = None,
    time_unit: Annotated[str | None, _text("Of numeric times.", "s|ms|us|ns|excel")] = None,
    gap: Annotated[
        str | None, _text("A longer silence ends a session. Default: from the data.", "TIME")
    ] = None,
    seed: Annotated[int, typer.Option(help="Of the bootstrap.", min=0)] = 0,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a market.toml that was edited.")
    ] = False,
) -> None:
    """Fit a market to your own trades, for `train` and `compare`."""
    choices = {"date_order": date_order, "decimal": decimal, "time_unit": time_unit}
    options: dict[str, Any] = {name: text and text.lower() for name, text in choices.items()}
    try:
        options |= {"symbol": symbol, "buy": buy, "columns": _pairs(column or [], "price=px")}
        options["quotes"] = _expanded(quotes or [])
        given = {name: _value(text) for name, text in _pairs(market or [], "n_agents=3").items()}
        _run(_expanded(files), out, bar, gap, given, options, seed, overwrite)
    except KeyboardInterrupt:
        say("Interrupted.", stderr=True)
        raise typer.Exit(130) from None
    except (ValueError, OSError, ImportError, MemoryError) as error:
        if os.environ.get("NASH_TRADING_TRACEBACK"):
            raise
        say(f"Error: {error}", stderr=True)
        raise typer.Exit(1) from None


def _run(
    files: list[Path],
    out: Path,
    bar: str,
    gap: str | None,
    market: dict[str, Any],
    options: dict[str, Any],
    seed: int,
    overwrite: bool,
) -> None:
    from trading_env.calibration import pipeline, records
    from trading_env.calibration.fitting.estimates import figure
    from trading_env.calibration.result import REPORT_FILE, check_folder

    # Mistakes that need no data are found before a long read.
    records.parse_duration(bar, "--bar")
    records.parse_duration(gap or bar, "--gap")
    pipeline.checked_settings(market)
    check_folder(out, overwrite)

    tape = pipeline.read_trades(files, **options)
    say(tape.describe())
    for warning in tape.warnings:
        say(f"Warning: {warning}", stderr=True)
    result = pipeline.calibrate(tape, bar, market=market, gap=gap, seed=seed)
    path = result.save(out, overwrite)
    rows = [[name, figure(e.value), e.source, e.interval] for name, e in result.parameters.items()]
    show_table("The market, with one bar as a step", ("parameter", "value", "source", "95%"), rows)
    say(result.summary())
    for warning in result.warnings[len(tape.warnings) :]:
        say(f"Warning: {warning}", stderr=True)
    say("The fit describes how prices and order flow move together. It does not prove cause.")
    say(f"Report, with the reason for each assumption: {(out / REPORT_FILE).resolve()}")
    words = ["--scenarios", str(path), "--methods", "reference", "twap", "--seeds", "1"]
    say(f"Next: nash-trading compare {shlex.join([*words, '--out', str(out / 'runs')])}")


def _expanded(files: Sequence[Path]) -> list[Path]:
    """Windows' shells leave wildcards to the program."""
    return [
        Path(found)
        for file in files
        for found in (not file.exists() and sorted(glob.glob(str(file)))) or [str(file)]
    ]


def _pairs(words: Sequence[str], example: str) -> dict[str, str]:
    pairs = {}
    for word in words:
        name, equals, text = (part.strip() for part in word.partition("="))
        if not (name and equals and text):
            raise ValueError(f"Expected NAME=VALUE, such as {example}; got {word!r}.")
        pairs[name.lower()] = text.strip("'\"")
    return pairs


def _value(text: str) -> Any:
    """A list if there are commas or brackets. The market's parameters read the numbers."""
    if re.fullmatch(r"-?\d{1,3}(,\d{3})+(\.\d*)?", text):
        raise ValueError(
            f"{text} may be one number or a list. Write {text.replace(',', '')} or [{text}]."
        )
    if "," in text or text.startswith(("[", "(")):
        return [item.strip() for item in text.strip("[]()").split(",") if item.strip()]
    return text

"""What vendors' files leave unsaid. A layout only points the general reader at the right cells."""

from __future__ import annotations

import re
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from trading_env.calibration.reading import columns, numbers
from trading_env.calibration.reading.tables import Table


@dataclass(frozen=True)
class Layout:
    """
    Attributes:
        columns: positions by role, where the names do not give them.
        labels: what to call columns by role, where the file has no header.
        actions: the values of the `action` column that mark a trade.
        signs: the aggressor's sign for each value of the side column.
        divisor: a written price is this many times the real one.
    """

    name: str = "a general table"
    columns: Mapping[str, int] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    actions: tuple[str, ...] = ()
    signs: Mapping[str, int] | None = None
    divisor: float = 1
    time_unit: str | None = None
    warning: str | None = None


LOBSTER_MESSAGES = Layout(
    "LOBSTER messages",
    {"time": 0, "action": 1, "size": 3, "price": 4, "side": 5},
    labels={"side": "direction of the resting order"},
    actions=("4", "5"),  # visible and hidden executions
    signs={"1": -1, "-1": 1},
    divisor=10_000,
    time_unit="s",
)
LOBSTER_BOOK = Layout("a LOBSTER order book", {"ask": 0, "bid": 2}, divisor=10_000)
_KLINES = Layout("Binance klines", {"time": 0, "open": 1, "close": 4, "size": 5, "buy_volume": 9})
_MAKER = {"side": "is_buyer_maker"}
_BINANCE_TRADES = Layout(
    "Binance trades", {"id": 0, "price": 1, "size": 2, "time": 4, "side": 5}, _MAKER
)
_BINANCE_AGGREGATED = Layout(
    "Binance aggTrades", {"id": 0, "price": 1, "size": 2, "time": 5, "side": 6}, _MAKER
)
THREE_COLUMNS = Layout(
    "three columns without a header",
    {"time": 0, "price": 1, "size": 2},
    warning="There is no header, so the columns were taken as time, price and size, as Kraken "
    "writes them. If they are not, pass their numbers, such as --column price=3 --column size=2.",
)
THREE_COLUMNS_OF_QUOTES = Layout(THREE_COLUMNS.name, {"time": 0, "bid": 1, "ask": 2})
_BINANCE_KEYS = {"time": "T", "price": "p", "size": "q", "side": "m"}

_WHOLE, _FLAG = r"-?\d+([.,]0+)?", r"(?i:true|false|wahr|falsch|vrai|faux)"
_EPOCH = r"1\d{12}(\d{3})?"


def recognise(table: Table) -> Layout:
    def all_like(index: int, pattern: str) -> bool:
        cells = table.head[index] if index < len(table.head) else []
        return sum(bool(re.fullmatch(pattern, cell)) for cell in cells) > 0.9 * len(cells)

    def all_among(index: int, values: Container[float]) -> bool:
        cells = table.head[index]
        return sum(value in values for value in numbers.glance(cells)) > 0.9 * len(cells)

    names, keys = table.names, [columns.key(name) for name in table.names]
    width = max((index + 1 for index, cells in enumerate(table.head) if any(cells)), default=0)
    if "tsevent" in keys and ("action" in keys or "rtype" in keys):
        prices = numbers.glance(table.head[keys.index("price")]) if "price" in keys else []
        raw = sum(price >= 1e6 for price in prices) > len(prices) / 2
        return Layout(
            "Databento records",
            actions=("t",) if "action" in keys else (),  # F rows repeat a trade for each order
            signs={"b": 1, "bid": 1, "a": -1, "ask": -1},
            divisor=1e9 if raw else 1,
        )
    if set(_BINANCE_KEYS.values()) <= set(names):  # "T" and "t", "M" and "m" are different keys
        known = _BINANCE_KEYS | {"id": "t" if "t" in names else "a", "symbol": "s"}
        found = {role: names.index(name) for role, name in known.items() if name in names}
        return Layout("Binance trades", found)
    named_lobster = keys[2:3] == ["orderid"] and keys[5:6] == ["direction"] and all_like(4, _WHOLE)
    if {"opentime", "close", "takerbuyvolume"} <= set(keys):
        return Layout(_KLINES.name)
    if table.has_header and not named_lobster:
        return Layout()
    if width in (6, 7) and all_among(1, range(1, 8)) and all_among(5, (-1, 1)):
        return LOBSTER_MESSAGES
    if width == 12 and all_like(0, _EPOCH) and all_like(6, _EPOCH):
        return _KLINES
    if width in (6, 7) and all_like(4, _EPOCH) and all_like(5, _FLAG):
        return _BINANCE_TRADES
    if width in (7, 8) and all_like(5, _EPOCH) and all_like(6, _FLAG):
        return _BINANCE_AGGREGATED
    if (width % 4 == 0 or len(names) % 4 == 0) and width > 2 and _is_book(table):
        return LOBSTER_BOOK
    return THREE_COLUMNS if width == 3 else Layout()


def _is_book(table: Table) -> bool:
    """Whether the first and third columns are whole numbers, the first a little the larger."""
    asks, bids = (sorted(numbers.glance(table.head[index])) for index in (0, 2))
    if not (asks and bids):
        return False
    ask, bid = asks[len(asks) // 2], bids[len(bids) // 2]
    return 100 <= bid < ask < 2 * bid and ask.is_integer() and bid.is_integer()


def symbol_in_name(path: Path) -> str | None:
    """The instrument that LOBSTER or Binance put in a file's name."""
    lobster = r"_\d{4}-\d\d-\d\d_\d+_\d+_(message|orderbook)"
    binance = r"-(\d+[smhd]|trades|aggTrades|bookTicker)-\d{4}-\d\d"
    match = re.match(rf"([A-Z0-9.]+)({lobster}|{binance})", path.name)
    return match[1] if match else None


def book_beside(messages: Path) -> Path | None:
    """Where LOBSTER puts the order book that belongs to a file of messages."""
    before, word, after = messages.name.rpartition("message")
    return messages.with_name(f"{before}orderbook{after}") if word else None

"""Vendors' files as people save them again, and the checks on what the reader guesses.

Every file is written from one simulated table, in the form that the vendor's documentation gives.
"""

import base64
import json
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from trading_env.calibration import CalibrationError, ReadOptions, read_trades, simulate_trades
from trading_env.files import times

SIMULATED = simulate_trades(50)
TRADES = pl.DataFrame(SIMULATED.trades).with_columns(
    pl.col("price").round(4), pl.col("size").ceil().cast(int)
)
QUOTES = pl.DataFrame(SIMULATED.quotes).with_columns(pl.col("bid", "ask").round(4))
BOTH = TRADES.with_columns(QUOTES.drop("time"))
SIGNS = np.where(TRADES["side"] == "buy", 1, -1)
FLOW = SIGNS * TRADES["size"].to_numpy()
TIME, BUYS, ROW = pl.col("time"), pl.col("side") == "buy", pl.int_range(pl.len())
WHEN, MIDNIGHT = TIME.cast(pl.Datetime("ms")), 1_704_153_600_000


@pytest.fixture
def save(tmp_path):
    def write(content, name="file_20240102.csv"):
        (tmp_path / name).write_text(content if isinstance(content, str) else content.write_csv())
        return tmp_path / name

    return write


def assert_same(tape):
    assert tape.trades.time.tolist() == (1000 * TRADES["time"]).to_list()
    assert tape.trades.price == pytest.approx(TRADES["price"].to_numpy(), rel=1e-12)
    assert tape.trades.flow.tolist() == FLOW.tolist()


def mixed(*tables, by="time"):
    return pl.concat(tables, how="diagonal_relaxed").sort(by, maintain_order=True)


def named(table, header):
    """Under another header, or none. An empty first name stands for an index, as in pandas."""
    table = table.with_row_index("row") if header.startswith(",") else table
    return f"{header}\n" * bool(header.strip(",")) + table.write_csv(include_header=False)


def raw(column, scale=10_000):
    return (pl.col(column) * scale).round().cast(int)


def lobster(hidden=False):
    seconds, kind = (TIME - MIDNIGHT) / 1000, pl.when(hidden).then(5).otherwise(4)
    resting = pl.when(hidden).then(1).otherwise(pl.Series(-SIGNS))
    book = {"ask": raw("ask"), "ask_size": 9, "bid": raw("bid"), "bid_size": 9}
    executions = BOTH.select(
        seconds, type=kind, order=7, size="size", price=raw("price"), direction=resting, **book
    )
    orders = executions.with_columns(TIME - 0.001, type=1, direction=1)
    rows = mixed(orders, executions)
    return rows.drop(*book), rows.select(*book)


MESSAGES, BOOK = lobster()
AGGREGATED = TRADES.select(ROW.alias("a"), "price", "size", f=ROW, l=ROW, T="time", m=~BUYS, M=True)
TICKS = BOTH.select(
    "time", "bid", "ask", last="price", volume="size", flags=pl.when(BUYS).then(56).otherwise(1112)
)
QUOTE_TICKS = TICKS.with_columns(TIME - 1, pl.col("last", "volume").shift(fill_value=0), flags=134)
EXPORTED = mixed(TICKS.drop("bid", "ask"), QUOTE_TICKS.drop("last", "volume")).select(
    WHEN.dt.to_string("%Y.%m.%d").alias("date"),
    WHEN.dt.to_string("%T%.3f"),
    *("bid", "ask", "last", "volume", "flags"),
)
POLYGON = mixed(
    TRADES.select(ev=pl.lit("T"), sym=pl.lit("ABC"), p="price", s="size", t="time", q=ROW // 2),
    QUOTES.select(ev=pl.lit("Q"), sym=pl.lit("ABC"), bp="bid", ap="ask", bs=ROW, t="time"),
    by="t",
)
DATABENTO = TRADES.select(
    ts_event=TIME * 10**6,
    action=pl.lit("T"),
    side=pl.when(BUYS).then(pl.lit("B")).otherwise(pl.lit("A")),
    price=raw("price", 10**9),
    size="size",
)
BBO = DATABENTO.drop("action").with_columns(
    QUOTES.select(ts_recv=TIME * 10**6, bid_px_00=raw("bid", 10**9), ask_px_00=raw("ask", 10**9))
)
LABELS = "Time,Type,Order_ID,Size,Price,Direction"
SAVED = {
    **{
        f"LOBSTER under {header!r}": named(MESSAGES, header)
        for header in (
            f",{LABELS}",
            "time,type,id,size,price,side",
            ",0,1,2,3,4,5",
            "V1,V2,V3,V4,V5,V6",
            ",",
        )
    },
    "LOBSTER in dollars": MESSAGES.with_columns(pl.col("price") / 10_000),
    "LOBSTER in words": MESSAGES.with_columns(
        pl.col("direction").replace_strict({1: "buy", -1: "sell"})
    ),
    "LOBSTER rearranged": MESSAGES.select(MESSAGES.columns[::-1]),
    "LOBSTER with its book": MESSAGES.with_columns(BOOK),
    "LOBSTER as pandas' JSON": json.dumps({n: dict(enumerate(c)) for n, c in enumerate(MESSAGES)}),
    "LOBSTER as split JSON": json.dumps({"columns": [*range(6)], "data": MESSAGES.rows()}),
    "JSON by row": json.dumps(dict(enumerate(TRADES.to_dicts()))),
    "JSON with a schema": json.dumps(
        {"schema": {"fields": [{"name": "time"}]}, "data": TRADES.to_dicts()}
    ),
    "Binance numbered": named(AGGREGATED, ",0,1,2,3,4,5,6,7"),
    "Binance labelled": named(AGGREGATED, "n,price,qty,first,last_id,when,maker,best"),
    "Binance four times": named(pl.concat([AGGREGATED] * 4), ""),
    "a buyer's flag in Binance's place": named(
        AGGREGATED.with_columns(~pl.col("m")), "id,price,qty,f,l,time,is_buy,best"
    ),
    "a change of unit": TRADES.with_columns(TIME * pl.when(ROW < 100).then(1).otherwise(1000)),
    "MetaTrader": mixed(TICKS, QUOTE_TICKS).with_columns(
        TIME // 1000, volume=0, time_msc="time", volume_real="volume"
    ),
    "MetaTrader's export": named(EXPORTED, "<DATE>,<TIME>,<BID>,<ASK>,<LAST>,<VOLUME>,<FLAGS>"),
    "MetaTrader with grouped flags": EXPORTED.write_csv().replace(",1112", ',"1,112"'),
    "Polygon": POLYGON.write_ndjson(),
    "Polygon's messages": "\n".join(json.dumps(b.to_dicts()) for b in POLYGON.iter_slices(7)),
    "Databento renamed": mixed(
        DATABENTO, DATABENTO.with_columns(action=pl.lit("F")), by="ts_event"
    ).rename({"ts_event": "timestamp"}),
    "TAQ": TRADES.with_columns(WHEN.dt.to_string("%H%M%S%9f")).write_csv() + "END,,200,\n",
    "a clock in microseconds": TRADES.with_columns(WHEN.dt.to_string("%H%M%S%6f")),
    "orders among trades": mixed(
        *(TRADES.with_columns(event=pl.lit(word)) for word in ("Add", "Trade", "Cancel"))
    ),
    "a type that is no event": TRADES.with_columns(type=ROW % 2 + 1, side=SIGNS),
    "pages that overlap": pl.concat([TRADES[:120], TRADES[100:]]),
    "every row thrice": mixed(TRADES, TRADES, TRADES),
    "a copy of the size": TRADES.with_columns(qty="size"),
    "a zone's name": TRADES.with_columns((WHEN + timedelta(hours=1)).dt.to_string("%F %T%.3f CET")),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_vendors_file_is_known_by_its_content(save, name):
    assert_same(read_trades(save(SAVED[name])))


@pytest.mark.parametrize(
    "header", ["", ",0,1,2,3", ",ask_price_1,ask_size_1,bid_price_1,bid_size_1"]
)
def test_hidden_executions_of_one_direction_are_signed_by_the_book(save, header):
    messages, book = lobster(hidden=ROW % 4 == 0)
    path = save(named(messages, ""), "A_2024-01-02_message_1.csv")
    alone = read_trades(path)
    assert alone.trades.flow.tolist() == (FLOW * (np.arange(200) % 4 > 0)).tolist()
    assert "hidden" in alone.warnings[0]
    save(named(book, header), "A_2024-01-02_orderbook_1.csv")
    assert_same(read_trades(path))


def test_sampled_quotes_are_timed_by_their_interval_and_hold_no_trades(save):
    trades = save(DATABENTO, "trades.csv")
    tape = read_trades([trades, save(BBO.with_columns(rtype=195))])
    assert_same(tape)
    assert tape.quotes.time.tolist() == (1000 * QUOTES["time"]).to_list()
    with pytest.raises(CalibrationError, match="ts_recv"):
        read_trades([trades, save(BBO.drop("ts_recv"))])


def test_klines_under_any_names(save):
    rows = TRADES.select(
        MIDNIGHT + 60_000 * ROW.alias("t"),
        **{"o": 9, "h": 12, "l": 8, "c": 10, "v": 5, "end": MIDNIGHT + 60_000 * ROW + 59_999},
        **{"money": 50, "n": 3, "bought": 4, "bought_money": 40},
    )
    tape = read_trades(save(rows.with_row_index()))
    assert tape.totals == {"trades": 200, "volume": 1000, "net_volume": 600}
    with pytest.raises(CalibrationError, match="circular"):  # as ccxt gives bars
        read_trades(save(json.dumps([row[:6] for row in rows.rows()])))


SETTLED = {
    "--column size=3 or --column size=5": (
        TRADES.with_columns(last_qty=pl.col("size") // 2),
        {"columns": {"size": 3}},
    ),
    "a counter": (
        TRADES.rename({"size": "n"}).with_columns(q=7 * (ROW // 3) + 1),
        {"columns": {"size": "n"}},
    ),
    "--buy 'a' or --buy 'b'": (TRADES.with_columns(DATABENTO["side"]), {"buy": "b"}),
    "contradict the quotes": (BOTH.with_columns(side=-SIGNS), {"buy": "-1"}),
    "maker's, pass --buy": (BOTH.drop("side").with_columns(size=-FLOW), {"buy": "-1"}),
    "another asset, scale": (
        BOTH.with_columns(pl.col("bid", "ask") * 100),
        {"columns": {"bid": "none"}},
    ),
    "action=none": (TRADES.with_columns(action=pl.lit("New")), {"columns": {"action": "none"}}),
}


@pytest.mark.parametrize("message", SETTLED)
def test_a_failed_check_names_a_flag_that_then_reads_the_file(save, message):
    content, options = SETTLED[message]
    with pytest.raises(CalibrationError, match=message):
        read_trades(save(content))
    assert_same(read_trades(save(content), **options))


def test_quotes_that_carry_the_last_trade_are_no_trades(save):
    path = save(mixed(TICKS, QUOTE_TICKS[1:]).drop("flags"))
    with pytest.raises(CalibrationError, match="with --quotes"):
        read_trades(path)
    assert_same(read_trades(save(TRADES, "trades.csv"), quotes=path))


def test_trades_that_are_alike_by_chance_are_kept(save):
    rng = np.random.default_rng(0)
    rows = pl.DataFrame({"time": MIDNIGHT + 1000 * np.sort(rng.integers(0, 60, 2000))})
    rows = rows.with_columns(price=100 + rng.integers(0, 2, 2000), size=1, side=pl.lit("buy"))
    for table in (rows, rows.reverse(), rows.sample(fraction=1, shuffle=True, seed=0)):
        tape = read_trades(save(table))
        assert tape.totals["trades"] == 2000 and "same side" in tape.warnings[0]


def test_a_clock_too_short_to_prove_is_asked_about(save):
    path = save(TRADES[:10].with_columns(WHEN.dt.to_string("%H%M%S%9f")))
    with pytest.raises(CalibrationError, match="--time-unit clock if"):
        read_trades(path)
    found = read_trades(path, time_unit="clock").trades.time
    assert found.tolist() == (1000 * TRADES["time"][:10]).to_list()


def test_the_night_when_the_clocks_go_back(save):
    start = 1_730_610_000_000  # 1:00 in New York on 3 November 2024, for the first time
    rows = TRADES.with_columns(time=start + 36_000 * ROW)
    local = WHEN.dt.replace_time_zone("UTC").dt.convert_time_zone("America/New_York")
    tape = read_trades(save(rows.with_columns(local.dt.to_string("%F %T %Z"))))
    assert tape.trades.time.tolist() == (1000 * rows["time"]).to_list()
    with pytest.raises(CalibrationError, match="an hour repeats"):
        read_trades(save(rows.with_columns(local.dt.to_string("%F %T"))))
    noon = rows.with_columns((WHEN + timedelta(hours=7)).dt.to_string("%F %I:%M:%S"))
    assert "24-hour clock" in read_trades(save(noon)).warnings[0]


def test_parquet_at_an_offset_of_half_an_hour(tmp_path):
    path = tmp_path / "trades.parquet"
    TRADES.with_columns(TIME.cast(pl.Datetime("ms", "Poland"))).write_parquet(path)
    # Polars cannot write such a zone, so it takes the place of a name that is as long.
    schema = pl.read_parquet_metadata(path)["ARROW:schema"].encode()
    changed = base64.b64encode(base64.b64decode(schema).replace(b"Poland", b"+05:30"))
    path.write_bytes(path.read_bytes().replace(schema, changed))
    assert_same(read_trades(path))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(100, 20_000), st.sampled_from(["s", "ms", "us", "ns"]))
def test_a_count_since_midnight_is_never_taken_for_a_clock(seed, span, unit):
    rng = np.random.default_rng(seed)
    seconds = rng.integers(0, 60_000) + np.sort(rng.integers(0, span, 200))
    column = pl.Series(seconds * 1000 ** ["s", "ms", "us", "ns"].index(unit))
    assert list(times.parse(column, "t", ReadOptions(), unit).values) == list(seconds * 10**6)

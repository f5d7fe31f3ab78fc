"""A policy as an execution schedule, and its implementation shortfall beside TWAP's.

The shortfall is the starting position's worth at the starting price, less the cash that trading
brings and the final worth of what is left. The terminal penalty counts, as the cost of finishing.
Urgency does not, since it is a dislike of risk and no money changes hands.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from markupsafe import Markup

import baselines
from benchmarks.common.display import say, show_table
from benchmarks.reporting import plotting
from benchmarks.scoring.simulation import lineup, play
from trading_env import AnyPolicy, MarketParameters, Policies, is_bare_market
from trading_env.market.draws import Draws

EPISODES = 20_000
COST_COLUMNS = ("schedule", "shortfall", "basis points", "left at the end")
_TWAP, _ROWS_OF_SCHEDULE = "TWAP", 20


@dataclass(frozen=True)
class Cost:
    """One trader's mean result, with every trader's policy given.

    Attributes:
        inventory: `[steps + 1]`, from the start.
        shortfall, stderr: in the price's currency; a cost is positive.
    """

    inventory: np.ndarray
    shortfall: float
    stderr: float


@dataclass(frozen=True)
class Execution:
    """The trader with the most to trade, under each policy and under TWAP.

    Attributes:
        position: the mean worth of its starting inventory, of which basis points are a share.
        together: by policy, with every trader on it. TWAP comes last.
        twap_among: by policy, with this trader alone on TWAP and its rivals on the policy.
    """

    trader: str
    position: float
    episodes: int
    together: dict[str, Cost]
    twap_among: dict[str, Cost]

    def basis_points(self, money: float) -> float:
        return 1e4 * money / self.position if self.position > 0 else math.nan

    def costs(self) -> list[list[str]]:
        """Rows under `COST_COLUMNS`."""
        rows = []
        for name, cost in self.together.items():
            rows.append(self._cells(f"{name}, as all trade", cost))
            if name in self.twap_among:
                rows.append(self._cells(f"TWAP, among {name}", self.twap_among[name]))
        return rows

    def _cells(self, name: str, cost: Cost) -> list[str]:
        margin, points = 1.96 * cost.stderr, self.basis_points
        left = round(100 * cost.inventory[-1] / cost.inventory[0], 1) + 0.0
        return [
            name,
            _with_margin(cost.shortfall, margin),
            _with_margin(points(cost.shortfall), points(margin)),
            f"{left:.1f}%",
        ]

    def schedule(self) -> tuple[list[str], list[list[str]]]:
        """The columns and rows of the mean inventory after each step, or after some if many."""
        paths = [cost.inventory for cost in self.together.values()]
        steps = np.unique(np.linspace(0, len(paths[0]) - 1, _ROWS_OF_SCHEDULE + 1).round())
        digits = _decimals(abs(paths[0][0]), 4)
        return ["after step", *self.together], [
            [str(step), *(f"{round(path[step], digits) + 0.0:,.{digits}f}" for path in paths)]
            for step in steps.astype(int)
        ]

    @property
    def note(self) -> str:
        note = (
            f"Implementation shortfall of {self.trader}, in the price's currency and in basis "
            f"points of a position worth {self.position:,.{_decimals(self.position, 4)}f}: means "
            f"of {self.episodes:,} episodes, with 95% margins. It includes the terminal penalty "
            "on what is left."
        )
        if self.twap_among:
            note += (
                " Rivals who race to trade can all pay more than if all kept to TWAP. What one "
                "trader can choose is a policy or TWAP among the same rivals."
            )
        return note

    def show(self) -> None:
        """Print the schedule and the costs."""
        show_table("Mean inventory", *self.schedule())
        show_table("Cost of execution", COST_COLUMNS, self.costs())
        say(self.note)

    def html(self) -> Markup:
        """The costs, the note and the schedule, escaped, for a page."""
        note = Markup('<p class="note">{}</p>').format(self.note)
        schedule = Markup("<details><summary>Mean inventory, step by step</summary>{}</details>")
        return _table(COST_COLUMNS, self.costs()) + note + schedule.format(_table(*self.schedule()))

    def draw(self, path: Path) -> None:
        """Save the schedules as a PNG."""
        with plotting.picture(path, 6.5, 3.4) as figure:
            axis = figure.subplots()
            lines = [
                axis.plot(cost.inventory, *(["k--"] if name == _TWAP else []))[0]
                for name, cost in self.together.items()
            ]
            axis.legend(lines, [plotting.label(name) for name in self.together])
            axis.axhline(0, color="0.6", linewidth=0.6)
            axis.locator_params(axis="x", integer=True)
            axis.set(xlabel="step", ylabel=f"mean inventory of {self.trader}")


def execution(
    env: Any, policies: Mapping[str, Policies], seed: int = 0, episodes: int = EPISODES
) -> Execution | None:
    """Each named policy's schedule and cost, on the same episodes. Policies may have memory.

    Returns None unless `env` is the bare market and some trader's mean starting inventory is not
    zero, since otherwise there is no order to execute.
    """
    if not is_bare_market(env):
        return None
    p = env.parameters
    means = p.per_trader("initial_inventory_mean")
    if not means.any():
        return None
    if episodes < 2:
        raise ValueError(f"episodes must be at least 2; got {episodes}.")
    trader, twap = int(np.abs(means).argmax()), lineup(env, baselines.twap(env))
    steady = _cost(p, twap, trader, seed, episodes)
    together, twap_among = {}, {}
    for name, each in policies.items():
        traders = lineup(env, each)
        cost = _cost(p, traders, trader, seed, episodes)
        if name.lower() == "twap" and math.isclose(cost.shortfall, steady.shortfall, rel_tol=1e-4):
            continue
        label = f"{name} (yours)" if name == _TWAP else name
        together[label] = cost
        if p.n_agents > 1:
            traders[trader] = twap[trader]
            twap_among[label] = _cost(p, traders, trader, seed, episodes)
    position = abs(means[trader]) * p.mean_price
    return Execution(p.agents[trader], position, episodes, together | {_TWAP: steady}, twap_among)


def _cost(
    p: MarketParameters, policies: Sequence[AnyPolicy], trader: int, seed: int, episodes: int
) -> Cost:
    held, shortfalls = np.zeros(p.n_steps + 1), []
    urgency = p.per_trader("urgency")[trader] * p.dt
    for draws in Draws.batches(p, episodes, np.random.default_rng(seed)):
        start = draws.start.inventory[trader]
        held[0] += start.sum()
        shortfall = np.zeros(len(start))
        for index, step in enumerate(play(p, policies, draws)):
            inventory = step.state.inventory[trader]
            held[index + 1] += inventory.sum()
            # Rewards are marked to market, so they sum to minus the shortfall. Luck has mean zero.
            shortfall -= step.rewards[trader] - step.luck[trader] + urgency * inventory**2
        shortfalls.append(shortfall)
    every = np.concatenate(shortfalls)
    return Cost(held / episodes, float(every.mean()), float(every.std(ddof=1) / np.sqrt(episodes)))


def _decimals(value: float, digits: int) -> int:
    """How many decimals show that many significant digits."""
    return max(0, digits - 1 - math.floor(math.log10(value))) if value > 0 else 0


def _with_margin(value: float, margin: float) -> str:
    if math.isnan(value):
        return "–"
    digits = (
        min(_decimals(margin, 2), _decimals(abs(value), 5)) if margin else _decimals(abs(value), 5)
    )
    return f"{value:,.{digits}f} ± {margin:,.{digits}f}"


def _table(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> Markup:
    def row(cell: str, texts: Sequence[str]) -> Markup:
        return Markup("<tr>{}</tr>").format(Markup().join(map(Markup(cell).format, texts)))

    body = Markup().join(row("<td>{}</td>", texts) for texts in rows)
    table = Markup("<table><thead>{}</thead><tbody>{}</tbody></table>")
    return table.format(row("<th>{}</th>", columns), body)

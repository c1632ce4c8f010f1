"""Totals for periods: what each scan adds to their ledgers, and the closing of each at its end."""

import math
from typing import Any

import numpy as np

from rdr_stream.arrays import Bools, Floats, Records
from rdr_stream.engine.clock import SECOND
from rdr_stream.engine.engineering import ledger as books
from rdr_stream.engine.engineering.counters import Counted
from rdr_stream.engine.engineering.ledger import Entries, Ledger
from rdr_stream.engine.engineering.network import Network
from rdr_stream.engine.engineering.rows import load_rows, store_rows
from rdr_stream.engine.engineering.sheet import draw_up
from rdr_stream.engine.result import SENSOR_STATES, STATUSES
from rdr_stream.engine.results import Results
from rdr_stream.engine.roster import Closed
from rdr_stream.plant.model import Plant
from rdr_stream.plant.periods import Period

MAX_SHEETS = 100
"""A gap that spans more periods than this gets sheets for the first ones only."""

_NO_DATA = STATUSES.index("stale")
_OFF = SENSOR_STATES.index("off")
_FAULTY = np.isin(SENSOR_STATES, ("bias", "drift", "frozen"))
_HOLDS, _HOLDS_BY_EXCEPTION = 300.0, 3600.0
_WEAK = 10.0
"""A flow without a sound meter has this many times its published sigma before a sheet is closed:
that sigma comes from the very balances that the closing applies."""


class Totaller:
    def __init__(self, plant: Plant) -> None:
        self._plant, self._network = plant, Network(plant)
        network, sensors = self._network, plant.sensors
        self._ledgers = [self._new_ledger() for _ in plant.periods]
        self._meters = np.array([(s.sigma, s.share, -1) for s in sensors], books.METER)
        self._meters["counter"][network.counters] = range(len(network.counters))
        places = {v: q for q, v in enumerate(network.flows)}
        self._metered = np.array([i for i, s in enumerate(sensors) if s.variable in places], int)
        self._places = np.array([places[sensors[i].variable] for i in self._metered], int)
        self._patience = min(
            (_HOLDS_BY_EXCEPTION if s.by_exception else _HOLDS) if s.stale_adapts else s.stale_after
            for s in sensors
        )
        self._pace = np.array([plant.period or 0.0])
        self._time, self._solved = math.nan, False
        self._last = np.full(len(network.rates), math.nan, books.RATE)

    def _new_ledger(self) -> Ledger:
        network = self._network
        return books.new_ledger(
            len(network.rates), len(network.counters), len(network.stocks), len(network.nodes)
        )

    def add(self, results: Results, standing: Floats, closed: Closed, counted: Counted) -> None:
        if not len(results):
            return
        entries = self._entries(results, standing, closed, counted)
        for period, ledger in zip(self._plant.periods, self._ledgers, strict=True):
            s, last, sheets = 1, 0, 0
            if not ledger.span["end"][0]:
                self._open(ledger, period, entries.time[1])
            while (s := books.enter(ledger, entries, self._meters, s)) < len(entries.time):
                sheets, last, end = sheets + 1 if s == last else 1, s, ledger.span["end"][0]
                if entries.time[s] >= end:
                    totals = draw_up(self._network, ledger, period.name)
                    results.totals.setdefault(s - 1, []).append(totals)
                in_turn = entries.time[s] >= end and sheets < MAX_SHEETS
                self._open(ledger, period, end if in_turn else entries.time[s])
        self._time, self._solved = entries.time.item(-1), entries.solved.item(-1)
        self._last = entries.rates[-1].copy()

    def _open(self, ledger: Ledger, period: Period, moment: float) -> None:
        """Start the period in which a moment lies. Stocks open where they closed."""
        start, end = period.around(float(moment))
        ledger.span[0] = start, end, 0.0
        ledger.sums[:], ledger.leaks[:] = 0, False
        for name in ("seconds", "amount", "standing", "variance", "faulty"):
            ledger.counts[name] = 0
        stocks = ledger.stocks
        stocks[stocks["time"] != start] = math.nan
        stocks["opening"], stocks["opening_sigma"] = stocks["value"], stocks["sigma"]
        stocks["opened"] = stocks["time"]

    def _entries(
        self, results: Results, standing: Floats, closed: Closed, counted: Counted
    ) -> Entries:
        network, time = self._network, np.append(self._time, results.time / SECOND)
        zero = (results.values == 0) & (results.sigmas == 0)
        states = results.states[:, network.counters]
        stopped = zero[:, [self._plant.sensors[i].variable for i in network.counters]]
        outs = [bool(self._plant.sensors[i].out_when) for i in network.counters]
        faulty = _FAULTY[states] | ((states == _OFF) & ~stopped & np.array(outs, bool))
        stocks = results.values[:, network.stocks], results.sigmas[:, network.stocks]
        by_scan = *stocks, faulty, stopped, self._leaks(results)
        return Entries._make([
            time, books.find_gaps(time, self._patience, self._pace),
            np.append(self._solved, results.status < _NO_DATA),
            np.concatenate([self._last[None], self._rates(results, standing, zero)]),
            *(np.ascontiguousarray(np.concatenate([rows[:1], rows])) for rows in by_scan),
            closed.start, closed.tags, closed.times / SECOND, *counted[:4],
        ])  # fmt: skip

    def _leaks(self, results: Results) -> Bools:
        names = [node.name for node in self._network.nodes]
        named = np.zeros((len(results.fault_lists), len(names)), bool)
        for row, faults in enumerate(results.fault_lists):
            if leaking := [fault.suspects[0] for fault in faults if fault.kind == "leak"]:
                named[row] = np.isin(names, leaking)
        return named[results.fault_list]

    def _rates(self, results: Results, standing: Floats, zero: Bools) -> Records:
        flows, kpis = self._network.flows, self._network.kpis
        rates = np.empty((len(results), len(self._last)), books.RATE)
        own, others = rates[:, : len(flows)], rates[:, len(flows) :]
        sigmas = results.sigmas[:, flows]
        own["value"], own["standing"] = (
            results.values[:, flows],
            np.fmin(standing[:, flows], sigmas),
        )
        own["noise"] = np.sqrt(sigmas**2 - own["standing"] ** 2)

        states, meters = results.states[:, self._metered], self._meters[self._metered]
        read = np.where(states == _OFF, np.nan, results.measured[:, self._metered])
        weights = np.nan_to_num(np.maximum(meters["sigma"], meters["share"] * np.abs(read)) ** -2)
        total, sound, weighted = np.zeros((3, *sigmas.shape))
        at: Any = slice(None), self._places
        np.add.at(total, at, weights)
        np.add.at(sound, at, weights * ~_FAULTY[states])
        np.add.at(weighted, at, weights * np.nan_to_num(read))
        with np.errstate(divide="ignore", invalid="ignore"):
            own["raw"], own["raw_sigma"] = weighted / total, total**-0.5
            own["own_sigma"] = np.where(sound > 0, np.maximum(sound**-0.5, sigmas), _WEAK * sigmas)
        own[zero[:, flows]] = 0
        if results.kpis and kpis:
            others[:] = 0
            others["value"] = results.kpis.values[:, kpis]
            others["standing"] = results.kpis.sigmas[:, kpis]
        return rates

    def _tables(self, ledger: Ledger) -> dict[str, tuple[Records, list[str]]]:
        plant, network = self._plant, self._network
        stocks = [plant.variables[v] for v in network.stocks]
        return {
            "span": (ledger.span, [""]),
            "sums": (ledger.sums, [f"{rate.name} {rate.unit}" for rate in network.rates]),
            "counts": (ledger.counts, [self._counter_name(i) for i in network.counters]),
            "stocks": (ledger.stocks, [f"{stock.name} {stock.unit}" for stock in stocks]),
            "leaks": (ledger.leaks.view([("named", "?")]), [node.name for node in network.nodes]),
        }

    def _counter_name(self, sensor: int) -> str:
        return f"{self._plant.sensors[sensor].tag} {self._plant.sensors[sensor].scale}"

    def state(self) -> dict[str, Any]:
        periods = {
            _identity(period): {k: store_rows(*table) for k, table in self._tables(ledger).items()}
            for period, ledger in zip(self._plant.periods, self._ledgers, strict=True)
        }
        last = store_rows(self._last, self._tables(self._ledgers[0])["sums"][1])
        scan = {"time": self._time, "solved": self._solved, "pace": self._pace, "last": last}
        return {"periods": periods, **scan}

    def restore(self, state: dict[str, Any] | None) -> None:
        """A period whose definition was edited starts afresh."""
        if not state:
            return
        self._time, self._solved, self._pace = state["time"], state["solved"], state["pace"]
        load_rows(state["last"], self._last, self._tables(self._ledgers[0])["sums"][1])
        for period, ledger in zip(self._plant.periods, self._ledgers, strict=True):
            stored = state["periods"].get(_identity(period), {})
            for name, table in self._tables(ledger).items():
                load_rows(stored.get(name), *table)


def _identity(period: Period) -> str:
    return f"{period.name} {period.every} {period.start} {period.zone}"

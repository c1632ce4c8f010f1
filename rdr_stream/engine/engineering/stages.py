"""The engineering stages in their order. A plant has only those that its file asks for."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rdr_stream.arrays import Floats
from rdr_stream.engine.engineering.counters import Counted, Counters, with_blur
from rdr_stream.engine.engineering.switches import Switched, Switches
from rdr_stream.engine.estimator import Estimates, Scans
from rdr_stream.engine.results import Results
from rdr_stream.engine.roster import Closed
from rdr_stream.plant.model import Plant

if TYPE_CHECKING:
    from rdr_stream.engine.engineering.kpis import Kpis
    from rdr_stream.engine.engineering.steam import SteamGuard
    from rdr_stream.engine.engineering.totals import Totaller

_NOTHING_COUNTED = Counted(*np.zeros((len(Counted._fields), 0)))


class Prepared(NamedTuple):
    """A block as the estimator is to have it, and what the later stages must know of it."""

    scans: Scans
    newest: Floats
    closed: Closed
    counted: Counted
    switched: Switched | None
    reasons: dict[int, str]


class Stages:
    def __init__(self, plant: Plant) -> None:
        self._nodes = len(plant.for_solvers().nodes)
        self._counters = Counters(plant) if any(s.totaliser for s in plant.sensors) else None
        self._switches = Switches(plant) if plant.signals else None
        self._steam: SteamGuard | None = None
        self._kpis: Kpis | None = None
        self._totals: Totaller | None = None
        # These bring in CasADi or SciPy's graphs, which take a while to load.
        if plant.steam:
            from rdr_stream.engine.engineering import steam

            self._steam = steam.SteamGuard(plant)
        if plant.kpis:
            from rdr_stream.engine.engineering import kpis

            self._kpis = kpis.Kpis(plant)
        if plant.periods:
            from rdr_stream.engine.engineering import totals

            self._totals = totals.Totaller(plant)

    def count(self, closed: Closed) -> tuple[Closed, Counted]:
        return self._counters.to_rates(closed) if self._counters else (closed, _NOTHING_COUNTED)

    def prepare(self, closed: Closed, counted: Counted, scans: Scans, newest: Floats) -> Prepared:
        """`scans` and `newest` are the roster's, and still have the signals in them."""
        if scans.suspended.shape[1] != self._nodes:
            scans = scans._replace(suspended=np.zeros((len(newest), self._nodes), bool))
        if self._counters:
            scans = with_blur(scans, closed, counted)
        switched = None
        if self._switches:
            scans, newest, switched = self._switches.steer(scans, newest)
        reasons = self._steam.suspend(scans, newest) if self._steam else {}
        return Prepared(scans, newest, closed, counted, switched, reasons)

    def finish(self, results: Results, prepared: Prepared, found: Estimates) -> None:
        if self._switches and prepared.switched:
            self._switches.mark(results, prepared.switched)
        if self._steam:
            self._steam.review(results, prepared.scans, prepared.reasons)
        if self._kpis:
            self._kpis.add(results, found)
        if self._totals:
            self._totals.add(results, found.standing, prepared.closed, prepared.counted)

    def _stateful(self) -> dict[str, Any]:
        stages = {"counters": self._counters, "switches": self._switches, "totals": self._totals}
        return {name: stage for name, stage in stages.items() if stage}

    def state(self) -> dict[str, Any]:
        return {name: stage.state() for name, stage in self._stateful().items()}

    def restore(self, state: dict[str, Any]) -> None:
        for name, stage in self._stateful().items():
            stage.restore(state.get(name))

"""The true state of a steady plant, under a scenario's switches, moves and leaks."""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from rdr_sim.process.closure import RELUCTANT, Closure, flows_of, magnitudes
from rdr_sim.process.moves import Mover
from rdr_sim.process.start import starting_state
from rdr_sim.process.switches import Switches
from rdr_sim.scenario import Fault, Names, Scenario
from rdr_sim.truth import TrueFault
from rdr_stream.arrays import Floats
from rdr_stream.errors import InputError
from rdr_stream.plant.model import Plant


class State(NamedTuple):
    values: Floats
    """Of the variables, and then of the inequalities' slacks."""
    losses: Floats
    """What each balance, and then each differential equation, is short of closing at a leak."""
    leaks: list[TrueFault]
    signals: tuple[float, ...]


class _Causes(NamedTuple):
    """All that a scan's state follows from."""

    signals: tuple[float, ...]
    extents: list[tuple[float, ...]]
    leaks: list[tuple[Fault, int]]


class Process:
    """A steady-state plant. Each move applies to the state that the earlier ones left."""

    def __init__(self, plant: Plant, scenario: Scenario, rng: np.random.Generator) -> None:
        self._plant, self._scenario = plant, scenario
        self._closure = Closure(plant, plant.balances)
        self._switches = Switches(plant, scenario)
        idle = np.flatnonzero(self._switches.stopped(self._switches.first))
        state = scenario.state | {plant.variables[index].name: 0.0 for index in idle}
        self._base = self._starting_state(scenario.model_copy(update={"state": state}))
        self._freedom = magnitudes(self._base)
        flows = self._all_flows() if scenario.moves else []
        self._movers = [
            Mover(plant, move, scenario.where("moves", number), self._base, flows, rng)
            for number, move in enumerate(scenario.moves)
        ]
        self._places = [node.name for node in plant.nodes]
        self._rows = self._closure.rows
        if plant.dynamics:
            self._places += plant.dynamics.names
            self._rows += len(plant.dynamics.names)
        places = Names("node or tank" if plant.dynamics else "node", self._places)
        self._leaks = [
            (fault, places.find(fault.node, scenario.where("faults", number)))
            for number, fault in enumerate(scenario.faults)
            if fault.node is not None
        ]
        self._implied: dict[int, Floats] = {}

    def states(self) -> Iterator[State]:
        """Yield each scan's state, as the same object while nothing changes."""
        before = None
        for scan in count():
            causes = self._causes(scan)
            if causes != before:
                before, state = causes, self._state(self._base, scan, causes)
            yield state

    def _starting_state(self, scenario: Scenario) -> Floats:
        return starting_state(self._plant, scenario)

    def _all_flows(self) -> list[int]:
        """Those of the nodes; without nodes, of the plain sums; or else all that is measured."""
        plant = self._plant
        summed = [each for each in self._closure.summed(self._base) if each < len(plant.variables)]
        return flows_of(plant) or summed or sorted({sensor.variable for sensor in plant.sensors})

    def _causes(self, scan: int) -> _Causes:
        extents = [mover.extent(scan) for mover in self._movers]
        leaks = [leak for leak in self._leaks if leak[0].covers(scan)]
        return _Causes(self._switches.at(scan), extents, leaks)

    def _state(self, values: Floats, scan: int, causes: _Causes) -> State:
        signals, extents, leaks = causes
        freedom, stopped = self._freedom.copy(), np.zeros(len(values), bool)
        if signals:
            stopped = self._switches.stopped(np.array(signals))
            wanted = self._switches.switched(values, np.array(signals))
            freedom *= np.where(stopped, 0.0, np.where(values == 0, magnitudes(wanted), 1.0))
            values = self._close(wanted, freedom, 0.0, self._scenario.where("switches"), scan)
        for mover, extent in zip(self._movers, extents, strict=True):
            if not extent:
                continue
            own = freedom.copy()
            own[mover.variables] *= RELUCTANT
            own[mover.exact] = 0.0
            wanted = np.where(stopped, 0.0, mover.apply(values, extent))
            values = self._close(wanted, own, 0.0, mover.where, scan)
            if mover.exact:  # Later moves and leaks leave these where they were sent, if they can.
                freedom[mover.variables] = RELUCTANT * self._freedom[mover.variables]
                freedom[stopped] = 0.0

        state = State(values, np.zeros(self._rows), [], signals)
        for fault, place in leaks:
            inflow, losses = self._drain(values, place)
            size = fault.size or (fault.share or 0.0) * inflow
            state.losses[: len(losses)] += size * losses
            state.leaks.append(TrueFault("leak", self._places[place], size, fault.start))
        if leaks:
            where, losses = self._scenario.where("faults"), state.losses[: self._closure.rows]
            return state._replace(values=self._close(values, freedom, losses, where, scan))
        return state

    def _drain(self, values: Floats, place: int) -> tuple[float, Floats]:
        """Return what enters a place, and what each equation loses as the place loses 1."""
        if place not in self._implied:
            self._implied[place] = self._closure.implied_losses(self._base, place)
        return self._closure.inflow(values, place), self._implied[place]

    def _close(
        self, wanted: Floats, freedom: Floats, losses: Floats | float, where: str, scan: int
    ) -> Floats:
        values = self._closure.close(wanted, freedom, losses)
        if values is None:
            raise InputError(
                f"{where}: at scan {scan} no state closes the balances within the bounds. Make the "
                "change smaller or shorter, or name fewer variables so that more can follow."
            )
        return values

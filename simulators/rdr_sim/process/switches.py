"""On/off signals: their states at each scan, and the flows that they stop and start."""

import numpy as np

from rdr_sim.scenario import Names, Scenario
from rdr_stream.arrays import Bools, Floats
from rdr_stream.plant.model import Plant


class Switches:
    def __init__(self, plant: Plant, scenario: Scenario) -> None:
        self._plant = plant
        names = Names("signal", (signal.name for signal in plant.signals))
        given = {
            names.find(name, scenario.where("signals")): on for name, on in scenario.signals.items()
        }
        self._flips = [
            (switch, [names.find(name, scenario.where("switches", n)) for name in switch.signals])
            for n, switch in enumerate(scenario.switches)
        ]
        idle = [scenario.state.get(each.name, each.guess) == 0 for each in plant.variables]

        def misfits(states: Floats) -> int:
            stopped = self.stopped(states)[: len(idle)]
            return int((stopped != idle).sum() + bypassed(plant, states).sum())

        # A signal that the scenario leaves open is on, unless off fits the starting values better.
        self.first = np.array(
            [given.get(index, True) for index in range(len(plant.signals))], float
        )
        for index in range(len(plant.signals)):
            off = np.where(np.arange(len(self.first)) == index, 0.0, self.first)
            if index not in given and misfits(off) < misfits(self.first):
                self.first = off

    def at(self, scan: int) -> tuple[float, ...]:
        states = self.first.tolist()
        for switch, signals in self._flips:
            for signal in signals if switch.covers(scan) else ():
                states[signal] = 1.0 - states[signal]
        return tuple(states)

    def stopped(self, states: Floats) -> Bools:
        """Tell the variables that are held at zero, in a state with its slacks."""
        stopped = np.zeros(len(self._plant.balances.lower), bool)
        for index, variable in enumerate(self._plant.variables):
            stopped[index] = bool(variable.zero_when and variable.zero_when.holds(states))
        return stopped

    def switched(self, values: Floats, states: Floats) -> Floats:
        """Return the values with the flows stopped and started, and the balances not yet closed.

        Those that start share what the stopped ones carried, or else start as large as the other
        flows of their nodes.
        """
        before, now = self.stopped(self.first), self.stopped(states)
        started, wanted = np.flatnonzero(before & ~now), np.where(now, 0.0, values)
        for flow in started:
            nodes = (node.inflows + node.outflows for node in self._plant.nodes + self._plant.tanks)
            beside = [each for node in nodes if flow in node for each in node if values[each]]
            freed = values[now & ~before].sum() / len(started)
            wanted[flow] = freed or (np.median(values[beside]) if beside else 1.0)
        return wanted


def bypassed(plant: Plant, states: Floats) -> Bools:
    """Tell the sensors that are out of line. The last axis is of signals, then of sensors."""
    out = np.zeros((*states.shape[:-1], len(plant.sensors)), bool)
    for index, sensor in enumerate(plant.sensors if plant.signals else ()):
        if sensor.out_when:
            out[..., index] = sensor.out_when.holds(states)
    return out

"""The true state of a dynamic plant: moves set its inputs, and its states follow in time."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from rdr_sim.process.closure import RELUCTANT, magnitudes
from rdr_sim.process.motion import Motion, Stuck
from rdr_sim.process.start import starting_state
from rdr_sim.process.steady import Process, State
from rdr_sim.scenario import Scenario
from rdr_stream.arrays import Floats
from rdr_stream.errors import InputError
from rdr_stream.plant.model import Plant


class DynamicProcess(Process):
    def __init__(
        self, plant: Plant, scenario: Scenario, rng: np.random.Generator, period: float
    ) -> None:
        assert plant.dynamics is not None
        self._motion = motion = Motion(plant, plant.dynamics, period)
        super().__init__(plant, scenario, rng)
        self._freedom = magnitudes(self._base)
        self._freedom[motion.inputs] *= RELUCTANT
        self._freedom[motion.states + motion.constants] = 0.0
        for mover in self._movers:
            if held := [index for index in mover.variables if index in motion.states]:
                raise InputError(
                    f"{mover.where}: {plant.variables[held[0]].name!r} is under der(), so it "
                    "cannot jump. Move the inputs that drive it."
                )

    def _starting_state(self, scenario: Scenario) -> Floats:
        return starting_state(self._plant, scenario, self._motion)

    def _all_flows(self) -> list[int]:
        return self._motion.driving_flows(self._base)

    def _drain(self, values: Floats, place: int) -> tuple[float, Floats]:
        equation = place - len(self._plant.nodes)
        if equation < 0:
            return super()._drain(values, place)
        if found := self._motion.drain(values, self._closure.rows + equation):
            return found
        raise InputError(
            f"{self._scenario.where('faults')}: {self._places[place]!r} cannot leak. Name a node, "
            "or an equation in which one state gathers flows, such as der(V) = Fin - Fout."
        )

    def states(self) -> Iterator[State]:
        base, states = self._base.copy(), self._motion.states
        for scan in count():
            unmoved = self._close(base, self._freedom, 0.0, self._scenario.where("moves"), scan)
            state = self._state(unmoved, scan, self._causes(scan))
            yield state
            try:
                base[states] = self._motion.advance(state.values, state.losses)
            except Stuck as error:
                raise InputError(
                    f"plant {self._plant.name!r}: after scan {scan}, {error}. Simulate fewer "
                    "scans, or steer the inputs with a scenario's [state] and moves."
                ) from None

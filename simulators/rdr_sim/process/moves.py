"""Process moves: how far each has gone at a scan, and which variables it changes."""

import heapq
import math
from collections import defaultdict

import numpy as np

from rdr_sim.process.closure import flows_of
from rdr_sim.scenario import Move, Names
from rdr_stream.arrays import Floats
from rdr_stream.errors import InputError
from rdr_stream.plant.model import Plant

_USUAL_MEMORY = 0.98
_OUTSIDE = -1
"""The node from which feeds come, and to which products go."""


class Mover:
    """One move of a scenario, on one plant. Call `extent` for every scan, in order."""

    def __init__(
        self,
        plant: Plant,
        move: Move,
        where: str,
        state: Floats,
        flows: list[int],
        rng: np.random.Generator,
    ) -> None:
        self.where = where
        self._move = move
        self._rng = rng
        names = Names("variable", (variable.name for variable in plant.variables))
        named = [names.find(name, where) for name in move.variables or move.path or ()]
        moved = _complete_path(plant, named, state, where) if move.path else named or flows
        self.variables = np.array(moved, dtype=np.int64)
        self._drawn = np.zeros(1 if move.path else len(moved))
        self.exact = named
        """These must go just where they are sent; the others only as near as they can."""

    def extent(self, scan: int) -> tuple[float, ...]:
        """Return the multiple of the move's amount that is in force; empty if there is none."""
        move = self._move
        if move.kind == "ramp" and scan >= move.start:
            return (min(scan + 1, move.end or math.inf) - move.start,)
        if not move.covers(scan):
            return ()
        phase = (scan - move.start) % (move.every or 1)
        if move.kind == "cycle":
            return (math.sin(2 * math.pi * phase / (move.every or 1)),)
        if move.kind == "jumps":
            if phase == 0:
                self._drawn = self._rng.uniform(-1, 1, len(self._drawn))
            return tuple(self._drawn)
        return self._wander() if move.kind == "wander" else (1.0,)

    def _wander(self) -> tuple[float, ...]:
        """An autoregression from zero. A share acts on the logarithm, so no flow turns round."""
        share, kept = self._move.share, self._move.memory
        kept = _USUAL_MEMORY if kept is None else kept
        fresh = self._rng.standard_normal(len(self._drawn))
        self._drawn = kept * self._drawn + math.sqrt(1 - kept**2) * fresh
        return tuple((np.expm1(share * self._drawn) / share if share else self._drawn).tolist())

    def apply(self, state: Floats, extent: tuple[float, ...]) -> Floats:
        """Return the state with the move's own variables changed, and the others not yet."""
        move = self._move
        # Along a path every flow changes by the same amount, measured on the first one named.
        levels = state[self.variables[:1] if move.path else self.variables]
        share = -1.0 if move.share is None else move.share
        moved = state.copy()
        moved[self.variables] += np.multiply(
            extent, share * levels if move.size is None else move.size
        )
        return moved


def _complete_path(plant: Plant, named: list[int], state: Floats, where: str) -> list[int]:
    """Join the named flows, in order, into a circuit through the plant or its outside."""
    nodes = plant.nodes + plant.tanks
    source = {flow: index for index, node in enumerate(nodes) for flow in node.outflows}
    target = {flow: index for index, node in enumerate(nodes) for flow in node.inflows}
    leaving = defaultdict(list)
    for flow in flows_of(plant):
        leaving[source.get(flow, _OUTSIDE)].append((flow, target.get(flow, _OUTSIDE)))

    path = list(named)
    for flow, following in zip(named, [*named[1:], named[0]], strict=True):
        ends = target.get(flow, _OUTSIDE), source.get(following, _OUTSIDE)
        route = _widest_route(leaving, *ends, state, set(path))
        if route is None or (flow not in source and flow not in target):
            raise InputError(
                f"{where}: no path through the plant's nodes leads on from "
                f"{plant.variables[flow].name!r} to {plant.variables[following].name!r}. "
                "List flows in the order that material passes them, or move `variables`."
            )
        path += route
    return path


def _widest_route(
    leaving: dict[int, list[tuple[int, int]]], start: int, end: int, state: Floats, used: set[int]
) -> list[int] | None:
    """Dijkstra's search. Large flows are short, since a change upsets them least."""
    queue: list[tuple[float, int, list[int]]] = [(0.0, start, [])]
    seen = set()
    while queue:
        length, node, route = heapq.heappop(queue)
        if node == end:
            return route
        if node not in seen:
            seen.add(node)
            for flow, onward in leaving[node]:
                if flow not in used:
                    step = 1 / max(abs(state[flow]), 1e-30)
                    heapq.heappush(queue, (length + step, onward, [*route, flow]))
    return None

"""The faults that results name, against those that were injected."""

import math
from collections.abc import Callable

import msgspec

from rdr_sim.truth import TrueFault
from rdr_stream.engine.result import Event, Fault

_AFTERMATH = 3
"""For this many horizons after a fault has ended, to name it is late rather than false."""


class FaultScore(msgspec.Struct):
    """An injected fault, and what the results made of it."""

    kind: str
    name: str
    start: int
    last: int
    """The last scan in which it was in force."""
    named_after: int | None = None
    """Scans from its start to the first result that named it."""
    called: str | None = None
    size: float | None = None
    true_size: float | None = None
    """These three are from the last scan in which it was both in force and named."""


class FaultScorer:
    """Scans with neither a true fault nor an event may be passed over."""

    def __init__(self, horizon: int) -> None:
        self.scores: dict[tuple[str, str, int], FaultScore] = {}
        self.false = 0
        self._aftermath = _AFTERMATH * horizon
        self._last_faulty: dict[str, int] = {}

    def add(
        self,
        scan: int,
        true: list[TrueFault],
        found: list[Fault],
        state_of: Callable[[str], str | None],
        events: list[Event],
    ) -> None:
        for fault in true:
            key = (fault.kind, fault.name, fault.start)
            entry = self.scores.setdefault(key, FaultScore(*key, scan))
            entry.last = self._last_faulty[fault.name] = scan
            if verdict := _verdict(fault, found, state_of):
                if entry.named_after is None:
                    entry.named_after = scan - fault.start
                entry.called, entry.size = verdict
                entry.true_size = fault.size
        recent = scan - self._aftermath
        self.false += sum(
            all(self._last_faulty.get(name, -math.inf) < recent for name in _causes(event.fault))
            for event in events
            if event.event == "start"
        )


def _verdict(
    true: TrueFault, found: list[Fault], state_of: Callable[[str], str | None]
) -> tuple[str, float | None] | None:
    """Return the kind and size that a result gives to a faulty sensor or node."""
    if true.kind in ("dead", "bad"):
        state = state_of(true.name)
        return (state, None) if state in ("stale", "bad") else None
    fault = fault_naming(found, true.name)
    return (fault.kind, fault.size if true.name == fault.suspects[0] else None) if fault else None


def fault_naming(faults: list[Fault], name: str) -> Fault | None:
    """Return the fault that has this sensor or node among its possible causes."""
    return next((fault for fault in faults if name in _causes(fault)), None)


def _causes(fault: Fault) -> list[str]:
    return fault.suspects + fault.alternatives

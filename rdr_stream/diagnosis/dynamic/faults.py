"""The faults in force in a dynamic plant: opening, sizing and closing them.

Whenever the bank finds a departure, the offsets of its suspects are freed to take it up. That opens
a case, or changes one: a repair is a second step that brings the offset back to zero. An offset
too small to be a fault is corrected all the same, so that it hides no other, but is not published.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rdr_stream.arrays import Floats
from rdr_stream.diagnosis.dynamic.bank import Bank
from rdr_stream.diagnosis.dynamic.limits import SMALLEST_BIAS, SMALLEST_LEAK
from rdr_stream.diagnosis.dynamic.memory import Change, Memory
from rdr_stream.diagnosis.dynamic.repeats import FrozenWatch
from rdr_stream.diagnosis.dynamic.suspects import OVERWHELMING, Evidence, Readings, Suspect
from rdr_stream.estimation.dynamic.window import MovingWindow

_PATIENCE = 4
_LASTING = 14.0
"""The chi-squared that is enough where a run of stray samples has already shown a fault."""
_SUSPICIOUS = 13.0
"""The chi-squared from which sigmas widen. Noise alone reaches it in about one scan of 200."""
_REPEATS = 3.5
_MOST_CARRIED = 8
_LEAST_CHANCE, _TIED = 0.01, 7.5
"""A suspect is named if it has this chance, or is within this chi-squared of the best."""
_LEAK_ODDS, _GAIN_ODDS = -1.0, -3.0
"""Log odds against a meter's fault, of a loss and of a gain."""
_CLEAR_STEP = 2.0
"""The log odds that a reading's own step must add, to overrule the shape that fits best."""
_OLD = 2.0
"""An imbalance that was always there must be this many times larger than a new one: errors within
the meters' sigmas add up to more than either."""
_CANCELLING = 2.0
"""One suspect is at fault, so offsets that add up to this many times their net effect are wrong.
The balances cannot see such offsets, and would let them grow."""
_SETTLING = 20
"""Scans after a change, during which a case is not closed for want of evidence."""


@dataclass(slots=True)
class Case:
    causes: list[int]
    """The suspects to name, likeliest first."""
    ratios: dict[int, float]
    """For each cause that carries an offset, the size it would have if the first had size 1."""
    others: dict[int, float]
    """The size first found for each named cause that carries none."""
    smallest: float
    since: float
    size: float = 0.0
    drifts: bool = False
    shown: bool = False
    age: int = 0

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__slots__}


class Cases:
    def __init__(
        self, window: MovingWindow, memory: Memory, bank: Bank, frozen: FrozenWatch
    ) -> None:
        self._window, self._memory, self._bank = window, memory, bank
        self._frozen = frozen
        self.stuck: dict[int, float] = {}
        """The frozen sensors, and since when."""
        self._sensors = len(window.variables)
        self.readings = Readings(self._sensors)
        self.open: list[Case] = []
        self.waited = 0
        self.pending: list[Suspect] = []
        """The suspects of a departure that is too faint or too new to act on, at this scan."""

    def review(self, scale: Floats, sizes: Floats, lasting: bool) -> bool:
        """Act on the newest evidence. Returns whether that changed the memory.

        `scale` is a change that matters in each column, and `sizes` the same for each cause.
        `lasting` says that a sensor has been far out for several samples.
        """
        evidence, changed = Evidence(self._bank, sizes), None
        departed = evidence.firm or (evidence.most > _LASTING and (lasting or self.waited > 0))
        self.waited = self.waited + 1 if departed else 0
        if departed:
            rivals = evidence.rivals()
            if len(rivals) == 1 or self.waited > _PATIENCE or evidence.most > OVERWHELMING:
                changed = self._explain(evidence, rivals, scale, sizes)
        elif repaired := self._repaired(evidence, sizes):
            case, step = repaired
            self._absorb([self._change(step, 1.0)], scale)
            self.close(case, scale)
            changed = []
        over = self._measure(scale, sizes, changed) if self.open else []
        for case, wrong in over:
            (self._abandon if wrong else self.close)(case, scale)
        acted = bool(over) or changed is not None
        if not acted and (departed or evidence.most > _SUSPICIOUS):
            self.pending = evidence.rivals()
        return acted

    def _repaired(self, evidence: Evidence, sizes: Floats) -> tuple[Case, Suspect] | None:
        for case in self.open:
            for cause, ratio in case.ratios.items() if case.shown else ():
                size, seen = ratio * case.size, None
                if cause < self._sensors:
                    seen = self.readings.just_stepped(cause, -size, sizes[cause])
                tested = seen is not None or cause == case.causes[0]
                if tested and (step := evidence.repair(cause, size, seen)):
                    return case, step
        return None

    def _explain(
        self, evidence: Evidence, rivals: list[Suspect], scale: Floats, sizes: Floats
    ) -> list[Case]:
        """Returns the case that took the departure up, if it was already open."""
        bank, best = self._bank, rivals[0]
        innocent = [suspect for suspect in rivals if suspect.cause >= bank.faults]
        if innocent:
            self._absorb([self._change(innocent[0], 1.0, carried=False)], scale)
            return []
        for suspect in rivals:
            if self._left_behind(suspect):
                self.freeze(suspect.cause, scale, sizes)
                return []
        for case in self.open:
            if own := [suspect for suspect in rivals if suspect.cause in case.ratios]:
                self._extend(case, evidence, own, scale)
                return [case]
        for case in self.open:
            if any(not s.ramp and s.size * case.others.get(s.cause, 0.0) < 0 for s in rivals):
                # The repair of a suspect that was named but not corrected.
                self._abandon(case, scale)
                return []
        weighed = [self._weighed(evidence, suspect, best, sizes) for suspect in rivals]
        ramp = best.ramp and all(new is old for new, old in zip(weighed, rivals, strict=True))
        rivals = sorted(weighed, key=lambda suspect: (suspect.ramp != ramp, -suspect.odds))
        odds, tied = rivals[0].odds + math.log(_LEAST_CHANCE), best.explained - _TIED
        rivals = [suspect for suspect in rivals if suspect.odds > odds or suspect.explained > tied]
        old = evidence.is_old(rivals[0])
        self._open(rivals, scale, sizes).smallest *= _OLD if old else 1.0
        return []

    def _weighed(
        self, evidence: Evidence, suspect: Suspect, best: Suspect, sizes: Floats
    ) -> Suspect:
        """Set a suspect's odds. The balances may take a step for a ramp, so a ramp is returned as
        a step if its sensor's own reading shows one."""
        cause, odds = suspect.cause, (suspect.explained - best.explained) / 4
        if cause >= self._sensors:
            suspect.odds = odds + (_LEAK_ODDS if suspect.size > 0 else _GAIN_ODDS)
            return suspect
        step = evidence.as_step(suspect) if suspect.ramp else suspect
        suspect.odds = step.odds = odds
        self.readings.weigh(step, self._bank.age.item(step.slot), sizes[cause])
        if not suspect.ramp and abs(step.size) < sizes[cause] and step.odds > -1:
            step.odds = math.log(100)  # No fault is needed to explain it.
        return step if step.size and step.odds > odds + _CLEAR_STEP else suspect

    def _left_behind(self, suspect: Suspect) -> bool:
        """Whether a sensor's error has grown since it began to repeat itself. A level that was
        rising never jittered, so nothing else gives it away."""
        window, sensor = self._window, suspect.cause
        if not suspect.ramp or sensor >= self._sensors or window.by_exception[sensor]:
            return False
        since, margin = self._frozen.since(sensor), _REPEATS * window.intervals[sensor]
        began_then = (
            max(3 * suspect.since - 2 * window.time[-1] - margin, self.readings.first) < since
        )
        return bool(began_then and since < window.time[-1] - margin)

    def _open(self, rivals: list[Suspect], scale: Floats, sizes: Floats) -> Case:
        first, window = rivals[0], self._window
        carried = [suspect for suspect in rivals if suspect.ramp == first.ramp][:_MOST_CARRIED]
        smallest = SMALLEST_BIAS * sizes[first.cause]
        if first.cause >= self._sensors:
            level = self._bank.levels(window.time[self._memory.head])[first.slot]
            age = self._bank.age[first.slot]
            smallest = SMALLEST_LEAK * level * math.sqrt(age / first.information)
            smallest = min(smallest, SMALLEST_BIAS * sizes[first.cause])
        chances = np.exp([suspect.odds - first.odds for suspect in carried])
        changes = self._changes(carried, chances)
        self._rewind()
        for suspect, change in zip(carried, changes, strict=True):
            size = abs(change.size * change.level) * math.sqrt(change.chance)
            self._memory.carry(suspect.cause, min(size, 10 * sizes[suspect.cause]), window.pace)
        added = 2 * len(carried)
        window.nodes = np.pad(window.nodes, ((0, 0), (0, added)))
        self._absorb(
            [c._replace(signature=np.pad(c.signature, (0, added))) for c in changes], scale
        )
        ratios = {suspect.cause: suspect.size / first.size for suspect in carried}
        causes = [suspect.cause for suspect in rivals]
        others = {s.cause: s.size for s in rivals if s.cause not in ratios}
        self.open.append(Case(causes, ratios, others, float(smallest), first.since))
        return self.open[-1]

    def _extend(self, case: Case, evidence: Evidence, own: list[Suspect], scale: Floats) -> None:
        first = own[0]
        if first.size / case.ratios[first.cause] * case.size > 0:
            # A fault that grows again is more likely a drift than a second step.
            own = [evidence.best(suspect.cause, handicap=-2.0) for suspect in own]
        own = [suspect for suspect in own if suspect.ramp == own[0].ramp]
        mean = self._memory.belief(scale)[0]
        shares = [abs(mean[self._memory.column(s.cause)] / case.ratios[s.cause]) for s in own]
        self._absorb(self._changes(own, np.array(shares) + 1e-300), scale)
        case.age = 0

    def _changes(self, suspects: list[Suspect], chances: Floats) -> list[Change]:
        chances = np.maximum(chances / chances.sum(), _LEAST_CHANCE)
        chances /= chances.sum()
        return [self._change(*pair) for pair in zip(suspects, chances.tolist(), strict=True)]

    def _change(self, suspect: Suspect, chance: float, carried: bool = True) -> Change:
        bank, now = self._bank, self._window.time[self._memory.head]
        return Change(
            bank.signatures[:, suspect.slot, suspect.cause],
            suspect.size,
            suspect.information,
            chance,
            suspect.cause if carried else None,
            bank.levels(now).item(suspect.slot),
            float(suspect.ramp),
        )

    def _rewind(self) -> None:
        """Start the window at the memory's newest node: the older entries know nothing of this."""
        head = self._memory.head
        self._window.drop_oldest(head)
        self._memory.drop_oldest(head)

    def _absorb(self, changes: list[Change], scale: Floats) -> None:
        memory, nodes = self._memory, self._window.nodes
        self._rewind()
        memory.absorb(changes, scale)
        self._window.nodes[:, memory.width :] = memory.belief(scale)[0][memory.width :]
        self._bank.reset(nodes.shape[1])
        self.waited = 0

    def _measure(
        self, scale: Floats, sizes: Floats, changed: list[Case] | None
    ) -> list[tuple[Case, bool]]:
        """Size each case and rule out its innocent suspects.

        Returns the cases that are over, and whether that is because their offsets cancel.
        """
        memory, over = self._memory, []
        mean, root = memory.belief(scale)
        for case in self.open:
            columns = np.array([memory.column(cause) for cause in case.ratios])
            per_ratio = 1 / np.array(list(case.ratios.values()))
            size, slope = per_ratio @ mean[columns], per_ratio @ mean[columns + 1]
            doubt = float(np.linalg.norm(per_ratio @ root[columns]))
            sloped = abs(slope) / np.linalg.norm(per_ratio @ root[columns + 1])
            shrank = abs(size) < abs(case.size) / 2 and any(case is each for each in changed or ())
            case.age += 1
            parts = mean[columns] * per_ratio
            doubts = np.linalg.norm(root[columns], axis=1) * np.abs(per_ratio)
            gross = np.maximum(np.abs(parts) - doubts, 0.0).sum()
            large = (np.abs(mean[columns]) > sizes[list(case.ratios)]).any()
            cancel = bool(large and gross > _CANCELLING * abs(size))
            if cancel or abs(size) < (3 if shrank else 2 * (case.age > _SETTLING)) * doubt:
                over.append((case, cancel))
                continue
            case.size, case.drifts = float(size), bool(sloped > (2 if case.drifts else 4))
            case.shown = abs(case.size) > case.smallest / (2 if case.shown else 1)
            _narrow(case, parts / size, doubts / abs(size))
        return over

    def close(self, case: Case, scale: Floats) -> None:
        self._rewind()
        for cause in case.ratios:
            kept = self._memory.release(cause, scale)
            self._window.nodes = self._window.nodes.take(kept, axis=1)
        self._bank.reset(self._window.nodes.shape[1])
        self.open = [other for other in self.open if other is not case]

    def _abandon(self, case: Case, scale: Floats) -> None:
        """Close a case whose explanation was wrong, and free the states that have followed it.
        Whatever is still amiss will be found afresh."""
        self.close(case, scale)
        self._window.break_newest_link()

    def watch_repeats(self, found: list[int], scale: Floats, sizes: Floats) -> None:
        """`found` are the sensors that are frozen on their own evidence."""
        frozen = self._frozen
        for case in self.open:
            stuck = [
                cause for cause in case.causes if cause < self._sensors and frozen.stuck(cause)
            ]
            found += [i for i in stuck if case.shown and (case.drifts or frozen.jittered(i))][:1]
        for sensor in found:
            if sensor not in self.stuck:
                self.freeze(sensor, scale, sizes)
        for sensor, since in list(self.stuck.items()):
            if frozen.since(sensor) > since and frozen.thawed(sensor):
                del self.stuck[sensor]
                self._window.discard(sensor, keep=2)

    def freeze(self, sensor: int, scale: Floats, sizes: Floats) -> None:
        """Leave a sensor out, and take out of the memory what it has put in since it froze."""
        self.stuck[sensor] = self._frozen.since(sensor)
        suspect = Evidence(self._bank, sizes).best(sensor, handicap=0.0)
        if suspect.size:
            self._absorb([self._change(suspect, 1.0, carried=False)], scale)
        for case in [case for case in self.open if sensor in case.causes]:
            self._abandon(case, scale)


def _narrow(case: Case, shares: Floats, doubts: Floats) -> None:
    """Drop the suspects that the data have cleared, and put a clear favourite first."""
    carried = list(case.ratios)
    favourite = carried[int(shares.argmax())]
    if favourite != case.causes[0] and (shares - 3 * doubts)[shares.argmax()] > 0.5:
        ratio = case.ratios[favourite]
        case.ratios = {cause: each / ratio for cause, each in case.ratios.items()}
        case.size, case.smallest = case.size * ratio, case.smallest * abs(ratio)
        case.causes = [favourite, *(cause for cause in case.causes if cause != favourite)]
    sure = (np.abs(shares) + 3 * doubts < 0.2).tolist()
    cleared = {cause for cause, gone in zip(carried, sure, strict=True) if gone} - {case.causes[0]}
    case.causes = [cause for cause in case.causes if cause not in cleared]

"""Goes over the steps again while constants are being learnt.

A filter keeps what it learnt about a poor guess, and with two constants it seldom recovers. So
while one is unsure, the constants' point is held still and the steps are kept. Now and then they
are filtered again about the newest estimate, which is Gauss and Newton's method on all of them.
"""

from dataclasses import asdict
from typing import Any

import numpy as np

from rdr_stream.estimation.dynamic.filter.gaussian import Gaussian, given, lengths
from rdr_stream.estimation.dynamic.filter.implicit import Unsolvable
from rdr_stream.estimation.dynamic.filter.kalman import Filter, Outcome
from rdr_stream.estimation.dynamic.filter.rows import Step
from rdr_stream.estimation.dynamic.filter.signatures import Signatures

_SURE = 0.05
"""A constant whose sigma is less than this share of it needs no second look."""
_AGAIN = 2, 4, 6, 9, 13, 20, 30, 45, 64, 96, 128
"""The steps after which they are all filtered again. After the last they are let go."""
_PASSES = 4


class Relearning:
    def __init__(self, filter_: Filter, signatures: Signatures) -> None:
        self._filter, self._signatures = filter_, signatures
        self._constants = filter_.equations.constants
        self._start: list[Any] = []
        self._steps: list[tuple[Step, float]] = []

    def advance(self, step: Step, time: float) -> Outcome:
        """Take the filter and the signatures on by a step that ends at this time."""
        filter_ = self._filter
        if self._steps and (not step.span or len(self._start[0][0]) != filter_.rows.count):
            self._steps = []
        keeping = bool(self._steps) or self._unsure()
        if keeping and not self._steps:
            self._start = [filter_.state(), self._signatures.state()]
        outcome = self._advance(step, time, pinned=bool(self._steps))
        if keeping:
            self._steps.append((step, time))
        if len(self._steps) in _AGAIN:
            for _ in range(_PASSES):
                self._again()
            if len(self._steps) == _AGAIN[-1] or not self._unsure():
                self._steps = []
        return outcome

    def _advance(self, step: Step, time: float, pinned: bool) -> Outcome:
        outcome = self._filter.advance(step, pinned)
        self._signatures.take(step, outcome, time)
        return outcome

    def _unsure(self) -> bool:
        if self._filter.equations.linear or not len(self._constants):
            return False
        mean, root = (each[self._constants] for each in self._filter.belief)
        return bool((self._filter.taught & (lengths(root) > _SURE * np.abs(mean))).any())

    def _again(self) -> None:
        """Move the constants' point, if the data say clearly that it is off."""
        filter_, constants, gauge = self._filter, self._constants, self._filter.gauge
        point, belief = gauge.point[constants], Gaussian(*(x[constants] for x in filter_.belief))
        # Levenberg's damping: a tangent holds only so far, and not through a reciprocal's zero.
        aim = given(belief, np.eye(len(point)), point, abs(point) + 1e-100).mean
        least = np.minimum(belief.sigmas(), point)
        aim = np.where(
            np.isin(constants, filter_.equations.reciprocals), np.maximum(aim, least), aim
        )
        aim = gauge.inside(aim, constants, point)
        clear = (np.abs(belief.mean - point) > belief.sigmas()).any()
        if clear and (np.abs(aim - point) > _SURE * np.abs(point)).any():
            before = [filter_.state(), self._signatures.state()]
            self._go_back(self._start)
            gauge.point[constants] = aim
            try:
                for step, time in self._steps:
                    self._advance(step, time, pinned=True)
            except Unsolvable:
                self._go_back(before)

    def _go_back(self, state: list[Any]) -> None:
        self._filter.restore(state[0])
        self._signatures.restore(state[1])

    def state(self) -> list[Any]:
        return [self._start * bool(self._steps), [(asdict(step), t) for step, t in self._steps]]

    def restore(self, state: list[Any]) -> None:
        self._start, self._steps = state[0], [(Step(**step), time) for step, time in state[1]]

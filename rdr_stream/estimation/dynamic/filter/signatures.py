"""What each change, had it come at each of a ladder of onsets, would have done to the filter.

This is Willsky and Jones's (1976) likelihood-ratio test. A change's size is estimated by score over
information, and score² / information is chi-squared with one degree of freedom while nothing has
changed. A meter of an input may step or drift in its own right, so its change is taken with the
opposite move of the input: only the balances count as evidence.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.estimation.dynamic.filter.gaussian import Gaussian
from rdr_stream.estimation.dynamic.filter.kalman import Filter, Outcome
from rdr_stream.estimation.dynamic.filter.rows import Step
from rdr_stream.jit import kernel

Singles = NDArray[Any]
BIAS, LEAK, DRIFT, MOVE = range(4)
_ONSETS, _LATEST, _OLDEST = 15, 5, 2000
"""How many are kept, how many of them are the latest steps, and the greatest age in steps."""
_UNSEEN = 1e-8
"""In scales: a change with less than this share of the clearest one's information is rounding."""
_TINY = 1e-18
"""Anything less is taken for zero, or its square would be a subnormal number, and slow."""
_ARRAYS = "errors", "score", "information", "overlap", "onset", "since", "age"


class Signatures:
    """Tables are by onset and change. Onset 0 stands for a change that was always there.

    The two large ones have single precision: they are most of a snapshot, and of a step's time.
    """

    def __init__(self, filter_: Filter) -> None:
        self._filter, equations, variables = filter_, filter_.equations, filter_.rows.variables
        sensors, leaks, inputs = len(variables), len(equations.leaks), len(equations.inputs)
        self.causes = sensors + leaks
        self.kind = np.repeat([BIAS, LEAK, DRIFT, MOVE], [sensors, leaks, sensors, inputs])
        self.cause = np.r_[np.arange(self.causes), np.arange(sensors), np.full(inputs, -1)]
        self._drives = (equations.inputs[:, None] == variables).astype(float)
        self.errors: Singles = np.zeros((filter_.rows.count, _ONSETS, len(self.kind)), np.float32)
        """What a unit of the change has left in each row: the truth less the estimate."""
        self.score, self.information = np.zeros((2, _ONSETS, len(self.kind)))
        self.overlap = np.zeros((self.causes, self.score.size), np.float32)
        """The information that each change of onset 0 shares with every other."""
        self.onset, self.since = np.full((2, _ONSETS), np.inf)
        """The times of the nodes before and after each onset."""
        self.age = np.zeros(_ONSETS, np.int64)
        self._levels = np.flatnonzero(np.isin(variables, equations.levels)).tolist()
        self.sudden = np.flatnonzero(~np.isin(variables, np.r_[equations.states, equations.levels]))
        """The sensors whose variable can step, as a state cannot."""
        self._scales: tuple[Floats | None, Floats] = None, np.zeros(0)
        self._scaled = np.r_[variables, np.full(leaks, -1), variables, equations.inputs]

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name).copy() for name in _ARRAYS}

    def restore(self, state: dict[str, Any]) -> None:
        for name in _ARRAYS:
            setattr(self, name, state[name].copy())

    def scales(self) -> Floats:
        """Return the size that matters of each change."""
        scale = self._filter.gauge.scale
        if self._scales[0] is not scale:
            least = scale[self._filter.equations.inputs].min(initial=1.0)
            self._scales = scale, np.append(scale, least)[self._scaled]
        return self._scales[1]

    def squares(self) -> Floats:
        return _squares(self.score, self.information, self.scales(), self.kind, self.onset)

    def unchecked(self, causes: Ints) -> Bools:
        """Tell the sensors of a level that no equation checks, such as a stock's."""
        return np.isin(causes, self._levels)

    def jump(self, cause: int) -> Floats:
        """Return the rows' error if a unit step of such a level was true after all."""
        return self.errors[:, 0, cause] * (cause in self._levels)

    def take(self, step: Step, outcome: Outcome, time: float) -> Floats:
        """Return what each change would have added to the step's innovations."""
        rows, whiten = self._filter.rows, outcome.update.whiten
        self.clear(new := _vacant(self.age, self.squares()))
        self.onset[new], self.since[new] = time - step.span, time
        self.since[0] = min(self.since[0], time)
        self.age += self.since < np.inf
        marking = whiten @ outcome.reading
        # From the sources and from the samples' own errors, to the marks and the rows' new errors.
        both = np.concatenate((marking, outcome.transition - outcome.gain @ marking))
        direct = np.concatenate((whiten, -outcome.gain @ whiten))[:, len(whiten) - len(step.back) :]
        found = _single(both[:, : rows.count]) @ self.errors.reshape(rows.count, -1)
        table, walks = found.reshape(-1, *self.score.shape), both[:, rows.walks]
        elapsed = time - step.span * step.back[:, None] - self.onset
        elapsed[:, new] = (1 - step.back) * step.span
        driven = walks @ self._drives
        _add(
            table, direct, step.sensors, elapsed, both[:, rows.leaks], driven * step.span, self.age
        )
        table[:, new, : driven.shape[1]] -= driven
        table[:, new, self.causes + driven.shape[1] :] += walks * step.movable
        _flush(found)
        marks, self.errors = found[: len(whiten)], table[len(whiten) :]
        self.score += (outcome.update.innovations @ marks).reshape(self.score.shape)
        self.information += np.einsum("ij,ij->j", marks, marks).reshape(self.score.shape)
        self.overlap += marks[:, : self.causes].T @ marks
        return table[: len(whiten)]

    def clear(self, onsets: int | slice = slice(1, None)) -> None:
        self.errors[:, onsets] = self.score[onsets] = self.information[onsets] = 0.0
        self.overlap.reshape(-1, *self.score.shape)[:, onsets] = 0.0
        self.onset[onsets], self.since[onsets], self.age[onsets] = np.inf, np.inf, 0

    def carry(self, causes: list[int]) -> None:
        """Keep offsets for these causes. A new one is zero, and sure."""
        rows, (mean, root) = self._filter.rows, self._filter.belief
        old = dict(zip(rows.causes, rows.offsets, strict=True))
        kept = [
            *range(rows.plain),
            *(old[c] + k if c in old else -1 for c in causes for k in (0, 1)),
        ]
        self._filter.belief = Gaussian(_picked(mean, kept), _picked(root, kept))
        self.errors = _picked(self.errors, kept)
        rows.carry(causes)

    def correction(self, onsets: Ints, changes: Ints, chances: Floats, time: float) -> Gaussian:
        """Return the rows' error if one of these changes has come, or none with the chance left."""
        rows, errors = self._filter.rows, self.errors[:, onsets, changes].astype(float)
        for cause, row in zip(rows.causes, rows.offsets, strict=True):
            own, drifts = self.cause[changes] == cause, self.kind[changes] == DRIFT
            errors[row] += own * np.where(drifts, time - self.onset[onsets], 1.0)
            errors[row + 1] += own * drifts
        information = self.information[onsets, changes]
        each = errors * (self.score[onsets, changes] / information)
        mean, rest = each @ chances, max(1 - chances.sum(), 0.0)
        # A drift's first slope says little of its later one.
        doubt = (
            1 + (self.kind[changes] == DRIFT) * self.squares()[onsets, changes] / 16
        ) / information
        spread = (each - mean[:, None]) * chances**0.5, errors * (chances * doubt) ** 0.5
        return Gaussian(mean, np.column_stack((*spread, mean * rest**0.5)))

    def absorb(self, onsets: Ints, changes: Ints, chances: Floats, time: float) -> None:
        """Correct the filter, and begin a new ladder. What was always there is tested on as if
        the first of these changes, the likeliest, had been allowed for."""
        onsets, changes, chances = onsets[chances > 0], changes[chances > 0], chances[chances > 0]
        error = self.correction(onsets, changes, chances, time)
        self._filter.belief = self._filter.belief.plus(error)
        k, c, first = onsets[0], changes[0], slice(self.causes)
        size = self.score[k, c] / self.information[k, c]
        unit = self.correction(k[None], c[None], np.ones(1), time).mean / size
        shared = self.overlap[:, k * len(self.kind) + c].copy()
        like, before = shared / self.information[k, c], self.information[0, first].copy()
        self.errors[:, 0, first] -= np.outer(unit, like)
        self.score[0, first] -= shared * size
        self.overlap[:, first] -= np.outer(shared, like)
        left = self.overlap.diagonal().astype(float)
        self.information[0, first] = np.maximum(left, 1e-5 * before)
        self.clear()


@kernel
def _vacant(age: Ints, squares: Floats) -> int:
    """Choose the onset to give up: that which its neighbours cover best, but not the likeliest."""
    likeliest, most, chosen, least = 0, -1.0, 0, np.inf
    for k in range(1, len(age)):
        if age[k] == 0 or age[k] > _OLDEST:
            return k
        for square in squares[k]:
            if square > most:
                likeliest, most = k, square
    for k in range(1, len(age)):
        younger, older = 0, 1 << 60
        for other in age[1:]:
            younger = max(younger, other) if other < age[k] else younger
            older = min(older, other) if other > age[k] else older
        if age[k] >= _LATEST and k != likeliest and older / younger < least:
            chosen, least = k, older / younger
    return chosen


@kernel
def _add(
    table: Floats, direct: Floats, sensors: Ints, elapsed: Floats, leaks: Floats, driven: Floats,
    age: Ints,
) -> None:  # fmt: skip
    """Add what the leaks, the biases and the drifts do in this step itself."""
    count, ramps = driven.shape[1], driven.shape[1] + leaks.shape[1]
    for r in range(len(table)):
        for k in range(len(age)):
            if age[k] == 0:
                continue
            row = table[r, k]
            for j in range(leaks.shape[1]):
                row[count + j] += leaks[r, j]
            for i in range(count if k else 0):
                row[ramps + i] -= driven[r, i]
            for a in range(len(sensors)):
                if k == 0 or elapsed[a, k] > 0:
                    row[sensors[a]] += direct[r, a]
                    row[ramps + sensors[a]] += direct[r, a] * elapsed[a, k] if k else 0.0


def _picked(array: Any, rows: list[Any]) -> Any:
    """Row -1 is one of zeros."""
    return np.concatenate((array, 0 * array[:1]))[rows]


def _single(matrix: Floats) -> Singles:
    _flush(single := matrix.astype(np.float32))
    return single


@kernel
def _flush(matrix: Singles) -> None:
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            matrix[i, j] = matrix[i, j] if abs(matrix[i, j]) > _TINY else 0.0


@kernel
def _squares(
    score: Floats, information: Floats, scale: Floats, kind: Ints, onset: Floats
) -> Floats:
    squares, sizes, latest = np.empty(score.shape), np.empty(len(scale)), -np.inf
    for time in onset:
        latest = max(latest, time) if time < np.inf else latest
    for k in range(len(score)):
        clearest, elapsed = _UNSEEN, latest - onset[k] if latest > onset[k] else 1.0
        for c in range(len(scale)):
            sizes[c] = (scale[c] / elapsed if kind[c] == DRIFT else scale[c]) ** 2
            if kind[c] != DRIFT:
                clearest = max(clearest, information[k, c] * sizes[c])
        for c in range(len(scale)):
            squares[k, c] = score[k, c] ** 2 / (information[k, c] + _UNSEEN * clearest / sizes[c])
    return squares

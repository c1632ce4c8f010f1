"""Normal distributions in square-root form: x = mean + root @ e, with e standard normal.

A root keeps a covariance positive, and spans twice as many orders of magnitude.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from rdr_stream.arrays import Bools, Floats
from rdr_stream.jit import kernel

COVERED = 1.6
"""In sigmas: how far out an explanation may lie, for a 95% interval to be sure to hold it."""
_INFEASIBLE = 1e-12


class Gaussian(NamedTuple):
    mean: Floats
    root: Floats

    def sigmas(self) -> Floats:
        return lengths(self.root)

    def plus(self, other: "Gaussian | None") -> "Gaussian":
        """Add an independent one."""
        if other is None:
            return self
        return Gaussian(self.mean + other.mean, np.hstack((self.root, other.root)))


@kernel
def lengths(rows: Floats) -> Floats:
    found = np.zeros(len(rows))
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            found[i] += rows[i, j] ** 2
    return np.sqrt(found)


@kernel
def _lower(packed: Floats, count: int) -> Floats:
    """Return the transpose of the triangle that LAPACK has left in the first rows."""
    found = np.zeros((packed.shape[1], count))
    for i in range(len(found)):
        for j in range(min(i + 1, count)):
            found[i, j] = packed[j, i]
    return found


def compressed(root: Floats) -> Floats:
    """Return a root of the same covariance that has no more columns than rows."""
    packed = lapack.dgeqrf(root.T, 32 * len(root))[0]
    return _lower(packed, min(root.shape))


class Update:
    """What some observations say of e. They read `slopes @ e`, and have errors `noise @ other`."""

    def __init__(self, slopes: Floats, noise: Floats, surprise: Floats) -> None:
        self._sources, count = slopes.shape[1], len(slopes)
        both = np.concatenate((slopes, noise), axis=1).T
        self._basis, self.whiten = both, np.zeros((0, 0))
        """`whiten` turns surprises into independent innovations of unit variance, in order."""
        if count:
            packed, tau, *_ = lapack.dgeqrf(both, 32 * count, overwrite_a=True)
            self.whiten = lapack.dtrtri(_lower(packed, count), lower=True)[0]
            self._basis = lapack.dorgqr(packed, tau, 32 * count, overwrite_a=True)[0]
        self.innovations = self.whiten @ surprise

    def left_out(self) -> tuple[Floats, Floats]:
        """Return each observation's distance from what all else predicts, and its deviation."""
        deviations = 1 / lengths(self.whiten.T)
        return self.innovations @ self.whiten * deviations**2, deviations

    def gain(self, root: Floats) -> Floats:
        """Return how far a unit of each innovation moves the quantities that have this root."""
        return root @ self._basis[: self._sources]

    def apply(self, prior: Gaussian) -> Gaussian:
        gain = self.gain(prior.root)
        root = -gain @ self._basis.T
        root[:, : self._sources] += prior.root
        return Gaussian(prior.mean + gain @ self.innovations, root)


def given(prior: Gaussian, rows: Floats, values: Floats, sigmas: Floats) -> Gaussian:
    """Return the distribution once `rows @ x` has been read, with independent errors."""
    return Update(rows @ prior.root, np.diag(sigmas), values - rows @ prior.mean).apply(prior)


def mixed(options: list[Gaussian], covered: Bools, also: Floats) -> Gaussian:
    """Return the first, widened to hold the covered ones' means, and itself moved by `also`."""
    mean, root = options[0]
    others = [each.mean - mean for each, wanted in zip(options, covered, strict=True) if wanted]
    return Gaussian(mean, np.column_stack((root, np.transpose([*others, also]) / COVERED)))


def within(belief: Gaussian, lower: Floats, upper: Floats) -> Floats | int:
    """Return the likeliest point inside the bounds, or else an entry whose bound cannot be kept.

    This is Lawson and Hanson's least-distance problem, on the bounds that have been crossed.
    """
    point, sides = belief.mean, np.zeros((2, len(lower)), bool)
    while True:
        crossed = np.array([point < lower, point > upper]) & ~sides
        if not crossed.any():
            return np.clip(point, lower, upper)
        sides |= crossed
        above, entries = sides.nonzero()
        rows, sign = belief.root[entries], 1.0 - 2 * above
        size = np.maximum(lengths(rows), 1e-150) * sign
        needed = (np.where(above, upper[entries], lower[entries]) - belief.mean[entries]) / size
        unit = max(needed.max(), 1e-150)
        table, aim = np.vstack((rows.T / size, needed / unit)), np.zeros(rows.shape[1] + 1)
        aim[-1] = 1.0
        try:
            weights = nnls(table, aim, maxiter=30 * len(entries))[0]
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(error) from None
        rest = table @ weights - aim
        if -rest[-1] < _INFEASIBLE:
            return int(entries[weights.argmax()])
        point = belief.mean - unit * (belief.root @ rest[:-1]) / rest[-1]

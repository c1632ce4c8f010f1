"""The papers' measures of an estimator, each with its Monte Carlo standard error."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rdr_sim.study.trials import Batch
from rdr_stream.arrays import Floats
from rdr_stream.errors import InputError


class Figure(NamedTuple):
    """NaN where nothing went into it, as OP without outliers."""

    value: float
    error: float


@dataclass(frozen=True, slots=True)
class Measures:
    trials: int
    failed: int
    """Trials with no solution. They are left out of the other measures."""
    avti: Figure
    """Good samples flagged in a horizon of all sensors."""
    op: Figure
    """The share of gross errors flagged."""
    mse: Figure
    """The mean squared error of the measured variables' estimates, in sigmas."""
    ter: Figure
    """One minus the norm of the estimates' errors over that of the samples' errors."""
    ter_by_sensor: list[Figure]
    seconds: Figure
    """Processor time a trial."""


def measure(batches: Iterable[Batch], cutoff: Figure, horizon: int) -> Measures:
    """The errors of AVTI and OP include what they inherit from a calibrated cutoff."""
    limits = cutoff.value + np.nan_to_num(cutoff.error) * np.array([-1, 0, 1])
    totals, squares, flags = [], [], []
    for batch in batches:
        residuals = batch.residuals
        judged = ~np.isnan(residuals)
        flags.append(
            [
                [np.count_nonzero(own > limit) for limit in limits]
                for own in (residuals[~batch.gross], residuals[batch.gross])
            ]
        )
        solved = np.count_nonzero(~np.isnan(batch.estimates).all(axis=(1, 2)))
        totals.append(
            (
                len(residuals),
                solved,
                solved * residuals.shape[1] / horizon,
                np.count_nonzero(judged & batch.gross),
                np.nansum(batch.estimates**2),
                np.count_nonzero(~np.isnan(batch.estimates)),
                batch.seconds,
            )
        )
        squares.append(
            [
                np.where(judged, errors**2, 0.0).sum(axis=(0, 1))
                for errors in (batch.estimates, batch.errors)
            ]
        )
    trials, solved, horizons, gross, squared, estimates, seconds = np.array(totals).T
    false, caught = np.array(flags).transpose(1, 2, 0)
    after, before = np.array(squares).transpose(1, 2, 0)
    return Measures(
        trials=int(trials.sum()),
        failed=int(trials.sum() - solved.sum()),
        avti=_rate(false, horizons),
        op=_rate(caught, gross),
        mse=_ratio(squared, estimates),
        ter=_ratio(after.sum(axis=0), before.sum(axis=0), _reduction),
        ter_by_sensor=[_ratio(*pair, _reduction) for pair in zip(after, before, strict=True)],
        seconds=_ratio(seconds, trials),
    )


def calibrate(batches: Iterable[Batch], false_alarms: float, horizon: int) -> Figure:
    """Return the cutoff that flags `false_alarms` samples a horizon in these clean batches.

    That is an order statistic of the residuals. The count above a cutoff is near to Poisson, so its
    error is half the distance between the ranks that lie a square root to either side.
    """
    horizons, tails = 0.0, []
    for batch in batches:
        residuals = batch.residuals
        own = residuals.shape[0] * residuals.shape[1] / horizon
        horizons += own
        tails.append(
            np.sort(np.nan_to_num(residuals), axis=None)[-_kept(false_alarms * own) :].copy()
        )
    largest = np.sort(np.concatenate(tails))[::-1]
    rank = round(false_alarms * horizons)
    if rank < 2:
        raise InputError(
            f"--trials: too few to calibrate a cutoff for false_alarms = {false_alarms:g}, which "
            f"would flag {false_alarms * horizons:.2g} samples. Ask for more, or give --cutoff."
        )
    spread = round(math.sqrt(rank))
    above, cutoff, below = largest.take([rank - spread, rank, rank + spread], mode="clip")
    return Figure(float(cutoff), float(above - below) / 2)


def _kept(expected: float) -> int:
    """How many of a batch's largest residuals surely hold all that pass the cutoff."""
    return math.ceil(4 * expected) + 100


def _rate(flags: Floats, chances: Floats) -> Figure:
    """`flags` has each batch's count at the cutoff less its error, at it, and at it plus that."""
    more, rate, fewer = (_ratio(counts, chances) for counts in flags)
    return Figure(rate.value, math.hypot(rate.error, (more.value - fewer.value) / 2))


def _reduction(ratio: Floats) -> Floats:
    return 1 - np.sqrt(ratio)


def _ratio(above: Floats, below: Floats, shape: Callable[[Floats], Floats] = np.asarray) -> Figure:
    """Return a function of the ratio of two sums over batches, with its jackknife error."""
    with np.errstate(all="ignore"):
        left_out = shape((above.sum() - above) / (below.sum() - below))
        error = math.sqrt(len(above) - 1) * np.std(left_out)
        return Figure(float(shape(above.sum() / below.sum())), float(error))

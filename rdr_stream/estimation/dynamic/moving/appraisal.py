"""What classical least squares says about a fit: its sigmas, classes and global test."""

from typing import NamedTuple

import numpy as np

from rdr_stream.arrays import Bools, Floats
from rdr_stream.estimation.dynamic.moving.problem import sweep
from rdr_stream.estimation.dynamic.moving.rotations import invert
from rdr_stream.estimation.dynamic.moving.sweep import System

_CHECKED = 1e-9


class Appraisal(NamedTuple):
    root: Floats
    """Of the newest node's covariance."""
    effects: Floats
    """How far that node moves for an error of one sigma on each sensor, if that was asked."""
    sampled: Bools
    """For each sensor, whether it has a sample in the fit."""
    checked: Bools
    """For each such sensor, whether the balances and the other samples say anything about it."""
    statistic: float
    dof: int


def appraise(system: System, weight: Floats, driving: Bools, tracing: bool) -> Appraisal:
    """`driving` tells the sensors whose variables are held over the window.

    Such a sensor's samples would always check each other, so it is tested by an offset on all of
    them. Any other is tested by an error in its newest sample.
    """
    sensors = len(driving)
    probes = np.zeros((len(weight), (1 + tracing) * sensors))
    used = np.flatnonzero(weight)
    sensor, newest = system.sensor[used], np.full(sensors, -1)
    newest[sensor] = used
    probed = driving[sensor] | (newest[sensor] == used)
    probes[used, sensor] = system.sigma[newest[sensor]] * probed
    if tracing:
        probes[used, sensors + sensor] = system.sigma[used]
    # A tether is no knowledge, and counts towards no sigma or test.
    untethered = system._replace(tether=np.zeros(system.tether.shape))
    innovations, dof, triangle = sweep(untethered, weight, probes)
    squares = np.einsum("ij,ij->j", innovations, innovations)
    root = invert(triangle, system.scale)
    return Appraisal(
        root=root,
        effects=root @ triangle[:, len(root) + 1 + sensors :],
        sampled=newest >= 0,
        checked=squares[1 : 1 + sensors] > _CHECKED,
        statistic=float(squares[0]),
        dof=dof,
    )

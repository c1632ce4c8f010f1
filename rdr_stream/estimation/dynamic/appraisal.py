"""What classical least squares says about a fit: its sigmas, classes and global test."""

from typing import NamedTuple

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.estimation.dynamic.problem import blank_probes, sweep
from rdr_stream.estimation.dynamic.rotations import invert
from rdr_stream.estimation.dynamic.sweep import System
from rdr_stream.estimation.interface import NONREDUNDANT, OBSERVABLE, REDUNDANT, UNOBSERVABLE

_CHECKED = 1e-9


class Appraisal(NamedTuple):
    sigmas: Floats
    """Of each column of the newest node."""
    sampled: Bools
    """For each sensor, whether it has a sample in the fit."""
    checked: Bools
    """For each such sensor, whether the balances and the other samples say anything about it."""
    statistic: float
    dof: int
    jumps: Floats
    """The innovations of the data, and then of a unit jump of each input at each of `links`."""


def appraise(system: System, weight: Floats, driving: Bools, inputs: int, links: Ints) -> Appraisal:
    """`driving` tells the sensors whose variables are held over the window.

    Such a sensor's samples would always check each other, so it is tested by an offset on all of
    them. Any other is tested by an error in its newest sample.
    """
    sensors, jumps = len(driving), inputs * len(links)
    probes = blank_probes(system, jumps + sensors)
    probe_jumps(probes.walkers, inputs, links)
    used = np.flatnonzero(weight)
    sensor, newest = system.sensor[used], np.full(sensors, -1)
    newest[sensor] = used
    probed = driving[sensor] | (newest[sensor] == used)
    probes.samples[used, jumps + sensor] = system.sigma[newest[sensor]] * probed
    # The offset begins with the window, so that what is remembered of an input does not check it.
    walker, own = np.nonzero(system.walkers[:, :1] == system.columns[:, 0])
    probes.walkers[1, walker, jumps + own] = system.sigma[newest[own]] if len(used) else 0.0
    innovations, dof, triangle = sweep(untethered(system), weight, probes)
    squares = np.einsum("ij,ij->j", innovations, innovations)
    root = invert(triangle, system.scale)
    return Appraisal(
        sigmas=np.sqrt(np.einsum("ij,ij->i", root, root)),
        sampled=newest >= 0,
        checked=squares[1 + jumps :] > _CHECKED,
        statistic=float(squares[0]),
        dof=dof,
        jumps=innovations[:, : 1 + jumps],
    )


def classify(variables: Ints, used: Bools, checked: Bools, vague: Bools) -> Ints:
    """Return each variable's class. `variables`, `used` and `checked` are by sensor."""
    classes = np.full(len(vague), OBSERVABLE)
    classes[variables[used]] = NONREDUNDANT
    classes[variables[used & checked]] = REDUNDANT
    classes[vague] = UNOBSERVABLE
    return classes


def untethered(system: System) -> System:
    """A tether is no knowledge, and counts towards no sigma or test."""
    return system._replace(tether=np.zeros(system.tether.shape))


def probe_jumps(walkers: Floats, inputs: int, links: Ints) -> None:
    """Fill the first probes with a unit jump of each input at each link, link by link."""
    if len(links):
        probe = np.arange(inputs * len(links))
        walkers[np.repeat(links, inputs), probe % inputs, probe] = 1.0

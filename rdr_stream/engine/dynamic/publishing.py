"""The filter's belief, with what it leaves out so that its evidence stays plain.

It takes every meter's standing error to be as large as its whole sigma, and every measured input
to be free. What is published also has the standing errors as they are learnt, each input's own
past, the bounds, and the doubt about a spike that may be a move.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.diagnosis.meters import QUIETEST
from rdr_stream.diagnosis.tags import Tags
from rdr_stream.estimation.dynamic.filter.gaussian import COVERED, Gaussian, Update, lengths
from rdr_stream.estimation.dynamic.filter.kalman import GATE, Filter
from rdr_stream.estimation.losses import Loss
from rdr_stream.jit import kernel

_DECIDED = 4.0
"""The log odds from which the intervals no longer cover both a spike and a move."""
_LEAST = 1e-4


class Sharpened(NamedTuple):
    belief: Gaussian
    readings: Floats
    """The map from its rows to what each sensor reads."""
    shares: Floats
    """The variance that each standing error was given, in sigmas."""
    moved: Bools
    """The sensors whose sample is a move after all."""


def sharpened(
    filter_: Filter, tags: Tags, live: Bools, time: float, loss: Loss, far: Floats
) -> Sharpened:
    """`far` is the residual of each sensor whose sample the filter rejected, and otherwise zero."""
    rows, samples, belief = filter_.rows, tags.samples, filter_.belief
    readings = rows.readings(np.arange(len(live)), samples["sigma"])
    read = Gaussian(readings @ belief.mean, readings @ belief.root)
    plain = live & (rows.reads == rows.variables)
    values, variances, doubts, moved = _own_past(tags, plain, time, *read, loss.name == "ls")
    if loss.convex and far.any():  # Such a loss lets every sample pull.
        values = np.where(far, samples["raw"], values)
        variances = np.where(far, samples["noise"] / loss.weights(far), variances)
    (sensors,) = (variances < math.inf).nonzero()
    slopes = np.concatenate((read.root[sensors], belief.root[rows.standing]))
    surprise = np.concatenate(((values - read.mean)[sensors], -belief.mean[rows.standing]))

    def given(shares: Floats) -> Update:
        errors = np.sqrt(np.concatenate((variances[sensors], shares / (1 - shares))))
        return Update(slopes, np.diag(errors), surprise)

    # A standing error is what the noise leaves of the whole, or more where the data say so.
    update = given(shares := np.minimum(np.maximum(samples["standing"], _LEAST), 1 - _LEAST))
    distances, deviations = update.left_out()
    if (excess := (distances**2 - (GATE * deviations) ** 2)[len(sensors) :]).max(initial=0) > 0:
        update = given(shares := np.minimum(shares + np.maximum(excess, 0), 1 - _LEAST))
    mean, root = update.apply(belief)
    if (doubts := doubts[sensors]).any():
        pull = update.gain(belief.root) @ update.whiten[:, doubts.nonzero()[0]]
        root = np.hstack((root, pull * doubts[doubts != 0] / COVERED))
    return Sharpened(Gaussian(mean, root), readings, shares, moved)


@kernel
def _own_past(
    t: Tags, plain: Bools, time: float, means: Floats, root: Floats, credulous: bool
) -> tuple[Floats, Floats, Floats, Bools]:
    """Return what each input's sensor reads by its past, with its variance; the jump that it may
    have made instead; and whether it did. `means` and `root` are what the filter says of it."""
    values, variances = np.zeros(len(plain)), np.full(len(plain), math.inf)
    doubts, moved = np.zeros(len(plain)), np.zeros(len(plain), np.bool_)
    for i in range(len(plain)):
        s, track = t.samples[i], t.tracks[i]
        if (
            plain[i]
            and s.drives
            and not (t.specs[i].holds or t.specs[i].lab)
            and s.spread < math.inf
            and not s.unused
        ):
            values[i], variances[i] = s.forecast, max(s.spread - s.noise, _LEAST * s.noise)
            variances[i] += track.motion * (time - s.time) / track.interval if track.motion else 0.0
            if s.aside:
                spread = s.spread
                for entry in root[i]:
                    spread += entry * entry
                # The filter's own guess favours the past by one, before any other sensor speaks.
                support = ((s.forecast - means[i]) ** 2 - (s.raw - means[i]) ** 2) / spread + 1
                odds = s.odds + support / 2
                moved[i], doubts[i] = odds > 0 or credulous, s.jump * (abs(odds) < _DECIDED)
                if moved[i]:
                    values[i], variances[i] = s.raw, s.noise
    return values, variances, doubts, moved


def unproven_standing(t: Tags) -> Floats:
    """Return the share of each variance that may yet turn out to stand.

    Errors count as noise until their differences prove otherwise, which takes some tens of samples.
    """
    m = t.meters
    own = m["jitter"] < m["scatter"]
    share = np.clip(np.where(own, m["jitter"], m["scatter"]), QUIETEST, 1.0)
    count = np.where(own, m["jitters"], np.maximum(m["scatters"], m["jitters"]))
    other = np.minimum(share, 0.25)  # The other account: the noise is at most half the sigma.
    odds = count / 3 * (share - share / other - np.log(other))
    unknown = np.isnan(t.specs["noise"]) & ~t.specs["lab"] & (m["noise"] == 1)
    # Only what averaging has taken off an error can be missing from a sigma.
    return unknown * expit(odds) * (1 - other) * (1 - 1 / (t.tracks["samples"] + 1))


def in_plant_terms(
    filter_: Filter, belief: Gaussian, measured: Ints, suspended: Bools
) -> tuple[Gaussian, Bools]:
    """Return a node that keeps the bounds and the balances, and which of its entries are vague."""
    equations, gauge = filter_.equations, filter_.gauge
    root = belief.root[: equations.size].copy()
    node = gauge.likeliest(Gaussian(belief.mean[: len(root)], root), np.arange(len(root)))
    vague = gauge.vague(node, lengths(root))
    vague[measured] = False
    if len(turned := equations.reciprocals):
        node = node.copy()
        node[turned] = np.where(vague, gauge.point, node)[turned]
        root[turned] /= -(node[turned, None] ** 2)
    return Gaussian(gauge.closed(equations.turned(node), root, suspended), root), vague

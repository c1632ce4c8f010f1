"""Following one sensor that moves smoothly: a few Kalman filters that compete with its horizon.

The horizon is the right estimate of a steady value, and lags a moving one. Beside it run filters
for slow to quick trends and for wandering. Each predicts every sample, and one takes over when its
predictions have been clearly better (a CUSUM of likelihood ratios). Variances are in sigmas
squared, and a slope is the change from one sample to the next.
"""

import math

from rdr_stream.arrays import Records, record
from rdr_stream.jit import kernel

GATE = 3.5
"""A sample further than this from a prediction, in its standard deviations, departs from it."""
REPEAT_EVIDENCE = math.log(10)
"""The most that one more sample can prove: a tenth of them may be outliers, even in bursts."""
STEADY = -1
"""Stands for the horizon, where a filter's number is expected."""

_SLOPE_NOISE = (3e-4, 1e-2, 0.4, 0.0, 0.0, 0.0, 0.0)
_LEVEL_NOISE = (0.0, 0.0, 0.0, 0.25, 1.5, 8.0, 50.0)
FILTERS = len(_SLOPE_NOISE)
STRAIGHT = 0
"""The filter of a trend that hardly bends, and so is followed without lag."""
_QUICKEST_TREND = 2
_FRESH_SLOPE_VARIANCE = 0.25
_OUTLIER_DENSITY = 0.0075
"""Relative to the peak of a standard normal: a tenth of the samples, spread over tens of sigmas."""
_STEADY_PREFERENCE = 0.06
_TO_CHANGE_FILTER = 3.0
_TO_SETTLE = 2.0
_BURST_EVIDENCE, _MOST_BACKING = 1.2, 2.0
_TOO_EARLY, _MOST_RELUCTANCE = 40, 10.0
"""A return to the horizon was too early if it lasted fewer samples than this."""

FILTER = record("level slope p00 p01 p11 lead")
"""State, covariance, and how much better the filter has lately predicted than the one in use."""


@kernel
def likelihood(gap: float, variance: float) -> float:
    """Return the log density of a sample `gap` sigmas from a prediction, outliers allowed for."""
    return math.log(math.exp(-0.5 * gap * gap / variance) / math.sqrt(variance) + _OUTLIER_DENSITY)


@kernel
def start(filters: Records, value: float) -> None:
    for m in range(FILTERS):
        f = filters[m]
        f.slope = f.p11 = f.lead = 0.0
        _anchor(f, m, value)


@kernel
def _anchor(f: Records, m: int, value: float) -> None:
    f.level, f.p00, f.p01 = value, 1.0, 0.0
    if _SLOPE_NOISE[m] > 0:
        f.p11 = max(f.p11, _FRESH_SLOPE_VARIANCE)


@kernel
def predict(filters: Records, steps: float) -> None:
    """Move every filter on by `steps` of the sensor's usual interval."""
    for m in range(FILTERS):
        f, q = filters[m], _SLOPE_NOISE[m] * steps
        f.level += f.slope * steps
        f.p00 += steps * (2 * f.p01 + steps * (f.p11 + q / 3) + _LEVEL_NOISE[m])
        f.p01 += steps * (f.p11 + q / 2)
        f.p11 += q


@kernel
def compete(filters: Records, look: Records, sigma: float, in_use: int) -> None:
    """Score each filter's prediction of a sample against that of the estimate in use."""
    backing = min(max(look.support, 0.0), _MOST_BACKING)
    handicap = _STEADY_PREFERENCE if in_use == STEADY else 0.0
    for m in range(FILTERS):
        f = filters[m]
        gain = likelihood((look.value - f.level) / sigma, 1 + f.p00) - look.fit
        # A wandering filter would explain any burst of outliers, so it needs the balances' word.
        most = _BURST_EVIDENCE if _LEVEL_NOISE[m] > 0 and look.departs else REPEAT_EVIDENCE
        gain = min(gain, most) + (backing if gain > 1 and look.departs else 0.0)
        f.lead = max(0.0, f.lead + gain - handicap)


@kernel
def update(filters: Records, value: float, sigma: float, believed: bool, jumped: bool) -> None:
    """Take a sample. A filter that it departs from ignores it, or if believed starts there."""
    for m in range(FILTERS):
        f = filters[m]
        gap, variance = value - f.level, 1 + f.p00
        if abs(gap) < (2.0 if jumped else GATE) * sigma * math.sqrt(variance):
            f.level += gap * f.p00 / variance
            f.slope += gap * f.p01 / variance
            f.p11 -= f.p01 * f.p01 / variance
            f.p01 /= variance
            f.p00 /= variance
        elif believed:
            _anchor(f, m, value)


@kernel
def suggest_slope(filters: Records, slope: float) -> None:
    """Two jumps in a row may be a steep ramp, which the quickest trend then tries."""
    f = filters[_QUICKEST_TREND]
    if f.p01 == 0:
        f.slope, f.p01, f.p11 = slope, 1.0, 2.0


@kernel
def choose(filters: Records, track: Records, steady_gain: float, to_leave: float) -> None:
    """Put the best predictor in use. `steady_gain` is how much better the horizon just did."""
    moving = track.model != STEADY
    gain = min(steady_gain, REPEAT_EVIDENCE) + _STEADY_PREFERENCE
    track.steady_lead = max(0.0, track.steady_lead + gain) if moving else 0.0
    track.tenure += 1
    if not moving and track.tenure > _TOO_EARLY:
        track.reluctance = max(0.0, track.reluctance - 0.1)
    best = track.model
    needed = _TO_CHANGE_FILTER if moving else max(to_leave - track.reluctance, min(to_leave, 3.0))
    for m in range(FILTERS):
        if filters[m].lead > needed:
            best, needed = m, filters[m].lead
    if track.steady_lead > _TO_SETTLE + track.reluctance:
        best = STEADY
    if (best != STEADY) != moving:
        if not moving and track.tenure <= _TOO_EARLY:
            track.reluctance = min(track.reluctance + 3, _MOST_RELUCTANCE)
        track.tenure = 0
    if best != track.model:
        track.model, track.steady_lead = best, 0.0
        for m in range(FILTERS):
            filters[m].lead = 0.0

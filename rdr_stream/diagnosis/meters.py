"""What is stated of each meter, and how its error divides into noise and standing error.

Variances here are shares of the stated sigma squared, so they follow a relative sigma.
"""

import math

import numpy as np

from rdr_stream.arrays import Records, records
from rdr_stream.diagnosis.limits import DECISIVE, LIFETIME, MEMORY
from rdr_stream.estimation.sigma import sigma_at
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant

QUIETEST = 0.03**2
"""No meter is taken to be quieter than this, however still its readings are."""
FIRST_LAGS = 2.0**2
"""Until the plant has moved, a meter is expected to lag by about two samples."""
_WILDEST = 3.0**2
"""No sample counts for more than three standard deviations in learning the noise."""
SPECS = records(
    0, variable=0, floor=0.0, share=0.0, zero=0.0, noise=0.0, noise_share=0.0, lag=0.0, low=0.0,
    high=0.0, holds=False, lab=False,
)  # fmt: skip
METER = records(
    1, samples=0, noise=1.0, excess=0.0,  # The last is standing error beyond what the sigma allows.
    scatter=1.0, scatters=0,  # The noise as the balances show it,
    jitter=1.0, jitters=0,  # and as the tag's own differences do, which hold the process too.
    baseline=0.0, reference=0.0,  # The offset beside the gain in sigmas, and the level that had it.
    shared=0.0, uncertainty=np.nan,  # That as shared out by the standing errors, and its variance.
    gain=0.0, gain_doubt=1.0,  # With the share of its variance that is left.
    trail=0.0, lag_doubt=FIRST_LAGS,  # Seconds behind the others, and the variance in intervals.
    delay=np.nan, lag=0.0,  # Seconds behind the quickest: as estimated, and as corrected for.
    lag_variance=0.0,  # Of what is not corrected for, where the plant's meters are seen to lag.
    sums=np.zeros(3), differences=np.full((6, 3), np.nan), strays=np.ones(6),  # By time scale.
)  # fmt: skip


def specs_of(plant: Plant) -> Records:
    """Return what the plant file says of each sensor, in its variable's unit. NaN is not given."""
    specs = np.zeros(len(plant.sensors), SPECS.dtype).view(np.recarray)
    for i, s in enumerate(plant.sensors):
        v = plant.variables[s.variable]
        ends = max(s.low * s.scale + s.offset, v.lower), min(s.high * s.scale + s.offset, v.upper)
        errors = s.sigma, s.share, s.offset, s.noise, s.noise_share, s.lag
        specs[i] = s.variable, *errors, *ends, s.by_exception, s.lab
    return specs


@kernel
def sigma_of(spec: Records, level: float) -> float:
    return sigma_at(spec.floor, spec.share, spec.zero, level)


@kernel
def offset_of(spec: Records, meter: Records, level: float, sigma: float) -> float:
    return meter.gain * (level - spec.zero) + meter.baseline * sigma


@kernel
def noise_share(spec: Records, meter: Records, level: float) -> float:
    if not math.isnan(spec.noise):
        given = sigma_at(spec.noise, spec.noise_share, spec.zero, level) / sigma_of(spec, level)
        return max(given * given, QUIETEST)
    # What a deadband holds back does not average away, and neither does one assay's error.
    return QUIETEST if spec.holds else 1.0 if spec.lab else meter.noise


@kernel
def standing_share(meter: Records, noise: float) -> float:
    return (1 - noise if noise < 1 - 1e-12 else 0.0) + meter.excess  # Rounding leaves none.


@kernel
def trusted(meter: Records, noise: float) -> float:
    """Return the share of the baseline that is offset. With no standing error it is all noise."""
    standing = standing_share(meter, noise)
    return standing / (standing + noise / min(max(meter.samples, 1), MEMORY))


@kernel
def learn_noise(meter: Records, jitter: float, scatter: float, quiet: float) -> None:
    """Take half the square of a difference of readings, and of one of residuals, or NaN. Neighbours
    share their scatter, so none is given more than its own jitter. The more of the plant's meters
    are `quiet`, the less evidence it takes that this one is."""
    if not math.isnan(jitter):
        meter.jitters = min(meter.jitters + 1, LIFETIME)
        meter.jitter += (min(jitter, _WILDEST * max(meter.noise, 1)) - meter.jitter) / meter.jitters
    if not math.isnan(scatter):
        meter.scatters = min(meter.scatters + 1, LIFETIME)
        meter.scatter += (min(scatter, _WILDEST * meter.noise) - meter.scatter) / meter.scatters
    share = max(min(meter.jitter, meter.scatter), QUIETEST)
    count = meter.jitters if meter.jitter < meter.scatter else meter.scatters
    # Successive differences overlap, so three of them are worth two samples.
    odds, needed = count / 3 * (share - 1 - math.log(share)), 2 * DECISIVE
    meter.noise = share if odds > needed * (1 - quiet * (share < 1)) ** 2 else 1.0

"""What is stated of each meter, and how its error divides into noise and standing error.

Variances here are shares of the stated sigma squared, so they follow a relative sigma.
"""

import math
from typing import NamedTuple

import numpy as np

from rdr_stream.arrays import Floats, Records, records
from rdr_stream.diagnosis.limits import LIFETIME, MEMORY
from rdr_stream.estimation.sigma import sigma_at
from rdr_stream.jit import kernel
from rdr_stream.plant.model import Plant

QUIETEST = 0.03**2
"""No meter is taken to be quieter than this, however still its readings are."""
FIRST_LAGS = 2.0**2
"""Until the plant has moved, a meter is expected to lag by about two samples."""
_WHOLE = 1 - 1e-12
"""A share of the variance that is all of it, but for rounding."""
_EVIDENT = 6.0
"""The log likelihood ratio at which the noise is no longer taken to be the whole sigma."""
_WILDEST = 9.0
"""No sample counts for more than this many times the variance that it is averaged into."""


class Habits(NamedTuple):
    """What has been learned of each sensor, in its variable's unit."""

    noise: Floats
    lag: Floats
    """In seconds, behind the quickest meter that checks it. NaN where the data do not show it."""
    offset: Floats
    offset_sigma: Floats
    widening: Floats


def habits_of(specs: Records, meters: Records, noise: Floats, verdicts: Records) -> Habits:
    lag = np.where(np.isnan(specs["lag"]), meters["delay"], specs["lag"])
    found = (
        np.sqrt(noise),
        lag,
        *(verdicts[name] for name in ("correction", "offset_sigma", "widening")),
    )
    return Habits._make(np.where(noise > 0, column, np.nan) for column in found)


def new_specs(count: int) -> Records:
    return records(
        count, variable=0, capacity=0, floor=0.0, share=0.0, zero=0.0, noise=0.0, noise_share=0.0,
        lag=0.0, low=0.0, high=0.0, holds=False, lab=False,
    )  # fmt: skip


def specs_of(plant: Plant) -> Records:
    """Return what the plant file says of each sensor, in its variable's unit. NaN is not given."""
    specs = new_specs(len(plant.sensors))
    specs[:] = [
        (
            s.variable, 1 if s.by_exception or s.lab else plant.horizon, s.sigma, s.share, s.offset,
            math.nan if s.noise is None else s.noise, s.noise_share,
            math.nan if s.lag is None else s.lag,
            max(s.low * s.scale + s.offset, plant.variables[s.variable].lower),
            min(s.high * s.scale + s.offset, plant.variables[s.variable].upper),
            s.by_exception, s.lab,
        )
        for s in plant.sensors
    ]  # fmt: skip
    return specs


def new_meters(count: int) -> Records:
    return records(
        count,
        samples=0,  # Since the offset began to be learned.
        noise=1.0,
        scatter=1.0,  # The noise as the balances show it,
        scatters=0,
        jitter=1.0,  # and as the tag's own differences do, which hold the process too.
        jitters=0,
        excess=0.0,  # Standing error beyond what the sigma allows.
        baseline=0.0,  # The offset that the balances show beside the gain, in sigmas.
        shared=0.0,  # The same as last shared out by the standing errors, and not by the noise.
        uncertainty=np.nan,  # The variance of the whole offset.
        reference=0.0,  # The level at which the baseline was learned,
        magnitude=0.0,  # and the mean of its size.
        gain=0.0,
        uncalibrated=1.0,  # The share of the standing error that the gain does not account for.
        lag=0.0,  # In seconds, as it is corrected for,
        delay=np.nan,  # and as it is estimated, significant or not.
        lag_doubt=FIRST_LAGS,  # The variance of what is not corrected for, in intervals,
        lag_variance=0.0,  # and the same where the plant has shown that its meters lag.
    )


@kernel
def sigma_of(spec: Records, level: float) -> float:
    return sigma_at(spec.floor, spec.share, spec.zero, level)


@kernel
def noise_share(spec: Records, meter: Records, level: float) -> float:
    if not math.isnan(spec.noise):
        given = sigma_at(spec.noise, spec.noise_share, spec.zero, level) / sigma_of(spec, level)
        return max(given * given, QUIETEST)
    # What a deadband holds back does not average away, and neither does one assay's error.
    return QUIETEST if spec.holds else 1.0 if spec.lab else meter.noise


@kernel
def standing_share(meter: Records, noise: float) -> float:
    return (1 - noise if noise < _WHOLE else 0.0) + meter.excess


@kernel
def averaged_noise(meter: Records, noise: float) -> float:
    """Return the variance that noise leaves in the baseline."""
    return noise / min(max(meter.samples, 1), MEMORY)


@kernel
def trusted(meter: Records, noise: float) -> float:
    """Return the share of the baseline that is offset. With no standing error it is all noise."""
    standing = standing_share(meter, noise)
    return standing / (standing + averaged_noise(meter, noise))


@kernel
def learn_noise(meter: Records, jitter: float, scatter: float, quiet: float = 0.0) -> None:
    """Take half the square of a difference between successive readings, and of one between
    successive residuals. Either may be NaN.

    Differences hold no standing error, and those of residuals hold no process either. The meters
    of one balance share its scatter, so none is given more than its own jitter. The more of the
    plant's meters are `quiet`, the less evidence it takes that this one is.
    """
    if not math.isnan(jitter):
        meter.jitters = min(meter.jitters + 1, LIFETIME)
        jitter = min(jitter, _WILDEST * max(meter.noise, 1.0))
        meter.jitter += (jitter - meter.jitter) / meter.jitters
    if not math.isnan(scatter):
        meter.scatters = min(meter.scatters + 1, LIFETIME)
        scatter = min(scatter, _WILDEST * meter.noise)
        meter.scatter += (scatter - meter.scatter) / meter.scatters
    share, count = meter.scatter, meter.scatters
    if meter.jitter < share:
        share, count = meter.jitter, meter.jitters
    share = max(share, QUIETEST)
    # Successive differences overlap, so three of them are worth two samples.
    evident = count / 3 * (share - 1 - math.log(share)) > _EVIDENT * (1 - quiet * (share < 1)) ** 2
    meter.noise = share if evident else 1.0

"""What the model says of each sensor: its location and variance for Step 2, and its offset."""

import math

from rdr_stream.arrays import Records, records
from rdr_stream.diagnosis import tags
from rdr_stream.diagnosis.limits import DECISIVE
from rdr_stream.diagnosis.meters import QUIETEST, noise_share, sigma_of, standing_share, trusted
from rdr_stream.diagnosis.watch import Watch
from rdr_stream.jit import kernel

_COVERING = math.exp(DECISIVE) / 1.96**2
"""With its variance so much wider, a 95% interval reaches a suspect that is all but outweighed."""
_TOLD = 1.25
"""A sigma that is widened by less is within what the data can show, and is not reported."""
VERDICT = records(
    1, correction=0.0, amount=0.0,  # What is taken off the location, and a fault's part in that.
    sigma=0.0, offset_sigma=0.0, widening=1.0,  # The first is the scale of a sample's residual.
    variance=0.0, standing=0.0,  # Of the corrected location, and the part of it that lasts.
    stated=0.0,  # What the variance would be if the plant file were right.
    pending=0.0,  # How far the location would move, were its last sample judged otherwise.
)  # fmt: skip


@kernel
def give_verdicts(w: Watch, verdicts: Records, efficiency: float) -> bool:
    """Return whether the plant is steady."""
    steady = w.plant[0].calm > len(w.horizons) // len(verdicts)
    for i in range(len(verdicts)):
        spec, meter, track, s, v = w.specs[i], w.meters[i], w.tracks[i], w.samples[i], verdicts[i]
        sigma, share = sigma_of(spec, track.location), noise_share(spec, meter, track.location)
        if track.best and not s.information > 0:  # Alone, its jitter is mostly the process's.
            share = max(share * (1 - w.gains[track.best]), QUIETEST)
        noise, standing = share * sigma**2, standing_share(meter, share) * sigma**2
        # The location of one or two samples is their mean, and loses no efficiency.
        averaged = track.averaged / (efficiency if w.counts[i] > 2 and not track.best else 1.0)
        # Up to ten neighbours trail the plant together, so reconciling them must leave that much.
        trailing = track.creep * track.age**2 + meter.lag_variance * track.motion
        moved = tags.motion_since(w, i, w.plant[0].now) + ((s.reading - s.raw) / 2) ** 2
        passing = moved + trailing / min(max(s.estimate_variance / noise, 0.1), 1.0) + s.doubt
        passing += s.blur * averaged + w.histories[i].wander * noise
        own, f = w.faults[i], w.faults[w.faults[i].first]
        v.amount = f.amount if own.first == i and f.certain else 0.0
        # Step 2 shares a doubtful fault out by its suspects' chances, at their sizes for this load.
        ratio = w.tests.information[own.first] / w.tests.information[i]
        square = f.amount**2 * (ratio if 0 < ratio < math.inf else own.ratio**2)
        shared = _COVERING * own.likely * square if own.first >= 0 and not f.certain else 0.0
        v.standing = standing + v.amount**2 + shared
        v.variance = v.standing + noise * averaged + passing
        v.stated = sigma**2 * (1 - min(share, 1.0) * (1 - averaged)) + passing + v.amount**2
        v.correction = meter.gain * (track.location - spec.zero) + v.amount
        v.correction += trusted(meter, share) * meter.shared * sigma
        v.sigma = math.sqrt(standing + noise + s.blur + moved)
        doubt = meter.uncertainty * sigma**2 + (f.variance / f.usable if v.amount else 0.0)
        v.offset_sigma = math.sqrt(v.standing if shared else doubt if doubt >= 0 else sigma**2)
        v.widening = math.sqrt(standing + noise + shared) / sigma
        v.widening = v.widening if v.widening > _TOLD else 1.0
        close = s.surprising and abs(s.odds) < DECISIVE
        v.pending = (s.jump if s.aside else -s.jump) if close else 0.0
        steady &= not (s.live and track.restless)
    return steady

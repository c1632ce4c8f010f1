"""What the model says of each sensor: its location and variance for Step 2, and its offset."""

import math

from rdr_stream.arrays import Records, records
from rdr_stream.diagnosis import motion
from rdr_stream.diagnosis.limits import DECISIVE
from rdr_stream.diagnosis.meters import QUIETEST, noise_share, sigma_of, standing_share, trusted
from rdr_stream.diagnosis.rounds import motion_since
from rdr_stream.diagnosis.watch import Watch, horizon
from rdr_stream.jit import kernel

_COVERING = math.exp(DECISIVE) / 1.96**2
"""With its variance so much wider, a 95% interval reaches a suspect that is all but outweighed."""
_TOLD = 1.25
"""A sigma that is widened by less is within what the data can show, and is not reported."""


def new_verdicts(count: int) -> Records:
    return records(
        count,
        correction=0.0,  # What is taken off the location: the offset, and a fault's amount.
        amount=0.0,
        sigma=0.0,  # The scale of a sample's residual.
        variance=0.0,  # Of the corrected location,
        standing=0.0,  # the part of it that lasts,
        stated=0.0,  # and what it would be if the plant file were right.
        pending=0.0,  # How far the location would move, were its last sample judged otherwise.
        offset_sigma=0.0,
        widening=1.0,
    )


@kernel
def give_verdicts(w: Watch, verdicts: Records, efficiency: float) -> None:
    for i in range(len(verdicts)):
        spec, meter, track, s, v = w.specs[i], w.meters[i], w.tracks[i], w.samples[i], verdicts[i]
        sigma, share = sigma_of(spec, track.location), noise_share(spec, meter, track.location)
        if track.best and not s.information > 0:
            # Alone, its jitter is mostly the process's.
            share = max(share * (1 - w.gains[track.best]), QUIETEST)
        noise, standing = share * sigma**2, standing_share(meter, share) * sigma**2
        # The location of one or two samples is their mean, and loses no efficiency.
        averaged = track.averaged / (efficiency if w.counts[i] > 2 and not track.best else 1.0)
        # Neighbours lag behind a trend together, so reconciling them must leave that much.
        left = min(max(s.estimate_variance / noise, 0.1), 1.0)
        moved = motion_since(spec, track, s, w.plant[0].now) + ((s.reading - s.raw) / 2) ** 2
        passing = moved + motion.lag_behind(track, w.gains) / left + s.blur * averaged + s.doubt
        passing += w.histories[i].wander * noise + meter.lag_variance * track.motion / left
        fault = v.amount = 0.0
        first, shared = w.faults[i].first, 0.0
        if first >= 0:
            if not w.faults[first].certain:
                # Step 2 then shares the fault out by its suspects' chances.
                size = w.faults[first].amount * w.faults[i].ratio
                shared = _COVERING * w.faults[i].likely * size**2
            elif first == i:
                v.amount = w.faults[i].amount
                fault = v.amount**2
        v.standing = standing * meter.uncalibrated + fault + shared
        v.variance = v.standing + noise * averaged + passing
        v.stated = sigma**2 * (1 - min(share, 1.0) * (1 - averaged)) + passing + fault
        v.correction = meter.gain * (track.location - spec.zero) + v.amount
        v.correction += trusted(meter, share) * meter.shared * sigma
        v.sigma = math.sqrt(standing + noise + s.blur + moved)
        v.offset_sigma = sigma * math.sqrt(meter.uncertainty)
        if math.isnan(v.offset_sigma) or shared:
            v.offset_sigma = math.sqrt(v.standing) if meter.uncertainty >= 0 else sigma
        elif fault:
            v.offset_sigma = math.sqrt(
                v.offset_sigma**2 + w.faults[i].variance / w.faults[i].usable
            )
        v.widening = math.sqrt(standing + noise + shared) / sigma
        v.widening = v.widening if v.widening > _TOLD else 1.0
        v.pending = 0.0
        if s.live and s.surprising and abs(s.odds) < DECISIVE:
            v.pending = s.jump if s.aside else -s.jump


@kernel
def is_steady(w: Watch) -> bool:
    steady = w.plant[0].calm > len(horizon(w, 0))
    for i in range(len(w.samples)):
        steady &= not (w.samples[i].live and motion.is_moving(w.tracks[i], w.gains))
    return steady

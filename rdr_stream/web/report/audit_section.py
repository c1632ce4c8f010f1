"""The report's audit: its outcome, and the plots of the meters that most need a look."""

from typing import Any

import numpy as np

from rdr_stream.audit.audit import Audited
from rdr_stream.audit.outcome import Meter
from rdr_stream.times import format_time
from rdr_stream.web.report.buckets import Buckets, shortened
from rdr_stream.web.report.digest import Digest
from rdr_stream.web.rows import Z95

PLOT_POINTS = 60_000
"""Points in time, over all meters. Past that, the most credible have no plots."""

_TRIAL_POINTS = 160


def audit_section(digest: Digest, audited: Audited) -> dict[str, Any]:
    meters = audited.outcome.meters
    ranked = sorted(range(len(meters)), key=lambda index: meters[index].doubt, reverse=True)
    times = Buckets(_TRIAL_POINTS, 1)
    times.add(audited.times[:, None])
    return {
        "outcome": audited.outcome,
        "ranked": ranked,
        "trial_times": [format_time(moment) for moment in times.least(0)],
        "plots": [
            _plots(digest, index, meters[index], audited.misses.get(index))
            for index in ranked[: PLOT_POINTS // max(len(digest.scans), 1)]
        ],
    }


def _plots(digest: Digest, index: int, meter: Meter, misses: Any) -> dict[str, Any]:
    detail = meter.sigma or 0.0
    level = digest.layout.value.start + digest.plant.sensors[index].variable
    offset, half = digest.learned.mean(index), Z95 * digest.learned_sigmas.mean(index)
    columns = {
        "level": digest.series.mean(level),
        "deviation": digest.deviations.mean(index),
        "offset": offset,
        "low": offset - half,
        "high": offset + half,
    }
    if misses is not None:
        squares = Buckets(_TRIAL_POINTS, 2)
        squares.add(np.transpose(misses) ** 2)
        columns |= {"ours": np.sqrt(squares.mean(0)), "classical": np.sqrt(squares.mean(1))}
    return {name: shortened(column, detail) for name, column in columns.items()}

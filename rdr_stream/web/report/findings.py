"""The report's content, worked out from the digest of a run. NaN is encoded as null."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from rdr_stream.arrays import Bools
from rdr_stream.times import format_time
from rdr_stream.web.outline import outline
from rdr_stream.web.report.buckets import Buckets, ratio, shortened
from rdr_stream.web.report.digest import Digest
from rdr_stream.web.rows import Z95

TREND_POINTS = 120_000
"""Points in all trends together. Past that, the least suspect sensors have none."""
BALANCE_TRENDS = 50

_KPI_SHARES = 5
_OFFSET_LIKE_OUTLIERS = 4.0
"""An offset of this many sigmas ranks with a sensor whose every sample is an outlier."""


def findings(digest: Digest) -> dict[str, Any]:
    sensors = _ranked_sensors(digest)
    starts, ends = digest.scans.least(0), digest.scans.most(0)
    return {
        "plant": outline(digest.plant),
        "scans": digest.scans.rows,
        "span": digest.scans.span,
        "start": [format_time(moment) for moment in starts],
        "end": [format_time(moment) for moment in ends],
        "statuses": digest.statuses,
        "first_failure": digest.first_failure,
        "failed": _runs(digest.scans.most(1) > 0),
        "global_tests": {"passed": digest.global_tests[True], "run": digest.global_tests.total()},
        "faults": digest.faults.episodes(),
        "sensors": sensors,
        "means": digest.values.mean.tolist(),
        "kpis": [_kpi(digest, index) for index in range(len(digest.plant.kpis))],
        "periods": digest.periods,
        "totals": list(digest.totals),
        "balances": _ranked_balances(digest),
        "trends": _trends(digest, [sensor["tag"] for sensor in sensors]),
    }


def _ranked_sensors(digest: Digest) -> list[dict[str, Any]]:
    """Rank by time under a fault, then by time out, outliers and lasting offset together."""
    scans = max(digest.scans.rows, 1)
    gaps = digest.scans.count(0)[:, None] - digest.series.count(digest.layout.measured)
    offsets, in_sigmas = digest.offsets.mean, digest.offsets_in_sigmas.mean
    faults: dict[str, dict[str, float]] = defaultdict(dict)
    for (suspect, kind), count in digest.suspected.items():
        faults[suspect][kind] = count / scans
    sensors: list[dict[str, Any]] = [
        {
            "tag": sensor.tag,
            "faults": faults[sensor.tag],
            "outliers": digest.outliers.item(index),
            "missing": float(gaps[:, index].sum()) / scans,
            "gaps": _runs(gaps[:, index] > 0),
            "offset": float(offsets[index]),
            "offset_sigmas": float(in_sigmas[index]),
        }
        for index, sensor in enumerate(digest.plant.sensors)
    ]

    def suspicion(sensor: dict[str, Any]) -> tuple[float, float]:
        offset = abs(np.nan_to_num(sensor["offset_sigmas"])) / _OFFSET_LIKE_OUTLIERS
        other = sensor["missing"] + sensor["outliers"] / scans + offset
        return sum(sensor["faults"].values()), other

    return sorted(sensors, key=suspicion, reverse=True)


def _ranked_balances(digest: Digest) -> list[dict[str, Any]]:
    before, after = digest.before.moments.rms, digest.after.moments.rms
    mean = digest.before.moments.mean
    scales = digest.imbalance.scales(digest.values.rms)
    worst_first = np.argsort(-np.nan_to_num(ratio(before, scales)), kind="stable")
    balances = []
    for rank, index in enumerate(worst_first.tolist()):
        balance = {
            "name": digest.imbalance.names[index],
            "scale": float(scales[index]),
            "mean": float(mean[index]),
            "before": float(before[index]),
            "after": float(after[index]),
        }
        if rank < BALANCE_TRENDS:
            balance["trend"] = {
                "value": shortened(digest.after.buckets.mean(index), before[index]),
                "sensors": [_extremes("measured", digest.before.buckets, index, before[index])],
            }
        balances.append(balance)
    return balances


def _trends(digest: Digest, ranked_tags: list[str]) -> list[dict[str, Any]]:
    sensors_of: dict[int, list[int]] = {}
    for tag in ranked_tags:
        index = digest.layout.sensor_index[tag]
        sensors_of.setdefault(digest.plant.sensors[index].variable, []).append(index)
    for variable in range(len(digest.plant.variables)):
        sensors_of.setdefault(variable, [])
    room = TREND_POINTS // max(len(digest.scans), 1)
    return [_trend(digest, *entry) for entry in list(sensors_of.items())[:room]]


def _kpi(digest: Digest, index: int) -> dict[str, Any]:
    layout, (value, sigma) = digest.layout, digest.kpis.mean.reshape(2, -1)[:, index].tolist()
    scans = digest.series.count(layout.kpi.start + index).sum()
    shares = digest.shares[index].most_common(_KPI_SHARES)
    return {
        "name": digest.plant.kpis[index].name,
        "value": value,
        "sigma": sigma,
        "shares": {
            digest.plant.sensors[sensor].tag: float(sum_ / scans) for sensor, sum_ in shares
        },
        "trend": _line(digest.series, layout.kpi.start + index, layout.kpi_sigma.start + index)[0],
    }


def _line(series: Buckets, values: int, sigmas: int) -> tuple[dict[str, Any], float]:
    """Return a column's means and its band, and the smallest detail worth showing."""
    sigma = series.mean(sigmas)
    detail = np.fmin.reduce(sigma, initial=math.inf)
    line = {
        "value": shortened(series.mean(values), detail),
        "low": shortened(series.least(values) - Z95 * sigma, detail),
        "high": shortened(series.most(values) + Z95 * sigma, detail),
    }
    return line, detail


def _trend(digest: Digest, variable: int, sensors: list[int]) -> dict[str, Any]:
    series, layout = digest.series, digest.layout
    line, detail = _line(series, layout.value.start + variable, layout.sigma.start + variable)
    return {
        "variable": digest.plant.variables[variable].name,
        **line,
        "sensors": [
            {"tag": digest.plant.sensors[index].tag}
            | _extremes("measured", series, layout.measured.start + index, detail)
            | _extremes("outlier", series, layout.outlier.start + index, detail)
            for index in sorted(sensors)
        ],
    }


def _extremes(name: str, buckets: Buckets, column: int, detail: float) -> dict[str, Any]:
    extremes = {name: shortened(buckets.most(column), detail)}
    if buckets.span > 1:
        extremes[f"{name}_least"] = shortened(buckets.least(column), detail)
    return extremes


def _runs(marked: Bools) -> list[list[int]]:
    """Return the first and the last bucket of each unbroken run of marked ones."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return (edges.reshape(-1, 2) - [0, 1]).tolist()

"""The file's instruments and signals, with their defaults filled in and their units converted."""

import math

from rdr_stream.plant.model import STALE_INTERVALS, Sensor, Variable
from rdr_stream.plant.schema import PlantFile, SensorTable
from rdr_stream.plant.signals import Signal
from rdr_stream.plant.units import DimensionError, amount_of, conversion, factor

_STALE_AFTER = 300.0
_STALE_AFTER_BY_EXCEPTION = 3600.0
_STALE_AFTER_LAB = 3 * 86400.0


def measured_unit(table: SensorTable) -> str | None:
    """Return the unit that a sensor gives a variable without one."""
    return f"{table.unit}/h" if table.totaliser and table.unit else table.unit


def make_sensor(file: PlantFile, tag: str, number: int, variable: Variable) -> Sensor:
    """Raises ValueError with cause and remedy."""
    table = file.sensors[tag]
    try:
        scale, offset = _conversion(table, variable)
    except DimensionError as error:
        raise ValueError(f"{error}. Correct its unit or that of {variable.name}") from None
    stated = 1.0 if table.totaliser else scale
    size, relative = table.error
    floor = (table.min_sigma or 0.0) * stated
    if relative and not floor:
        # A sigma of zero would give a closed valve's reading infinite weight.
        floor = size * (1e-3 * abs((variable.guess or offset) - offset) or 1e-6 * stated)
    sigma = floor if relative else max(size * stated, floor)
    noise, noise_share = None, 0.0
    if table.noise and table.noise[1]:
        noise_share = table.noise[0]
        noise = sigma * (noise_share / size if relative else 1e-3)
    elif table.noise:
        noise = table.noise[0] * stated
    stale_after = table.stale_after or (None if table.lab else file.scan.stale_after)
    usual = _STALE_AFTER_BY_EXCEPTION if table.by_exception else _STALE_AFTER
    low, high = table.range or (-math.inf, math.inf)
    return Sensor(
        tag=tag,
        variable=number,
        sigma=sigma,
        share=size if relative else 0.0,
        scale=scale,
        offset=offset,
        stale_after=stale_after or _at_least(file, _STALE_AFTER_LAB if table.lab else usual),
        by_exception=table.by_exception,
        stale_adapts=stale_after is None,
        noise=noise,
        noise_share=noise_share,
        lag=table.lag,
        low=low,
        high=high,
        description=table.description,
        lab=table.lab,
        totaliser=table.totaliser,
        rollover=table.rollover,
        floored=not relative or bool(table.min_sigma),
    )


def make_signal(file: PlantFile, name: str) -> Signal:
    table = file.signals[name]
    stale_after = table.stale_after or file.scan.stale_after
    patience = stale_after or _at_least(file, _STALE_AFTER_BY_EXCEPTION)
    return Signal(name, table.tag or name, patience, stale_after is None, table.description)


def _at_least(file: PlantFile, seconds: float) -> float:
    return max(seconds, STALE_INTERVALS * (file.scan.period or 0.0))


def _conversion(table: SensorTable, variable: Variable) -> tuple[float, float]:
    if not table.totaliser:
        return conversion(table.unit, variable.unit) if table.unit and variable.unit else (1.0, 0.0)
    if not variable.unit:
        raise ValueError('a totaliser needs a unit. Give that of its counts, such as unit = "m3"')
    if not (rate := amount_of(variable.unit)):
        raise ValueError(
            f"a totaliser measures a rate, but {variable.name} is in {variable.unit}. Give it a"
            ' unit such as "m3/h" under [variables]'
        )
    amount, seconds = rate
    return factor(table.unit or amount, amount) * seconds, 0.0

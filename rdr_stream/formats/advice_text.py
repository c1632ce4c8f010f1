"""What `rdr-stream check` says of each KPI."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from rdr_stream.engine.advice import Advice
from rdr_stream.formats.files.tally import listed, printable
from rdr_stream.formats.survey_text import figure
from rdr_stream.plant.model import Plant

_SHARES_SHOWN = 4


def advice_lines(plant: Plant, advice: Sequence[Advice]) -> Iterator[str]:
    yield ""
    yield "KPIs at the guesses, ± at 95% from one reading of each sensor:"
    for kpi, found in zip(plant.kpis, advice, strict=True):
        yield from map(printable, _lines(plant, kpi.name, f" {kpi.unit or ''}".rstrip(), found))


def _lines(plant: Plant, name: str, unit: str, found: Advice) -> Iterator[str]:
    if found.missing:
        names = [plant.variables[v].name for v in found.missing]
        yield f"  {name} has no value: nothing fixes {listed(names)}. Add a meter on {names[0]}."
        return
    if math.isnan(found.value):
        yield f"  {name} has no value at the guesses. Give typical values under [variables]."
        return
    share = f" ({figure(196 * found.sigma / abs(found.value), 2)}%)" if found.value else ""
    yield f"  {name} = {figure(found.value, 4)} ± {figure(1.96 * found.sigma)}{unit}{share}"
    largest = [i for i in np.argsort(-found.shares)[:_SHARES_SHOWN] if found.shares[i] >= 0.005]
    if largest:
        shares = ", ".join(f"{plant.sensors[i].tag} {found.shares[i]:.0%}" for i in largest)
        yield f"    Shares of its variance: {shares}."
    if best := found.best:
        variable = plant.variables[best.variable]
        if best.sensor is None:
            size = f"{figure(1.96 * best.meter_sigma, 2)} {variable.unit or ''}".rstrip()
            step = f"add a meter on {variable.name} (± {size})"
        else:
            step = f"halve the error of {plant.sensors[best.sensor].tag}"
        yield f"    Best single step: {step}, for ± {figure(1.96 * best.kpi_sigma)}{unit}."

"""Drafting a plant file from readings, so that only the balances are left to write."""

import json
import math
import re
import statistics
from collections.abc import Sequence

import numpy as np

from rdr_stream.formats.files.reader import DataFile
from rdr_stream.formats.files.survey import Series, noise_sigma, survey
from rdr_stream.formats.files.tally import counted, listed
from rdr_stream.formats.files.values.stated_units import is_unit
from rdr_stream.plant.units import conversion

SHARE = 0.02
"""The whole error of an ordinary flow meter as it is installed, as a share of its reading."""
FLOOR = 0.005
"""Its error near zero, as a share of its span, for which the highest readings stand in."""
KELVINS = 1.0
"""The whole error of an ordinary thermometer, whose zero is arbitrary."""

_FEW = 20
_ROUND_SECONDS = (0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 86_400)


def draft_plant(name: str, data: DataFile) -> str:
    series, instants = survey(data)
    if not series:
        raise data.tally.error("no tag has a good reading, so there is nothing to draft from.")
    # A tag that has only words such as ON, or only 0 and 1, is no meter.
    switches = {tag for tag, one in series.items() if _is_switch(one) and tag not in data.units}
    signals = sorted(switches | (data.signals - set(series)), key=_natural_order)
    if switches != set(series):
        series = {tag: one for tag, one in series.items() if tag not in switches}
    else:
        signals = [tag for tag in signals if tag not in switches]
    units = {tag: unit for tag, unit in data.units.items() if is_unit(unit)}
    if unknown := [f"{tag} in {unit}" for tag, unit in data.units.items() if tag not in units]:
        data.tally.note(f"units not known, so left out: {listed(unknown)}")
    name = re.sub(r"\W+", "-", name).strip("-")[:60]
    tags = sorted(series, key=_natural_order)
    examples = [*map(toml_string, tags[:3]), '"unmeasured"']
    lines = [
        "# A draft by rdr-stream init. Add the balances at the end, then run rdr-stream check.",
        f"name = {toml_string(name or 'plant')}",
        *_scan_lines(series, instants),
        "",
        "# REPLACE THESE SIGMAS FROM THE DATA SHEETS. A sigma is a meter's whole error. Most of",
        "# that is a standing offset, which no log shows, so these are only typical of meters.",
        '# For a data sheet\'s "+/-1.5%", write accuracy = "1.5%" in place of sigma.',
        "[sensors]",
        *(_sensor_line(tag, series[tag], units.get(tag)) for tag in tags),
        *_signal_lines(signals),
        "",
        "# Declare whatever stands in a balance and has no sensor.",
        "# [variables]",
        "# unmeasured = { min = 0 }",
        "",
        "# At each node, what flows in sums to what flows out. Write a line for each.",
        "# [nodes]",
        f"# junction = {{ in = [{examples[0]}], out = [{', '.join(examples[1:3])}] }}",
    ]
    return "\n".join(lines) + "\n"


def _is_switch(series: Series) -> bool:
    return series.readings >= _FEW and {series.last, *series.sizes.tolist()} == {0, 1}


def _scan_lines(series: dict[str, Series], instants: int) -> list[str]:
    gaps = sorted((one.gaps for one in series.values() if one.readings > 1), key=np.median)
    if not gaps:
        return []
    period = f'period = "{_period(gaps[(len(gaps) - 1) // 2].tolist()):.10g}s"'
    if instants > 1.5 * max(one.readings for one in series.values()):
        return [
            "",
            "[scan]",
            f"{period}  # the tags have timestamps of their own; this groups them",
        ]
    return [
        "",
        "# The tags share their timestamps, so each is a scan. If on your bus they do not:",
        "# [scan]",
        f"# {period}",
    ]


def _period(gaps: Sequence[float]) -> float:
    """Return a tag's interval if it keeps to one exactly, and otherwise the nearest round time."""
    usual = max(round(statistics.median(gaps), 3), 0.001)
    if 2 * sum(round(gap, 3) == usual for gap in gaps) > len(gaps):
        return usual
    nearest = min(_ROUND_SECONDS, key=lambda seconds: abs(math.log(seconds / usual)))
    spread = statistics.median(abs(gap - usual) for gap in gaps)
    return nearest if abs(nearest - usual) <= 2 * spread else float(f"{usual:.2g}")


def _sensor_line(tag: str, series: Series, unit: str | None) -> str:
    # The whole error is no less than the part of it that shows.
    noise = noise_sigma(series.steps) if series.readings >= _FEW else 0.0
    high = float(np.quantile(np.append(series.sizes, abs(series.last)), 0.95, method="higher"))
    remark = f"{counted(series.readings, 'reading')}, the last {series.last:.4g}"
    remark += "" if high or noise or _degrees_a_kelvin(unit) else ". A GUESS: they show no size"
    return f"{toml_string(tag)} = {{ {typical_keys(high, noise, unit)} }}  # {remark}"


def typical_keys(span: float, noise: float, unit: str | None) -> str:
    """Return the sigma and unit of an ordinary meter, as the plant file spells them."""
    if degrees := _degrees_a_kelvin(unit):
        keys = f"sigma = {max(KELVINS * degrees, noise):.2g}"
    else:
        floor = max(FLOOR * span, noise)
        keys = f'sigma = "{SHARE:.0%}", min_sigma = {float(f"{floor or 1:.2g}"):g}'
    return keys + (f", unit = {toml_string(unit)}" if unit else "")


def _signal_lines(tags: list[str]) -> list[str]:
    names: dict[str, str] = {}
    for tag in tags:
        name = re.sub(r"\W+", "_", tag.lower(), flags=re.ASCII).strip("_")[:50]
        usable = name.isidentifier() and name not in (*names, "not", "and", "or")
        names[name if usable else f"signal_{len(names) + 1}"] = tag
    lines = [f"{name} = {{ tag = {toml_string(tag)} }}" for name, tag in names.items()]
    hint = '# These are on or off. Use them on a variable, as in zero_when = "not {}".'
    return ["", hint.format(next(iter(names))), "[signals]", *lines] if names else []


def _degrees_a_kelvin(unit: str | None) -> float | None:
    try:
        return conversion("K", unit)[0] if unit else None
    except ValueError:
        return None


def _natural_order(tag: str) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", tag)]


def toml_string(text: str) -> str:
    """Quote for TOML, with whatever cannot be seen escaped."""
    escaped = json.dumps(text, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped)

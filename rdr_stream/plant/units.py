"""Conversions between units as plants spell them. Pint loads only for the less common ones."""

import re
from functools import cache, lru_cache
from typing import Any

from rdr_stream.plant.everyday_units import SIZES

_DEFINITIONS = (
    # Reference conditions differ between sites, so these convert to nothing but themselves.
    "normal_cubic_meter = [normal_volume] = Ncum",
    "standard_cubic_meter = [standard_volume] = Scum",
    "standard_cubic_foot = [standard_volume_us] = scf",
    "bar_gauge = bar; offset: 1.01325 = barg",
    "millibar_gauge = millibar; offset: 1013.25 = mbarg",
    "kilopascal_gauge = kilopascal; offset: 101.325 = kPag",
    "megapascal_gauge = megapascal; offset: 0.101325 = MPag",
    "psi_gauge = psi; offset: 14.695948775513449 = psig",
)

# Historians write units in capitals. These words have one meaning in a plant, whatever their case.
_WORDS = (
    "kg lb lbs klb tonne l kl gal ft in sec min hr day Pa kPa kPag MPa MPag bar barg bara mbar "
    "mbarg psi psig psia scf kscf"
)
_CAPITALISED = {word.upper(): word for word in _WORDS.split()}
_PER = {"m": "min", "h": "h", "d": "d"}

# Pint knows several of these as something else: C as the coulomb, MT as the megatesla, bbl as a
# barrel of 31.5 gallons.
_REWRITES = (
    (r"^(?:°|º|(?i:deg)\.?)? ?([CF])$", r"deg\1"),
    (r"\b[A-Z](?:[A-Z]*|[a-z]+)\b", lambda found: _CAPITALISED.get(found[0].upper(), found[0])),
    (r"^1,?000 ?(?=lb|gal|bbl|scf)", "k"),
    (r"(bar|Pa|psi) ?\(?g\)?$", r"\1g"),
    (r"(bar|Pa|psi) ?\(?a\)?$", r"\1"),
    (r"^[-1]$", "kg/kg"),
    (r"(?<=J)/ ?kg[ /.·*-]?(?:K|°?C|degC)$", "/(kg K)"),
    (r"^(?:wt|mol|vol)?[ .-]?%$", "percent"),
    (r"([NS])[mM](?:3|³|\^3|\*\*3)", r"\1cum"),
    (r"\b(?:T|[Tt]e|MT|mt)\b", "t"),
    (r"\bM3\b", "m3"),
    (r"\bK(?=W|J|Pa)", "k"),
    (r"\bkt\b", "kilotonne"),
    (r"/ ?[SHD]\b", lambda found: found[0].lower()),
    (r"(?i)\b(k?)pph\b", lambda found: f"{found[1].lower()}lb/h"),
    (r"(?i)\b(MM|k)?scf([mhd])\b", lambda f: f"{f[1] or ''}scf/{_PER[f[2].lower()]}"),
    (r"(?i)\ba?cfm\b", "ft3/min"),
    (r"(?i)\btp([hd])\b", lambda found: f"t/{found[1].lower()}"),
    (r"(?i)\bgpm\b", "gallon/min"),
    (r"(?i)\blpm\b", "l/min"),
    (r"(?i)\bbpd\b", "bbl/d"),
    (r"(?i)\b(k?)(?:bbls?|barrels?)\b", r"\1oil_barrel"),
    (r"(?i)\bMMscf\b", "Mscf"),
    (r"(?i)\bMMBtu\b", "MBtu"),
    (r"(?<=[A-Za-z])(-?[1-4])\b", r"**\1"),
)

# Pint works out any arithmetic in a unit, and a tower of powers would never end.
_HARMLESS = re.compile(r"(?:[^\W\d]|[ /()·°%.]|H2O|(?:\*\*|\^)-?\d(?![\d^)]|\*\*)|\*(?!\*)|^1/)+")
# M is a thousand in oil and gas. And by km3 a plant means 1000 m3, where Pint would cube the k.
_AMBIGUOUS = re.compile(
    r"\b(?:(?i:tons?|M(?:scf[mhd]?|Btu|lb|bbl|bpd|gal))\b|(?:[nkM]|MM)m(?:3|³|\^3|\*\*3))"
)
_BASIS = re.compile(r"(wt|mol|vol)[ .-]?%")


_SECONDS = {"s": 1.0, "m": 60.0, "h": 3600.0, "d": 86400.0}
_RATES = (
    (r"(?i)(.+?) ?/ ?(s|sec|min|h|hr|hour|d|day)", r"\1", r"\2"),
    (r"(.*W)", r"\1h", "h"),
    (r"(?i)(k?)pph", r"\1lb", "h"),
    (r"(?i)((?:M|MM|k)?scf)([mhd])", r"\1", r"\2"),
    (r"(?i)a?cfm", "ft3", "m"),
    (r"(?i)tp([hd])", "t", r"\1"),
    (r"(?i)gp([mhd])", "gal", r"\1"),
    (r"(?i)lp([smh])", "l", r"\1"),
    (r"(?i)bp([hd])", "bbl", r"\1"),
)


class DimensionError(ValueError):
    """Two known units measure different things."""


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    for definition in _DEFINITIONS:
        registry.define(definition)
    return registry


def _parse(spelling: str) -> Any:
    if found := _AMBIGUOUS.search(spelling):
        raise ValueError(
            f'"{found[0]}" means different amounts in different places. Write t, short_ton,'
            " kscf, MMscf, kBtu, MMBtu, klb, bbl, m3, Nm3 or ML"
        )
    text = spelling.strip()
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    unknown = ValueError(
        f"unknown unit {spelling!r}. Write it like kg/h, t/h, m3/h, Nm3/h, degC, barg, kW or %"
    )
    if not _HARMLESS.fullmatch(re.sub(r"(?<=\d)\)(?!\s*(\*\*|\^))", " )", text)):
        raise unknown
    registry = _registry()
    try:
        return registry.parse_units(text)
    except Exception:  # Pint lets through whatever its tokenizer and evaluator raise.
        raise unknown from None


@lru_cache(maxsize=1024)
def conversion(source: str, target: str) -> tuple[float, float]:
    """Return the scale and offset that take a value from one unit to the other.

    Raises ValueError with cause and remedy.
    """
    if source == target:
        return 1.0, 0.0
    different = DimensionError(f'"{source}" and "{target}" measure different things')
    if source in SIZES and target in SIZES:
        if SIZES[source][0] != SIZES[target][0]:
            raise different
        return float(f"{float(SIZES[source][1] / SIZES[target][1]):.15g}"), 0.0
    given, wanted = _parse(source), _parse(target)
    if len(set(_BASIS.findall(f"{source} {target}"))) > 1:
        raise different
    quantity = _registry().Quantity
    try:
        offset = float(quantity(0.0, given).to(wanted).magnitude)
        # A long step keeps the digits that subtracting the offset would cancel.
        step = 2.0**30
        scale = (float(quantity(step, given).to(wanted).magnitude) - offset) / step
    except TypeError:
        raise different from None
    return float(f"{scale:.15g}"), float(f"{offset:.15g}")


def amount_of(unit: str | None) -> tuple[str, float] | None:
    """Split a rate's unit into an amount and seconds, as t/h into t and 3600, if it is a rate."""
    for pattern, amount, time in _RATES:
        if found := re.fullmatch(pattern, (unit or "").strip()):
            return found.expand(amount), _SECONDS[found.expand(time)[0].lower()]
    return None


def factor(source: str, target: str) -> float:
    """Return the scale between two units of amounts that can be added."""
    scale, offset = conversion(source, target)
    if offset:
        raise DimensionError(f'"{source}" and "{target}" have different zeros')
    return scale


def rate_of(unit: str) -> str:
    """Spell the unit of a derivative."""
    return f"{unit}/s"

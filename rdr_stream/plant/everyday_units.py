"""The commonest units, which need no Pint. Loading that takes longer than a short run."""

from fractions import Fraction

_MASSES = {"g": Fraction(1, 1000), "kg": Fraction(1), "t": Fraction(1000)}
_VOLUMES = {"l": Fraction(1, 1000), "L": Fraction(1, 1000), "m3": Fraction(1)}
_TIMES = {"s": 1, "min": 60, "h": 3600, "d": 86_400}
_PREFIXES = {"": Fraction(1), "k": Fraction(10**3), "M": Fraction(10**6)}


def _rates(amounts: dict[str, Fraction]) -> dict[str, Fraction]:
    return {f"{a}/{t}": size / span for a, size in amounts.items() for t, span in _TIMES.items()}


def _prefixed(unit: str) -> dict[str, Fraction]:
    return {prefix + unit: size for prefix, size in _PREFIXES.items()}


_KINDS = (
    _MASSES,
    _VOLUMES,
    _rates(_MASSES),
    _rates(_VOLUMES),
    _prefixed("W"),
    _prefixed("Pa") | {"bar": Fraction(10**5), "mbar": Fraction(100)},
    {"dimensionless": Fraction(1)},
)

SIZES = {unit: (kind, size) for kind, units in enumerate(_KINDS) for unit, size in units.items()}
"""For each spelling, a number for what it measures, and its size in SI units."""

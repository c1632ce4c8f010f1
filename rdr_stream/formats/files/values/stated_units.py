"""The units that a file states, held against the plant's."""

import math
import re
from contextlib import suppress

from rdr_stream.formats.files.tally import Tally, listed, quoted
from rdr_stream.plant.model import Plant
from rdr_stream.plant.units import DimensionError, amount_of, conversion

Conversion = tuple[float, float]
"""A scale and an offset."""

_LONGEST = 60
_NO_UNIT = ("", "-", "PV")
"""In a header PV is the process value, and no petavolt."""


def is_unit(text: str) -> bool:
    try:
        conversion(text[:_LONGEST], "dimensionless")
    except ValueError as error:
        return isinstance(error, DimensionError)
    return bool(text)


def is_surely_unit(text: str) -> bool:
    """Where a label may stand as well. Pint also takes PM1, A/B and "in" for units."""
    return bool(re.fullmatch(r"(?![A-Z]/[^H]$)(\D.*/.+|°.+|%)", text)) and is_unit(text)


class StatedUnits:
    """Values in another unit than their sensor's are converted; a contradiction is refused."""

    def __init__(self, plant: Plant | None, tally: Tally) -> None:
        self.by_tag: dict[str, str] = {}
        self._plant = plant
        self._sensors = {sensor.tag: sensor for sensor in plant.sensors} if plant else {}
        self._signals = {signal.tag for signal in plant.signals} if plant else set()
        self._tally = tally
        self._known: dict[tuple[str, str], Conversion | None] = {}
        self._converted: list[str] = []
        self._unchecked: list[str] = []

    def conversion(self, tag: str, unit: str, row: int) -> Conversion | None:
        """Return what takes a value in this unit to the sensor's; None if it stays as it is."""
        if unit in _NO_UNIT or tag in self._signals:
            return None
        key = (tag, unit[:_LONGEST])
        if key not in self._known:
            self._known[key] = self._find(*key, row)
        return self._known[key]

    def _find(self, tag: str, unit: str, row: int) -> Conversion | None:
        first = self.by_tag.setdefault(tag, unit)
        sensor = self._sensors.get(tag)
        declared = self._plant.variables[sensor.variable].unit if self._plant and sensor else None
        seconds = 1.0
        if sensor and sensor.totaliser and (rate := amount_of(declared or "")):
            declared, seconds = rate
        try:
            scale, offset = conversion(unit, declared or first)
        except DimensionError as error:
            raise self._tally.error(
                f"{quoted(tag)} is given in {quoted(unit)} here but in {quoted(declared or first)} "
                f"{'in the plant file' if declared else 'above'}, and these measure different "
                "things. Correct one of them.",
                row,
            ) from error
        except ValueError:
            self._unchecked.append(f"{tag} in {unit}")
            return None
        if sensor:
            scale, offset = scale * seconds / sensor.scale, (offset - sensor.offset) / sensor.scale
        if math.isclose(scale, 1, rel_tol=1e-14) and not offset:
            return None
        self._converted.append(f"{tag} from {unit}")
        return scale, offset

    def finish(self) -> None:
        if self._plant:
            self._check_sums(self._plant)
        if self._converted:
            self._tally.note(f"converted to their sensors' units: {listed(self._converted)}")
        if self._unchecked:
            self._tally.note(f"units not known, so not checked: {listed(self._unchecked)}")

    def _check_sums(self, plant: Plant) -> None:
        """A plant file without units adds and compares readings as they stand."""
        stated: dict[int, list[tuple[str, str, bool]]] = {}
        for sensor in plant.sensors:
            declared = plant.variables[sensor.variable].unit
            if unit := declared or self.by_tag.get(sensor.tag):
                stated.setdefault(sensor.variable, []).append((sensor.tag, unit, bool(declared)))
        sums = [(f"node {quoted(n.name)}", n.inflows + n.outflows) for n in plant.nodes]
        sums += [(f"variable {quoted(plant.variables[n].name)}", (n,)) for n in stated]
        for where, variables in sums:
            members = [member for variable in variables for member in stated.get(variable, [])]
            members.sort(key=lambda member: not member[2])
            for tag, unit, converted in members[1:]:
                if not converted and _differ(unit, members[0][1]):
                    raise self._tally.error(
                        f"{quoted(tag)} is in {quoted(unit)} and {quoted(members[0][0])} in "
                        f"{quoted(members[0][1])}, but {where} takes them as they stand. Give "
                        'each sensor its unit in the plant file, as in unit = "kg/h".'
                    )


def _differ(first: str, second: str) -> bool:
    with suppress(ValueError):
        try:
            return conversion(first, second) != (1, 0)
        except DimensionError:
            return True
    return False

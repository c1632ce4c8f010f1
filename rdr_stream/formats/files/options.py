"""What a user can say about a file where the file itself leaves a doubt."""

from dataclasses import dataclass
from enum import StrEnum


class TimeFormat(StrEnum):
    DAY_FIRST = "day-first"
    MONTH_FIRST = "month-first"
    YEAR_FIRST = "year-first"
    SERIAL = "serial"
    UNIX = "unix"


class DecimalMark(StrEnum):
    POINT = "point"
    COMMA = "comma"


class QualityCodes(StrEnum):
    OPC_UA = "opc-ua"
    OPC_DA = "opc-da"
    BOOLEAN = "boolean"
    IGNORE = "ignore"


@dataclass(frozen=True, slots=True)
class FileOptions:
    """Each field is the command-line option of that name. None means: find out from the file."""

    timezone: str | None = None
    time_format: TimeFormat | None = None
    decimal: DecimalMark | None = None
    quality: QualityCodes | None = None
    encoding: str | None = None
    sheet: str | None = None
    format: str | None = None

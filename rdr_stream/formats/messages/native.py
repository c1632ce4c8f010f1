"""Our own JSON: one reading, or an array of them."""

from typing import Any
from zoneinfo import ZoneInfo

import msgspec

from rdr_stream.engine.reading import Quality, Reading
from rdr_stream.formats.messages.base import (
    MAX_ENTRIES,
    MAX_MESSAGE_BYTES,
    MAX_TAG_LENGTH,
    Decoder,
    read_each,
)
from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.formats.messages.values import load_json, read_tag, read_value
from rdr_stream.formats.quality import parse_quality
from rdr_stream.times import parse_time


class _Regular(msgspec.Struct, gc=False, forbid_unknown_fields=True):
    """A reading spelled exactly as documented, which msgspec checks while it parses."""

    tag: str
    time: str | int | float
    value: float
    quality: Quality = "good"
    plant: str | None = None


_parse_regular = msgspec.json.Decoder(_Regular | list[_Regular]).decode


class NativeDecoder(Decoder):
    def __init__(self, settings: FormatSettings) -> None:
        self._zone = ZoneInfo(settings.time_zone)
        self._convention = settings.convention
        # The readings of a scan share their timestamp, so most need no parsing.
        self._last_stamp: object = None
        self._last_time = 0.0

    def decode(
        self, payload: bytes, topic: str, key: bytes | None, received: float
    ) -> list[Reading]:
        if len(payload) <= MAX_MESSAGE_BYTES:
            try:
                regular = _parse_regular(payload)
                if isinstance(regular, _Regular):
                    return [self._from_regular(regular)]
                if len(regular) <= MAX_ENTRIES:
                    return [self._from_regular(entry) for entry in regular]
            except ValueError:
                pass  # The general path below either reads it or says what is wrong.
        message = load_json(payload)
        return read_each(message if isinstance(message, list) else [message], self._from_any)

    def _from_regular(self, entry: _Regular) -> Reading:
        if entry.time != self._last_stamp:
            self._last_time = parse_time(entry.time, self._zone)
            self._last_stamp = entry.time
        if not 0 < len(entry.tag) <= MAX_TAG_LENGTH:
            raise ValueError
        return Reading(entry.tag, self._last_time, entry.value, entry.quality, entry.plant)

    def _from_any(self, entry: Any) -> Reading:
        if not isinstance(entry, dict):
            raise ValueError(f"{entry!r:.60} is not an object with tag, time and value")
        # Were "Quality" taken for an unknown field, a bad reading would pass as good.
        fields = {name.strip().lower(): value for name, value in entry.items()}
        quality = parse_quality(fields.get("quality"), self._convention)
        for name in ("tag", "time", "value") if quality == "good" else ("tag", "time"):
            if name not in fields:
                raise ValueError(f'the reading has no "{name}"; is the source\'s format set?')
        plant = fields.get("plant")
        if plant is not None and not isinstance(plant, str):
            raise ValueError(f"plant {plant!r:.60} is not a name")
        tag, time = read_tag(fields["tag"]), parse_time(fields["time"], self._zone)
        return Reading(tag, time, *read_value(fields.get("value"), quality), plant)

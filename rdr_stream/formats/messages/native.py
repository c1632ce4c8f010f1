"""Our own layout, in JSON or Avro: one reading, or an array of them."""

from typing import Annotated, Any

import msgspec

from rdr_stream.engine.reading import Quality, Reading
from rdr_stream.formats.messages.base import (
    MAX_ENTRIES,
    MAX_MESSAGE_BYTES,
    MAX_TAG_LENGTH,
    read_each,
)
from rdr_stream.formats.messages.documents import DocumentDecoder
from rdr_stream.formats.messages.values import read_tag
from rdr_stream.formats.quality import parse_quality


class _Regular(msgspec.Struct, gc=False, forbid_unknown_fields=True):
    """A reading spelled exactly as documented, which msgspec checks while it parses."""

    tag: Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_TAG_LENGTH)]
    time: str | int | float
    value: float
    quality: Quality = "good"
    plant: str | None = None


_parse_regular = msgspec.json.Decoder(_Regular | list[_Regular]).decode


class NativeDecoder(DocumentDecoder):
    def decode(
        self, payload: bytes, topic: str, key: bytes | None, received: float
    ) -> list[Reading]:
        if len(payload) <= MAX_MESSAGE_BYTES:
            try:
                regular = _parse_regular(payload)
                if isinstance(regular, _Regular):
                    return self._from_regular([regular], received)
                if len(regular) <= MAX_ENTRIES:
                    return self._from_regular(regular, received)
            except ValueError:
                pass  # The general path below either reads it or says what is wrong.
        message = self._wrapping.document(payload)
        entries = message if isinstance(message, list) else [message]
        return read_each(entries, lambda entry: self._from_any(entry, received))

    def _from_regular(self, entries: list[_Regular], received: float) -> list[Reading]:
        clock, readings = self._clock, []
        for entry in entries:
            tag, stamp = entry.tag, entry.time
            time = clock.time if stamp == clock.stamp else clock.read(stamp, tag, received)
            readings.append(Reading(tag, time, entry.value, entry.quality, entry.plant))
        return readings

    def _from_any(self, entry: Any, received: float) -> Reading:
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
        tag = read_tag(fields["tag"])
        time = self._clock.read(fields["time"], tag, received)
        return self._reading(tag, time, fields.get("value"), quality, plant=plant)

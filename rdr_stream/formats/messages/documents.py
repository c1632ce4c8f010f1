"""What the decoders of JSON, Avro and text share: wrappers, stamps and values."""

from typing import Any

from rdr_stream.engine.reading import Quality, Reading
from rdr_stream.formats.messages.base import Context, Decoder
from rdr_stream.formats.messages.paths import Path
from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.formats.messages.stamps import SourceClock
from rdr_stream.formats.messages.values import read_value
from rdr_stream.formats.messages.wrapping import Wrapping


def wrapping_of(settings: FormatSettings, context: Context) -> Wrapping:
    # Paths that lead into a Connect envelope are taken as they are written.
    is_mapped_inside = settings.value and Path.parse(settings.value).steps[0] == "payload"
    return Wrapping(
        settings.schema_file,
        context.find_schema,
        is_framed=settings.framing == "confluent",
        opens_envelopes=not is_mapped_inside,
    )


class DocumentDecoder(Decoder):
    def __init__(self, settings: FormatSettings, context: Context) -> None:
        self._wrapping = wrapping_of(settings, context)
        self._clock = SourceClock(settings)
        self._convention = settings.convention
        self._sensors = context.sensors

    def _reading(
        self,
        tag: str,
        time: float,
        raw: object,
        quality: Quality,
        mixed: bool = False,
        plant: str | None = None,
    ) -> Reading:
        if type(raw) is not float:
            raw, quality = read_value(raw, quality, mixed=mixed, is_sensor=tag in self._sensors)
        return Reading(tag, time, raw, quality, plant)

    def state(self) -> Any:
        state = [self._clock.state(), self._wrapping.state()]
        return state if any(state) else None

    def restore(self, state: Any) -> None:
        # What is stored may be from when the source had another format.
        clock, wrapping = state if isinstance(state, list) else (None, None)
        self._clock.restore(clock)
        self._wrapping.restore(wrapping)

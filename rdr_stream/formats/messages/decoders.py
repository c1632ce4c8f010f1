"""The decoder for each format."""

from rdr_stream.engine.reading import Reading
from rdr_stream.formats.messages.base import DecodeError, Decoder, check_size, read_each
from rdr_stream.formats.messages.mapped import MappedDecoder
from rdr_stream.formats.messages.native import NativeDecoder
from rdr_stream.formats.messages.opcua import OpcUaDecoder
from rdr_stream.formats.messages.paths import TagTemplate
from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.formats.messages.values import load_text, read_value

__all__ = ["DecodeError", "Decoder", "make_decoder"]


def make_decoder(settings: FormatSettings) -> Decoder:
    match settings.format:
        case "rdr":
            return NativeDecoder(settings)
        case "opcua":
            return OpcUaDecoder(settings)
        case "number":
            return NumberDecoder(settings)
        case "sparkplug":
            # Only those who use it pay for loading protobuf.
            from rdr_stream.formats.messages.sparkplug import SparkplugDecoder

            return SparkplugDecoder(settings)
        case "json" | "kepware" | "telegraf" | "umh":
            return MappedDecoder(settings)


class NumberDecoder(Decoder):
    """A bare number, dated by its arrival."""

    def __init__(self, settings: FormatSettings) -> None:
        self._tag = TagTemplate(settings.path("tag") or "")

    def decode(
        self, payload: bytes, topic: str, key: bytes | None, received: float
    ) -> list[Reading]:
        def read(text: str) -> Reading:
            raw = {"null": None, "true": True, "false": False}.get(text.lower(), text)
            return Reading(self._tag.render(topic, key), received, *read_value(raw, "good"))

        check_size(payload)
        return read_each([load_text(payload).strip('"')], read)

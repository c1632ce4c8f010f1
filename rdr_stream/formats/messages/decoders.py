"""The decoder for each format."""

from rdr_stream.engine.reading import Reading
from rdr_stream.formats.messages.base import Context, DecodeError, Decoder, read_each
from rdr_stream.formats.messages.documents import DocumentDecoder
from rdr_stream.formats.messages.influx import InfluxDecoder
from rdr_stream.formats.messages.mapped import MappedDecoder
from rdr_stream.formats.messages.native import NativeDecoder
from rdr_stream.formats.messages.opcua import OpcUaDecoder
from rdr_stream.formats.messages.paths import TagTemplate
from rdr_stream.formats.messages.settings import FormatSettings
from rdr_stream.formats.messages.values import load_text

__all__ = ["Context", "DecodeError", "Decoder", "make_decoder"]


def make_decoder(settings: FormatSettings, context: Context | None = None) -> Decoder:
    context = context or Context()
    match settings.format:
        case "rdr":
            return NativeDecoder(settings, context)
        case "avro" if not settings.is_mapped:
            return NativeDecoder(settings, context)
        case "opcua":
            return OpcUaDecoder(settings, context)
        case "number":
            return NumberDecoder(settings, context)
        case "influx":
            return InfluxDecoder(settings, context)
        case "sparkplug":
            # Only those who use it pay for loading protobuf.
            from rdr_stream.formats.messages.sparkplug.decoder import SparkplugDecoder

            return SparkplugDecoder(settings, context)
        case _:
            return MappedDecoder(settings, context)


class NumberDecoder(DocumentDecoder):
    """A bare number, dated by its arrival."""

    def __init__(self, settings: FormatSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._tag = TagTemplate(settings.path("tag") or "")

    def decode(
        self, payload: bytes, topic: str, key: bytes | None, received: float
    ) -> list[Reading]:
        def read(text: str) -> Reading:
            raw = {"null": None, "true": True, "false": False}.get(text.lower(), text)
            return self._reading(self._tag.render(topic, key), received, raw, "good")

        return read_each([load_text(self._wrapping.content(payload)).strip('"')], read)

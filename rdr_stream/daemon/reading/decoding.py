"""From the settings to a source's decoder."""

from collections.abc import Container

from rdr_stream.daemon.settings import LoopSettings
from rdr_stream.formats.messages.decoders import Context, Decoder, make_decoder
from rdr_stream.transports.schema_registry import SchemaRegistry


def source_decoder(settings: LoopSettings, source: int, sensors: Container[str]) -> Decoder:
    """`sensors` holds the tags that are no signals.

    The decoder raises BusError while the schema registry is away.
    """
    find = SchemaRegistry(settings.schema_registry).find if settings.schema_registry else None
    return make_decoder(settings.sources[source], Context(sensors, find))

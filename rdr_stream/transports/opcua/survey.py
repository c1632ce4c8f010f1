"""What a server says of the variables in a folder, from which a plant file is drafted."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import dataclass

from asyncua import Client, ua

from rdr_stream.transports.opcua.browse import find_folder, read, variables
from rdr_stream.transports.opcua.connection import Problem, connected
from rdr_stream.transports.opcua.settings import OpcUaSettings
from rdr_stream.transports.opcua.values import content

_PROPERTIES = ("EngineeringUnits", "EURange", "InstrumentRange")
_LONGEST_WATCH = 5.0
_NUMBERS = {
    ua.NodeId(ua.Int32(number))
    for number in (
        *range(ua.ObjectIds.SByte, ua.ObjectIds.Double + 1),
        *(ua.ObjectIds.Number, ua.ObjectIds.Integer, ua.ObjectIds.UInteger),
    )
}


@dataclass(frozen=True, slots=True)
class Described:
    tag: str
    is_switch: bool
    value: float | None
    """None unless it is good."""
    is_still: bool
    """Whether the server had nothing new to tell of it for a few intervals."""
    description: str | None
    unit: str | None
    span: tuple[float, float] | None
    """Where it usually reads."""
    limits: tuple[float, float] | None
    """What the instrument can read."""


def survey(settings: OpcUaSettings, url: str, folder: str) -> list[Described]:
    """Describe each variable that holds one number or one boolean. Raises BusError."""

    async def visit() -> list[Described]:
        async with connected(settings, url) as client:
            return await _describe(client, folder, min(2 * settings.interval, _LONGEST_WATCH))

    return asyncio.run(visit())


async def _describe(client: Client, folder: str, watch: float) -> list[Described]:
    found = [each async for each in variables(client, await find_folder(client, folder))]
    tags = {each.path: each.node for each in found if not each.is_property}
    wanted = {e.path: e.node for e in found if e.is_property and e.path.endswith(_PROPERTIES)}
    properties = dict(zip(wanted, _plain(await read(client, [*wanted.values()])), strict=True))
    nodes = list(tags.values())
    before = await read(client, nodes)
    types = _plain(await read(client, nodes, ua.AttributeIds.DataType))
    remarks = _plain(await read(client, nodes, ua.AttributeIds.Description))
    await asyncio.sleep(watch)
    after = await read(client, nodes)
    described = []
    for tag, first, last, kind, remark in zip(tags, before, after, types, remarks, strict=True):
        (raw,), (value, quality) = _plain([last]), content(last, is_sensor=False)
        is_switch = isinstance(raw, bool) or kind == ua.NodeId(ua.Int32(ua.ObjectIds.Boolean))
        if not isinstance(raw, int | float) and not (
            raw is None and (is_switch or kind in _NUMBERS)
        ):
            continue
        unit, span, limits = (properties.get(f"{tag}.{name}") for name in _PROPERTIES)
        described.append(
            Described(
                tag,
                is_switch,
                value if quality == "good" and math.isfinite(value) else None,
                (first.Value, first.SourceTimestamp) == (last.Value, last.SourceTimestamp),
                _text(remark),
                _text(unit.DisplayName) if isinstance(unit, ua.EUInformation) else None,
                _range(span),
                _range(limits),
            )
        )
    if not described:
        raise Problem(f'it has no variable with a number in "{folder or "Objects"}"')
    return described


def _plain(values: Sequence[ua.DataValue]) -> list[object]:
    return [each.Value.Value if each.Value else None for each in values]


def _text(label: object) -> str | None:
    return (
        " ".join((label.Text or "").split()) or None
        if isinstance(label, ua.LocalizedText)
        else None
    )


def _range(given: object) -> tuple[float, float] | None:
    if isinstance(given, ua.Range) and -math.inf < given.Low < given.High < math.inf:
        return given.Low, given.High
    return None

"""rdr-stream init on an OPC UA server: a draft of a plant file from what it has in a folder."""

import json
import logging
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from rdr_stream.errors import InputError

if TYPE_CHECKING:
    from rdr_stream.transports.opcua.survey import Described

_URL = re.compile(r"opc\.tcp:/+([^#]*)#?(.*)", re.IGNORECASE)


def names_a_server(data: Path) -> bool:
    return bool(_URL.fullmatch(data.as_posix())) or data.suffix.lower() == ".toml"


def draft_from_server(data: Path, output: Path | None) -> tuple[str, list[str]]:
    """Return the draft, and lines for the user.

    `data` is a settings file, or the URL of a server without security, with #FOLDER or not.
    """
    from rdr_stream.daemon.settings import Settings
    from rdr_stream.daemon.settings_file import load_settings
    from rdr_stream.tomlfile import validate
    from rdr_stream.transports.base import BusError

    advice = []
    if url := _URL.fullmatch(data.as_posix()):
        table = {
            "plants": [output.name if output else "plant.toml"],
            "opcua": {"url": f"opc.tcp://{url[1]}", "security_mode": "None"},
            "sources": [{"topic": unquote(url[2])}],
        }
        settings = validate(Settings, table, "DATA")
        advice = ["These settings run it:", "", *_settings_lines(table), ""]
    else:
        settings = load_settings(data, os.environ)
    if settings.opcua is None or not settings.topics_on("opcua"):
        raise InputError(f"{data}: has no OPC UA source. Give a file of readings, or add [opcua].")

    from rdr_stream.transports.opcua.survey import survey

    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    found: dict[str, Described] = {}
    for source in (settings.sources[number] for number in settings.topics_on("opcua")):
        try:
            described = survey(settings.opcua, source.url or settings.opcua.url, source.topic)
        except BusError as error:
            needs_file = url and re.search("security_mode|username", str(error))
            how = " Put [opcua] in a settings file, and give init that file." if needs_file else ""
            raise InputError(f"{error}{how}") from None
        found |= {each.tag: each for each in described}
    name = re.sub(r"\W+", "-", output.name.partition(".")[0] if output else "").strip("-")[:60]
    switches = sum(each.is_switch for each in found.values())
    counts = f"Variables found: {len(found) - switches:,} with numbers, {switches:,} on or off."
    return _draft(name or "plant", [*found.values()], settings.opcua.interval), [counts, *advice]


def _settings_lines(table: dict[str, Any]) -> list[str]:
    lines = [f"plants = {json.dumps(table['plants'])}", "[opcua]"]
    lines += [f"{key} = {_quoted(value)}" for key, value in table["opcua"].items()]
    if folder := table["sources"][0]["topic"]:
        lines += ["[[sources]]", f"topic = {_quoted(folder)}"]
    return [f"    {line}" for line in lines]


def _draft(name: str, found: list["Described"], interval: float) -> str:
    switches = [each.tag for each in found if each.is_switch]
    signals = [f"# signal_{n} = {{ tag = {_quoted(tag)} }}" for n, tag in enumerate(switches, 1)]
    lines = [
        "# A draft by rdr-stream init. Delete the tags that stand in no balance, add the balances",
        "# at the end, then run rdr-stream check.",
        f"name = {_quoted(name)}",
        "",
        "[scan]",
        f'period = "{interval:.10g}s"',
        "",
        "# REPLACE THESE SIGMAS FROM THE DATA SHEETS: they are only typical of meters. A server",
        "# sends only changes, so a tag that stood still while init watched is by_exception.",
        "[sensors]",
        *(_sensor_line(each) for each in found if not each.is_switch),
        *(["", "# On/off tags, for zero_when and out_when.", "# [signals]"] if signals else []),
        *signals,
        "",
        "# At each node, what flows in sums to what flows out. Write a line for each.",
        "# [nodes]",
        '# junction = { in = ["TAG"], out = ["TAG", "TAG"] }',
    ]
    return "\n".join(lines) + "\n"


def _sensor_line(found: "Described") -> str:
    from rdr_stream.formats.files.values.stated_units import is_unit

    unit = found.unit if found.unit and is_unit(found.unit) else None
    span = found.span or found.limits
    size = span[1] - span[0] if span else abs(found.value or 0.0)
    keys = [_typical_sigma(size, unit)]
    if unit:
        keys.append(f"unit = {_quoted(unit)}")
    if found.limits:
        keys.append(f"range = [{found.limits[0]:.10g}, {found.limits[1]:.10g}]")
    if found.is_still:
        keys.append("by_exception = true")
    if found.description and found.description != found.tag.rpartition(".")[2]:
        keys.append(f"description = {_quoted(found.description[:200])}")
    remark = "no good value now" if found.value is None else f"now {found.value:.4g}"
    remark += (
        f" in {_quoted(found.unit)}, which is no known unit" if found.unit and not unit else ""
    )
    return f"{_quoted(found.tag)} = {{ {', '.join(keys)} }}  # {remark}"


def _typical_sigma(size: float, unit: str | None) -> str:
    from rdr_stream.formats.files.draft import FLOOR, KELVINS, SHARE
    from rdr_stream.plant.units import conversion

    with suppress(ValueError):
        if unit:
            return f"sigma = {KELVINS * conversion('K', unit)[0]:.2g}"
    return f'sigma = "{SHARE:.0%}", min_sigma = {float(f"{FLOOR * size or 1:.2g}"):g}'


def _quoted(text: str) -> str:
    escaped = json.dumps(text, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped)

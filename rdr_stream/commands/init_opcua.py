"""rdr-stream init on an OPC UA server: a draft of a plant file from what it has in a folder."""

import json
import logging
import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from rdr_stream.errors import InputError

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

    from rdr_stream.transports.opcua.draft import draft_plant
    from rdr_stream.transports.opcua.survey import Described, survey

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
    return draft_plant(name or "plant", [*found.values()], settings.opcua.interval), [
        counts,
        *advice,
    ]


def _settings_lines(table: dict[str, Any]) -> list[str]:
    lines = [f"plants = {json.dumps(table['plants'])}", "[opcua]"]
    lines += [
        f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in table["opcua"].items()
    ]
    if folder := table["sources"][0]["topic"]:
        lines += ["[[sources]]", f"topic = {json.dumps(folder, ensure_ascii=False)}"]
    return [f"    {line}" for line in lines]

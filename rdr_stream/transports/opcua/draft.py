"""A plant file drafted from what a server says of its variables."""

from rdr_stream.formats.files.draft import toml_string, typical_keys
from rdr_stream.formats.files.values.stated_units import is_unit
from rdr_stream.transports.opcua.survey import Described


def draft_plant(name: str, found: list[Described], interval: float) -> str:
    switches = [each.tag for each in found if each.is_switch]
    signals = [
        f"# signal_{n} = {{ tag = {toml_string(tag)} }}" for n, tag in enumerate(switches, 1)
    ]
    lines = [
        "# A draft by rdr-stream init. Delete the tags that stand in no balance, add the balances",
        "# at the end, then run rdr-stream check.",
        f"name = {toml_string(name)}",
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


def _sensor_line(found: Described) -> str:
    unit = found.unit if found.unit and is_unit(found.unit) else None
    span = found.span or found.limits
    size = span[1] - span[0] if span else abs(found.value or 0.0)
    keys = [typical_keys(size, 0.0, unit)]
    if found.limits:
        keys.append(f"range = [{found.limits[0]:.10g}, {found.limits[1]:.10g}]")
    if found.is_still:
        keys.append("by_exception = true")
    if found.description and found.description != found.tag.rpartition(".")[2]:
        keys.append(f"description = {toml_string(found.description[:200])}")
    remark = "no good value now" if found.value is None else f"now {found.value:.4g}"
    remark += (
        f" in {toml_string(found.unit)}, which is no known unit" if found.unit and not unit else ""
    )
    return f"{toml_string(found.tag)} = {{ {', '.join(keys)} }}  # {remark}"

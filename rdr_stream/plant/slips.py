"""Slips of typing that would leave a valid plant, but not the one that was meant."""

import re
from collections.abc import Iterator

from rdr_stream.plant.schema import PlantFile


def slips(file: PlantFile) -> Iterator[tuple[tuple[str, ...], str]]:
    """Yield the place of each, and its cause and remedy."""
    shares: set[str] = set()
    for node, table in file.nodes.items():
        for component in table.components:
            shares.update(f"{stream}.{component}" for stream in (*table.inflows, *table.out))
            if component != component.strip() or re.search(r"[,;](?!\d)", component):
                cause = f'"{component}" is not one name. Write a list like ["Cu", "Zn"]'
                yield ("nodes", node, "components"), cause
    by_fold = {share.casefold(): share for share in sorted(shares)}
    named = {name: ("variables", name) for name in file.variables}
    named |= {s.variable or tag: ("sensors", tag) for tag, s in file.sensors.items()}
    for name, where in named.items():
        if name not in shares and (share := by_fold.get(name.casefold())):
            yield where, f'"{name}" is "{share}" by the nodes\' components. Spell both alike'
    for name, signal in file.signals.items():
        if signal.tag and signal.tag != signal.tag.strip():
            yield ("signals", name, "tag"), "has a space at one end. Remove it"
    for name, kpi in file.kpis.items():
        if "=" in re.sub(r"""'[^']*'|"[^"]*"|`[^`]*`""", "", kpi.equation):
            yield ("kpis", name), 'takes no "=". Give only the expression that stands after it'
    for name, period in file.periods.items():
        if period.every[0] < (file.scan.period or 0):
            cause = f"is {period.every[0]:g} s, which is less than a scan."
            yield ("periods", name, "every"), f'{cause} Write it like "8h", "1d" or "1mo"'

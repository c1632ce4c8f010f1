"""A plant as the page and the report need it: names, units and what is joined to what."""

from typing import Any

from rdr_stream.plant.model import Dynamics, Node, Plant


def outline(plant: Plant) -> dict[str, Any]:
    names = [variable.name for variable in plant.variables]
    tanks = {tank.name for tank in plant.tanks}
    return {
        "name": plant.name,
        "method": plant.method,
        "horizon": plant.horizon,
        "diagnosis": plant.diagnosis,
        "variables": [{"name": v.name, "unit": v.unit} | _about(v) for v in plant.variables],
        "sensors": [
            {"tag": s.tag, "variable": names[s.variable]} | _about(s) for s in plant.sensors
        ],
        "nodes": [_node(node, names) for node in plant.nodes],
        "tanks": [_node(tank, names) for tank in plant.tanks],
        "kpis": [{"name": kpi.name, "unit": kpi.unit} | _about(kpi) for kpi in plant.kpis],
        "equations": [
            {"name": name, "variables": [names[index] for index in members]}
            for name, members in _equations(plant)
            if name not in tanks
        ],
    }


def _node(node: Node, names: list[str]) -> dict[str, Any]:
    flows = {"in": [names[i] for i in node.inflows], "out": [names[i] for i in node.outflows]}
    stock = {} if node.stock is None else {"stock": names[node.stock]}
    return {"name": node.name, "unit": node.unit, **flows, **stock, **_about(node)}


def _about(thing: Any) -> dict[str, str]:
    return {"description": thing.description} if thing.description else {}


def _equations(plant: Plant) -> list[tuple[str, list[int]]]:
    balances = plant.balances
    members: list[list[int]] = [[] for _ in balances.names]
    for variable in range(len(plant.variables)):
        for row in balances.indices[balances.indptr[variable] : balances.indptr[variable + 1]]:
            members[row].append(variable)
    equations = list(zip(balances.names, members, strict=True))[len(plant.nodes) :]
    return equations + (_differential_equations(plant.dynamics) if plant.dynamics else [])


def _differential_equations(dynamics: Dynamics) -> list[tuple[str, list[int]]]:
    members: list[set[int]] = [set() for _ in dynamics.names]
    by_value, by_rate = (dynamics.residual.jac_sparsity(0, at).get_triplet() for at in (0, 1))
    for row, variable in zip(*by_value, strict=True):
        members[row].add(variable)
    for row, state in zip(*by_rate, strict=True):
        members[row].add(dynamics.states[state])
    return [(name, sorted(each)) for name, each in zip(dynamics.names, members, strict=True)]

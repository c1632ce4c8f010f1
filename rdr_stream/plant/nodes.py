"""Nodes to rows: the balance of their flows and stock, and one more for each component."""

from collections.abc import Mapping, Sequence

from rdr_stream.plant.equations import Rows
from rdr_stream.plant.expression import Expression, Sum, Symbol, derivative, multiply, symbols
from rdr_stream.plant.model import Node, Variable
from rdr_stream.plant.schema import NodeTable, PlantFile
from rdr_stream.plant.scope import Scope
from rdr_stream.plant.units import DimensionError, amount_of, factor

_Terms = list[tuple[float, Expression]]


def _streams(table: NodeTable) -> list[str]:
    return table.inflows + table.out + ([table.stock] if table.stock else [])


def implied_shares(file: PlantFile, units: Mapping[str, str | None]) -> dict[str, str | None]:
    """List the nodes' shares, each with the first unit that a share of its component has."""
    members: dict[str, list[str]] = {}
    for table in file.nodes.values():
        for component in table.components:
            names = [f"{stream}.{component}" for stream in _streams(table)]
            members.setdefault(component, []).extend(n for n in names if n not in file.parameters)
    shares: dict[str, str | None] = {}
    for names in members.values():
        shares |= dict.fromkeys(names, next(filter(None, map(units.get, names)), None))
    return shares


def add_node(rows: Rows, scope: Scope, name: str, table: NodeTable) -> Node:
    """Raises ValueError with cause and remedy, as `add_components` does."""
    seen: set[str] = set()
    for flow in _streams(table):
        if flow in seen:
            raise ValueError(f'"{flow}" stands twice. Name each flow once')
        seen.add(flow)
    unit, terms = _terms(scope, table)
    flows = terms[: len(table.inflows) + len(table.out)]
    held = [(c, term.index) for c, term in flows if isinstance(term, Symbol)]
    inflows, outflows = (tuple(i for c, i in held if sign * c > 0) for sign in (1, -1))
    stock = None
    if table.stock:
        stock = next(symbols(terms[-1][1])).index
        terms[-1] = terms[-1][0], Symbol(stock, rate=True)
    rows.add(name, Sum(tuple(terms)))
    rows.outflows += outflows
    constant = sum((c * term for c, term in flows if isinstance(term, float)), 0.0)
    return Node(
        name, inflows, outflows, unit, table.description, stock, constant,
        components=tuple(table.components),
    )  # fmt: skip


def add_components(rows: Rows, scope: Scope, name: str, table: NodeTable) -> None:
    if len(set(table.components)) < len(table.components):
        raise ValueError("a component stands twice. Name each once")
    for component in table.components:
        shares = [scope.resolve(f"{stream}.{component}") for stream in _streams(table)]
        factors = _common_unit(scope.variables, shares)[1]
        terms = [
            (c * scale, multiply([flow, share], []))
            for (c, flow), scale, share in zip(
                _terms(scope, table)[1], factors, shares, strict=True
            )
        ]
        if table.stock:
            terms[-1] = terms[-1][0], derivative(terms[-1][1])
        rows.add(f"{name}.{component}", Sum(tuple(terms)))


def _terms(scope: Scope, table: NodeTable) -> tuple[str | None, _Terms]:
    """Return the node's unit, and each flow and then the stock with its weight in that unit."""
    flows = [scope.resolve(flow) for flow in table.inflows + table.out]
    if not any(isinstance(flow, Symbol) for flow in flows):
        raise ValueError("holds no variable. List its flows under in and out")
    unit, factors = _common_unit(scope.variables, flows)
    terms = [
        (scale if k < len(table.inflows) else -scale, flow)
        for k, (scale, flow) in enumerate(zip(factors, flows, strict=True))
    ]
    if table.stock:
        stock = scope.resolve(table.stock)
        if not isinstance(stock, Symbol):
            raise ValueError(f'the stock "{table.stock}" is a parameter. Make it a variable')
        terms.append((-_per_second(scope.variables[stock.index], unit), stock))
    return unit, terms


def _per_second(stock: Variable, unit: str | None) -> float:
    """Return the flow, in the node's unit, that raises the stock by one in a second."""
    if not (rate := amount_of(unit)):
        raise ValueError(
            f"a stock needs flows whose unit tells the time, but theirs is {unit or 'not given'}."
            ' Give them one such as "m3/h" or "kg/s"'
        )
    amount, seconds = rate
    try:
        return factor(stock.unit or amount, amount) * seconds
    except DimensionError:
        raise ValueError(
            f"the stock {stock.name} is in {stock.unit}, which flows in {unit} cannot fill. Name a"
            f" variable in {amount}, and relate it to {stock.name} by an equation or a table"
        ) from None


def _common_unit(
    variables: Sequence[Variable], terms: Sequence[Expression]
) -> tuple[str | None, list[float]]:
    """Return the first unit among the terms, and the factors that bring each to it."""
    held = {k: variables[term.index] for k, term in enumerate(terms) if isinstance(term, Symbol)}
    units = {k: variable.unit for k, variable in held.items() if variable.unit}
    factors = [1.0] * len(terms)
    if not units:
        return None, factors
    first, common = next(iter(units.items()))
    for k, unit in units.items():
        try:
            factors[k] = factor(unit, common)
        except DimensionError as error:
            raise ValueError(
                f"cannot add {held[k].name} to {held[first].name}: {error}. Correct the unit, or"
                " write an equation"
            ) from None
    if len(units) < len(held) and any(scale != 1 for scale in factors):
        bare = next(variable.name for variable in held.values() if not variable.unit)
        raise ValueError(f"mixes units, and {bare} has none. Give it one under [variables]")
    return common, factors

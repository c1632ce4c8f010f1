"""A period's sheet from its ledger: totals, stocks, and each node's balance.

A flow's total is the integral of its reconciled value, or what its totalisers counted. Standing
errors add up over the period, and noise averages away. Counts and stocks do not balance by
themselves, so a network that has any is reconciled once more, over the whole period.
"""

import math
from typing import NamedTuple

import numpy as np

from rdr_stream.arrays import Bools, Floats, Records
from rdr_stream.engine.engineering.closing import close
from rdr_stream.engine.engineering.ledger import UNEVEN, Ledger
from rdr_stream.engine.engineering.network import Network
from rdr_stream.engine.result import NodeTotal, StockTotal, Total, Totals
from rdr_stream.times import format_time

MAX_CLOSED = 1000
"""The closing is dense. A network with more nodes shows what is left over as losses."""

_UNKNOWN = 1e4
"""A term without data starts with this many times the largest sigma in its network."""
_MOMENT = 1e-3


class _Terms(NamedTuple):
    """The network's terms, one way of knowing them. NaN where that way gives nothing."""

    values: Floats
    sigmas: Floats
    seconds: Floats


def draw_up(network: Network, ledger: Ledger, period: str) -> Totals:
    """The ledger's stocks are left as the sheet closes them."""
    start, end, covered = ledger.span[0].item()
    flows, sums, stocks = len(network.flows), ledger.sums, ledger.stocks
    # Scans share their noise for as long as a horizon lasts.
    noise = np.minimum(np.sqrt(sums["squares"] * network.plant.horizon), sums["noise"])
    published = np.hypot(sums["standing"], noise)
    terms = _with_stocks(sums[:flows], ("amount", "own_sigma", "seconds"), stocks)
    raw = _with_stocks(sums[:flows], ("raw", "raw_sigma", "raw_seconds"), stocks)
    counted = _take_counts(network, ledger, terms, sound=True)
    _take_counts(network, ledger, raw, sound=False)
    spans = np.zeros(len(terms.values) + len(network.nodes))
    np.maximum.at(spans, network.term_part, terms.seconds)
    filled = _fill(network, terms, spans[network.term_part])
    raw.values[raw.seconds < 0.9 * spans[network.term_part]] = np.nan
    _fill(network, raw, spans[network.term_part])
    constants = np.array([node.constant for node in network.nodes]) * spans[network.node_part]

    values, sigmas = terms.values.copy(), terms.sigmas.copy()
    loose = np.append(counted, np.ones(len(stocks), bool)) | (filled > 0)
    for part in np.unique(network.term_part[loose]).tolist():
        _close_part(network, part, _Terms(values, sigmas, terms.seconds), constants, ledger.leaks)
    # The estimator knows more than the nodes do, so its sigma stands where it is the smaller.
    moved = np.hypot(filled, np.nan_to_num(values - terms.values))[:flows]
    trusted = ~counted & (terms.seconds[:flows] > 0)
    sigmas[:flows][trusted] = np.minimum(sigmas[:flows], np.hypot(published[:flows], moved))[
        trusted
    ]
    stocks["value"] = stocks["opening"] + values[flows:]

    amounts = np.append(values[:flows], np.where(sums["seconds"], sums["amount"], np.nan)[flows:])
    spreads = np.append(sigmas[:flows], published[flows:]) + 0 * amounts
    shares = np.append(terms.seconds[:flows], sums["seconds"][flows:]) / (end - start)
    totals = [
        (
            rate.name,
            Total(_known(a / rate.seconds), _known(s / rate.seconds), rate.amount, _share(c)),
        )
        for rate, a, s, c in zip(network.rates, amounts, spreads, shares, strict=True)
    ]
    return Totals(
        period=period,
        start=format_time(start),
        end=format_time(end),
        coverage=_share(covered / (end - start)),
        variables=dict(totals[:flows]),
        kpis=dict(totals[flows:]),
        stocks=_stock_totals(network, stocks),
        nodes=_node_totals(network, values, raw, constants),
    )


def _known(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None


def _share(number: float) -> float:
    return min(round(float(number), 6), 1.0)


def _with_stocks(sums: Records, fields: tuple[str, str, str], stocks: Records) -> _Terms:
    values, sigmas, seconds = (sums[field] for field in fields)
    terms = _Terms(
        np.append(values, stocks["value"] - stocks["opening"]),
        np.append(sigmas, np.hypot(stocks["sigma"], stocks["opening_sigma"])),
        np.append(seconds, np.nan_to_num(stocks["time"] - stocks["opened"])),
    )
    terms.values[terms.seconds == 0] = np.nan
    return terms


def _take_counts(network: Network, ledger: Ledger, terms: _Terms, sound: bool) -> Bools:
    """Put in what totalisers counted, unless they missed a tenth of the time. Tell where."""
    end, counted = ledger.span["end"][0], np.zeros(len(network.flows), bool)
    for i, count in zip(network.counters, ledger.counts, strict=True):
        sensor = network.plant.sensors[i]
        q, rate = network.place[sensor.variable], count["rate"]
        # The count that will cover the period's end may be yet to come.
        rest = end - count["until"] if 0 < end - count["until"] <= 1.5 * count["step"] else 0.0
        seconds, amount = count["seconds"] + rest, count["amount"] + rate * rest
        if (sound and count["faulty"]) or not count["seconds"] or seconds < 0.9 * terms.seconds[q]:
            continue
        standing = count["standing"] + max(sensor.sigma, sensor.share * abs(rate)) * rest
        variance = standing**2 + count["variance"] + (UNEVEN * rate * rest) ** 2
        variance += count["resolution"] ** 2 / 6
        if counted[q] and seconds < terms.seconds[q] - _MOMENT:
            continue
        if counted[q] and seconds < terms.seconds[q] + _MOMENT:
            weight = terms.sigmas[q] ** 2 / (terms.sigmas[q] ** 2 + variance)
            amount, variance = (
                terms.values[q] + weight * (amount - terms.values[q]),
                weight * variance,
            )
        terms.values[q], terms.sigmas[q], terms.seconds[q] = amount, math.sqrt(variance), seconds
        counted[q] = True
    return counted


def _fill(network: Network, terms: _Terms, spans: Floats) -> Floats:
    """Stretch each term to the time that its network had data. Return the sigma that this adds.

    A flow goes on at its mean rate. A stock stays, give or take what flows through its tank.
    """
    flows = len(network.flows)
    missing = np.where(spans - terms.seconds > _MOMENT, spans - terms.seconds, 0.0)
    means = np.nan_to_num(terms.values / np.maximum(terms.seconds, _MOMENT))
    terms.values[:flows] += (means * missing)[:flows]
    sizes = abs(network.matrix)
    through = sizes[:, :flows] @ np.abs(means[:flows])
    means[flows:] = (sizes[:, flows:].T @ through) / (
        sizes[:, flows:].power(2).sum(axis=0) + 1e-300
    )
    added = UNEVEN * np.abs(means) * missing
    terms.sigmas[:] = np.hypot(terms.sigmas, added)
    return added


def _close_part(
    network: Network, part: int, terms: _Terms, constants: Floats, leaks: Bools
) -> None:
    rows, columns = network.node_part == part, network.term_part == part
    given, spread = terms.values[columns], terms.sigmas[columns]
    unknown = np.isnan(given)
    if not 0 < np.count_nonzero(rows) <= MAX_CLOSED or unknown.all():
        return
    matrix = network.matrix[rows][:, columns].toarray()
    weights = np.abs(matrix).max(axis=0)
    largest = (np.maximum(spread, np.abs(given) / _UNKNOWN**0.5) * weights)[~unknown].max()
    given[unknown], spread[unknown] = 0.0, (_UNKNOWN * largest / weights)[unknown]
    floors = np.full(len(columns), -np.inf)
    floors[: len(network.flows)][[network.plant.variables[v].lower >= 0 for v in network.flows]] = 0
    floors = np.where(unknown, -np.inf, floors[columns])
    values, sigmas = close(matrix, constants[rows], (given, spread, floors), leaks[rows])
    values[unknown & (sigmas >= spread / _UNKNOWN**0.5)] = np.nan
    terms.values[columns], terms.sigmas[columns] = values, sigmas


def _stock_totals(network: Network, stocks: Records) -> dict[str, StockTotal]:
    units = {n.stock: b.amount for n, b in zip(network.nodes, network.balances, strict=True)}
    return {
        network.plant.variables[v].name: StockTotal(
            _known(stock["opening"]),
            _known(stock["value"]),
            _known(stock["sigma"]),
            network.plant.variables[v].unit or units[v],
        )
        for v, stock in zip(network.stocks, stocks, strict=True)
    }


def _node_totals(
    network: Network, values: Floats, raw: _Terms, constants: Floats
) -> dict[str, NodeTotal]:
    flows, matrix = len(network.flows), network.matrix
    inflow = matrix[:, :flows].maximum(0) @ values[:flows] + np.maximum(constants, 0)
    outflow = (-matrix[:, :flows]).maximum(0) @ values[:flows] + np.maximum(-constants, 0)
    change = -matrix[:, flows:] @ values[flows:]
    loss = inflow - outflow - change
    loss[np.abs(loss) <= 1e-9 * (np.abs(inflow) + np.abs(outflow))] = 0.0
    imbalance = matrix @ raw.values + constants
    sigma = np.sqrt(matrix.power(2) @ raw.sigmas**2) + 0 * imbalance
    rows = np.array([inflow, outflow, change + 0.0, loss, imbalance, sigma]).T
    return {
        node.name: NodeTotal(node.amount, *map(_known, row / node.seconds))
        for node, row in zip(network.balances, rows, strict=True)
    }

"""The running sums of a period, from which its sheet is drawn up.

Every sum is over stretches of time, cut at the period's ends. A scan stands for the half of the
step on either side of it, unless that step is a gap. A count stands for the time since the last
one, gap or not. Amounts are in a rate's own unit times seconds.
"""

import math
from typing import NamedTuple

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints, Records, record
from rdr_stream.jit import kernel

UNEVEN = 0.3
"""How far a flow may stray from its mean, as a share of that, while nobody looks."""

RATE = record("value standing noise raw raw_sigma own_sigma")
"""A rate at one scan: as published, with its sigma's two parts; as its best meter reads it, with
that meter's sigma; the sigma that it has without the balances."""
SUM = record("seconds amount standing noise squares raw_seconds raw raw_sigma own_sigma")
"""The integrals of those. `squares` is that of the noise's variance, times each scan's step."""
COUNT = record("seconds amount standing variance until rate step resolution", "faulty ran")
"""A totaliser's amount, with its standing sigma and its other variance; the time, rate and
seconds of its last count; whether it was at fault or out; whether its flow ran since that count."""
STOCK = record("opening opening_sigma opened value sigma time")
"""A stock at the period's start, and its latest value."""
SPAN = record("start end seconds")
"""A period, and for how long it has had data."""
METER = record("sigma share", "counter")


class Ledger(NamedTuple):
    span: Records
    sums: Records
    counts: Records
    stocks: Records
    leaks: Bools
    """For each node: whether a fault has named it."""


class Entries(NamedTuple):
    """Scans to enter. Each array by scan starts with the scan before them."""

    time: Floats
    bridged: Bools
    """Whether the step to this scan is no gap."""
    solved: Bools
    rates: Records
    stocks: Floats
    stock_sigmas: Floats
    faulty: Bools
    """[S + 1, totalisers], like the next."""
    stopped: Bools
    leaks: Bools
    start: Ints
    """Scan s has the readings from `start[s - 1]` up to `start[s]`."""
    tags: Ints
    until: Floats
    since: Floats
    amount: Floats
    guessed: Floats
    resolution: Floats


def new_ledger(rates: int, counters: int, stocks: int, nodes: int) -> Ledger:
    return Ledger(
        np.zeros(1, SPAN),
        np.zeros(rates, SUM),
        np.zeros(counters, COUNT),
        np.full(stocks, math.nan, STOCK),
        np.zeros(nodes, bool),
    )


@kernel
def find_gaps(time: Floats, patience: float, pace: Floats) -> Bools:
    """A step is no gap if the sensors' values hold that long, or if it is of the usual length."""
    bridged = np.zeros(len(time), np.bool_)
    for s in range(1, len(time)):
        step, usual = time[s] - time[s - 1], pace[0]
        if step > 0:
            bridged[s] = usual == 0 or step <= max(patience, 1.5 * usual)
            pace[0] = usual + (min(step, 2 * usual) - usual) / 4 if usual else step
    return bridged


@kernel
def enter(ledger: Ledger, entries: Entries, meters: Records, first: int) -> int:
    """Enter scans from `first` on. Stop after one that lies outside the period, and return it."""
    span, time = ledger.span[0], entries.time
    for s in range(first, len(time)):
        if time[s] < span.start:
            return s
        if entries.bridged[s]:
            middle, step = (time[s - 1] + time[s]) / 2, time[s] - time[s - 1]
            for at, since, until in ((s - 1, time[s - 1], middle), (s, middle, time[s])):
                seconds = min(until, span.end) - max(since, span.start)
                if seconds > 0:
                    span.seconds += seconds * entries.solved[at]
                    _add_rates(ledger.sums, entries.rates[at], seconds, step)
        _add_counts(ledger.counts, span, entries, meters, s)
        for j in range(len(ledger.leaks)):
            ledger.leaks[j] |= entries.leaks[s, j]
        for j in range(len(ledger.stocks)):
            _add_stock(
                ledger.stocks[j], span, time[s], entries.stocks[s, j], entries.stock_sigmas[s, j]
            )
        if time[s] >= span.end:
            return s
    return len(time)


@kernel
def _add_rates(sums: Records, rates: Records, seconds: float, step: float) -> None:
    for q in range(len(sums)):
        total, rate = sums[q], rates[q]
        if not math.isnan(rate.value):
            total.seconds += seconds
            total.amount += rate.value * seconds
            total.standing += rate.standing * seconds
            total.noise += rate.noise * seconds
            total.squares += rate.noise**2 * seconds * step
            total.own_sigma += rate.own_sigma * seconds
        if not math.isnan(rate.raw):
            total.raw_seconds += seconds
            total.raw += rate.raw * seconds
            total.raw_sigma += rate.raw_sigma * seconds


@kernel
def _add_counts(counts: Records, span: Records, entries: Entries, meters: Records, s: int) -> None:
    for c in range(len(counts)):
        counts[c].faulty |= entries.faulty[s, c]
        counts[c].ran |= not entries.stopped[s, c]
    for k in range(entries.start[s - 1], entries.start[s] if len(counts) else 0):
        if entries.since[k] == 0:
            continue
        meter = meters[entries.tags[k]]
        count, since, until = counts[meter.counter], entries.since[k], entries.until[k]
        # What a counter creeps while its pump stands is no flow.
        rate = entries.amount[k] / (until - since) * count.ran
        seconds = min(until, span.end) - max(since, span.start)
        if seconds > 0:
            count.seconds += seconds
            count.amount += rate * seconds
            count.standing += max(meter.sigma, meter.share * abs(rate)) * seconds * count.ran
            count.variance += entries.guessed[k] ** 2
            count.variance += (UNEVEN * rate) ** 2 * seconds * (until - since - seconds)
        count.until, count.rate, count.step = until, rate, until - since
        count.resolution = entries.resolution[k]
        if entries.time[s] < span.end:
            count.ran = not entries.stopped[s, meter.counter]


@kernel
def _add_stock(stock: Records, span: Records, time: float, value: float, sigma: float) -> None:
    if math.isnan(value):
        return
    if time > span.end and not math.isnan(stock.value):
        share = (span.end - stock.time) / (time - stock.time)
        change = value - stock.value
        sigma = math.sqrt(sigma**2 + (UNEVEN * change) ** 2 * share * (1 - share))
        value, time = stock.value + share * change, span.end
    if time <= span.end:
        if math.isnan(stock.opening) or time == stock.opened:
            if math.isnan(stock.opening):
                stock.opening, stock.opening_sigma, stock.opened = value, sigma, time
            value = stock.opening
        stock.value, stock.sigma, stock.time = value, sigma, time

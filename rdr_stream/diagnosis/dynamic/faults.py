"""Lasting changes in a dynamic plant: finding, sizing and ending them.

A change is a meter's bias or drift, a leak, or a move of an input that no meter followed. Once one
passes the limit, the filter takes it up: each cause that could explain it gets an offset, and later
data size the offsets and rule causes out. A fault is a change that matters beside the sigmas.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from rdr_stream.arrays import Floats, Ints, Records, records
from rdr_stream.diagnosis import limits
from rdr_stream.diagnosis.limits import DECISIVE, LASTING, LIFETIME, PROVEN, RECENT
from rdr_stream.diagnosis.tags import Tags, own_step
from rdr_stream.estimation.dynamic.filter.gaussian import Gaussian, mixed
from rdr_stream.estimation.dynamic.filter.kalman import Filter
from rdr_stream.estimation.dynamic.filter.signatures import BIAS, DRIFT, LEAK, MOVE, Signatures

_SUSPECTED, _GROSS = 12.0, 10
"""The chi-squared that noise seldom reaches, which widens the intervals and is enough for a move;
and the sigmas past which a change is rare, so that a meter which made one is the only suspect."""
_SETTLING, _ALIKE = 2, 1e-3
"""The steps before a move is taken up or a change named; and the least difference of two fits."""
_NAMED, _DROPPED, _UNDONE = 1.5 * DECISIVE, 2 * DECISIVE, (0.75, 3.0)
"""Odds of 90 and of 400 to 1, within which a rival is named and kept; and the sizes of a step back,
as shares of its fault, that end it."""
_ODDS, _INWARDS = np.array([-1.5, 0.0, -3.0, 2.0]), -4.0
"""Log odds before the data: of a bias, a leak, a drift and a move, and of a leak inwards."""


@dataclass(slots=True)
class Case:
    causes: list[int]  # The suspects, likeliest first.
    odds: dict[int, list[float]]  # Of each with an offset: by the balances, and by all else.
    since: float
    smallest: float
    size: float = math.nan
    drifts: bool = False
    shown: bool = False
    age: int = 0


class Faults:
    def __init__(self, filter_: Filter, tags: Tags, causes: int) -> None:
        """`causes` counts those of the whole plant."""
        self._filter, self._tags, self.signatures = filter_, tags, Signatures(filter_)
        self._limits = np.full(self.signatures.score.shape, limits.change_limit(causes) ** 2)
        self._limits[0] = limits.offset_limit(causes) ** 2
        self._limits[:, self.signatures.kind == MOVE] = _SUSPECTED
        self.wander = np.ones(len(self.signatures.kind))  # The mean of a healthy chi-squared.
        self.cases: list[Case] = []

    def review(self, time: float) -> Gaussian | None:
        """Act on the latest step, and return the correction for a change that is only suspected."""
        bank, squares = self.signatures, self.signatures.squares()
        if (recent := squares[1:][(bank.age[1:] >= LASTING) & (bank.age[1:] <= RECENT)]).size:
            seen = np.minimum(recent, _SUSPECTED / 2 * self.wander).mean(axis=0)
            self.wander = np.maximum(self.wander + (seen - self.wander) / LIFETIME, 1.0)
        evidence, suspected = squares / self.wander, None
        evidence[0] *= bank.age[0] > 2 * LASTING  # An early spike has no past to show it up.
        # An offset that a constant would explain as well is seen only by the tangent's errors.
        clearness = bank.information[0] * (_GROSS * bank.scales()) ** 2
        evidence[0] *= clearness / (1 + clearness)
        if (evidence > np.minimum(self._limits, _SUSPECTED)).any():
            near = squares > max(squares.flat[evidence.argmax()] - 2 * PROVEN, 1)
            suspected = self._weigh(self._candidates(*near.nonzero()), evidence[near], time)
        for case in list(self.cases):
            self._follow(case, time)
        return suspected if suspected and len(suspected.mean) == self._filter.rows.count else None

    def explained(self, belief: Gaussian) -> Gaussian:
        """Return a belief under the likeliest causes, with the doubt that the others leave."""
        for case in self.cases:
            options, fits = self._each(case, belief)
            odds = np.array([fits[cause] + case.odds[cause][1] for cause in fits])
            jump = self.signatures.jump(case.causes[0]) * case.size
            belief = mixed([*options.values()], odds > odds[0] - DECISIVE, jump)
        return belief

    def _candidates(self, onsets: Ints, changes: Ints) -> Records:
        """`fit` is the log likelihood by the balances, and `prior` the log odds by all else."""
        bank, at = self.signatures, (onsets, changes)
        c = records(
            len(onsets), onset=0, change=0, kind=0, cause=0, fit=0.0, prior=0.0, amount=0.0,
            began=0.0, stepped=0.0,
        )  # fmt: skip
        c.onset, c.change, c.kind, c.cause = *at, bank.kind[changes], bank.cause[changes]
        c.fit, c.began = bank.squares()[at] / 2, bank.since[onsets]
        c.amount = bank.score[at] / bank.information[at]
        stepped, began, causes, amounts = c.stepped, c.began, c.cause, c.amount
        for h in np.flatnonzero((c.kind == BIAS) & (onsets > 0) & np.isin(causes, bank.sudden)):
            stepped[h], when = own_step(self._tags, causes[h], began[h], amounts[h])
            began[h] = when if stepped[h] > 0 else began[h]
        c.prior = _ODDS[c.kind] + _INWARDS * ((c.kind == LEAK) & (c.amount < 0))
        # To correct a level for a drift that was a flow's error would be wrong without bound.
        c.prior -= _DROPPED * ((c.kind == DRIFT) & bank.unchecked(c.cause))
        c.prior += np.clip(c.stepped, -DECISIVE, PROVEN)
        c.prior += DECISIVE * (np.isin(c.cause, self._filter.rows.causes) | (c.onset == 0))
        return c

    def _weigh(self, c: Records, evidence: Floats, time: float) -> Gaussian | None:
        """Take up the likeliest change if it is sure and has lasted, or return a correction."""
        bank, chances = self.signatures, softmax(c.fit + c.prior)
        best = c[chances.argmax()]
        alike = (c.kind == MOVE) == (best.kind == MOVE)
        passed = (evidence > self._limits[c.onset, c.change])[alike].any()
        if not passed or bank.age[best.onset] < (_SETTLING if best.kind == MOVE else LASTING):
            reached = c.amount * np.where(c.kind == DRIFT, time - bank.onset[c.onset], 1.0)
            rarity = DECISIVE + np.log1p((reached / bank.scales()[c.change] / _GROSS) ** 2)
            chances *= expit((evidence.max() - _SUSPECTED) / 2 - rarity)
            return bank.correction(c.onset, c.change, chances, time)
        c = c[alike][np.argsort(-chances[alike], kind="stable")]
        if best.kind == MOVE:
            bank.absorb(c.onset, c.change, softmax(c.fit + c.prior), time)
        else:
            self._take_up(c, time)
        return None

    def _take_up(self, c: Records, time: float) -> None:
        """Open a case for these changes, likeliest first, or add them to the one they belong to."""
        bank, best, odds, cause = self.signatures, c[0], c.fit + c.prior, int(c[0].cause)
        smallest, undoing = self._smallest(cause), 0.0
        related = [each for each in self.cases if cause in each.causes]
        case = max(related, key=lambda each: cause in each.odds, default=None)
        if case and cause in case.odds:  # A change that undoes a fault shows whose it was.
            before = self._each(case, self._filter.belief)[0][cause]
            if (undoing := -best.amount / before.mean[self._filter.rows.offset(cause)]) > 0:
                self._release(case, set(case.odds) - {cause})
        named = (odds > odds[0] - _NAMED) | (c.fit > best.fit - 1)
        if undoing > 0 or (best.stepped > 0 and abs(best.amount) > _GROSS * smallest):
            named &= c.cause == cause
        # A drifting level is only named: no data rule it out, and its offset would grow for ever.
        level = bank.unchecked(c.cause)
        carried = named & ~(level & (c.kind == DRIFT) & (odds < odds[0]))
        if case is None:
            order = dict.fromkeys([*c.cause[carried].tolist(), *c.cause[named].tolist()])
            self.cases.append(case := Case([*order], {}, float(best.began), smallest))
        theirs = [other for each in self.cases if each is not case for other in each.odds]
        carried &= np.isin(c.cause, case.causes) & ~np.isin(c.cause, theirs)
        case.odds, chances = {other: [0.0, 0.0] for other in case.odds}, np.zeros(len(c))
        for one in c[carried][::-1]:  # Each cause gets an equal share, for the data to decide.
            own = (c.cause == one.cause) & (carried | ~level)
            case.odds[int(one.cause)] = [float(one.fit - best.fit), float(one.prior)]
            chances[own] = softmax(odds[own])
        self.carry()
        bank.absorb(c.onset, c.change, chances / chances.sum(), time)
        self._filter.runs[:] = 0  # They are explained now, and must not vouch for the next spike.
        for other, fit in self._each(case, self._filter.belief)[1].items():
            case.odds[other][0] += case.odds[other][0] - fit
        if best.kind != DRIFT and _UNDONE[0] < undoing < _UNDONE[1]:
            self._release(case, set(case.odds))

    def _each(self, case: Case, whole: Gaussian) -> tuple[dict[int, Gaussian], dict[int, float]]:
        """Return the belief if each cause with an offset is the only one, and its fit."""
        causes = [cause for cause in case.causes if cause in case.odds]
        each = {cause: self._filter.without(whole, set(causes) - {cause}) for cause in causes}
        return {c: each[c][0] for c in causes}, {c: each[c][1] + case.odds[c][0] for c in causes}

    def _follow(self, case: Case, time: float) -> None:
        filter_, case.age = self._filter, case.age + 1
        options, fits = self._each(case, filter_.belief)
        odds = {cause: fit + case.odds[cause][1] for cause, fit in fits.items()}
        if odds.get(case.causes[0], -math.inf) < max(odds.values()) - DECISIVE:
            case.causes.sort(key=lambda cause: -odds.get(cause, -math.inf))
            case.smallest = self._smallest(case.causes[0])
        first, row = case.causes[0], filter_.rows.offset(case.causes[0])
        case.size, slope = options[first].mean[row : row + 2].tolist()
        doubt, unsure = options[first].sigmas()[row : row + 2]
        patience = RECENT * (1 if abs(case.size) > _GROSS * case.smallest else 4)
        # A small leak waits four times as long for its place. It then names what a new case would.
        lost = _NAMED if case.age == patience and not case.shown else _DROPPED
        self._release(case, {cause for cause in fits if fits[cause] < fits[first] - lost})
        grown = abs(slope) * (time - case.since) > abs(case.size) / 2
        case.drifts |= bool(grown and slope**2 > _SUSPECTED * unsure**2)
        places = [fits[cause] for cause in case.odds if cause >= len(self._tags.samples)]
        deciding = len(places) > 1 and np.ptp(places) > _ALIKE
        ripe = case.shown or case.age >= (patience if deciding else _SETTLING)
        # It must fall well below the limit to end, or it would come and go.
        case.shown = ripe and abs(case.size) > case.smallest / (1 + case.shown / 2)
        if abs(case.size) < max(doubt * (case.age > RECENT), min(2 * doubt, case.smallest)):
            self._release(case, set(case.odds))
        elif case.shown and first in self.signatures.sudden:
            self._try_repair(case, first)

    def _try_repair(self, case: Case, sensor: int) -> None:
        """A reading that steps back by its fault's size is mended, unless the balances object."""
        bank, filter_ = self.signatures, self._filter
        for since in bank.since[1:][bank.age[1:] == LASTING - _SETTLING]:
            odds, when = own_step(self._tags, sensor, since, -case.size)
            onset = 1 + np.abs(bank.since[1:] - when).argmin()
            odds -= case.size * (bank.score + case.size * bank.information / 2)[onset, sensor]
            if odds > PROVEN:
                mean, root = filter_.without(filter_.belief, set(case.odds) - {sensor})[0]
                filter_.belief = Gaussian(mean - case.size * bank.errors[:, onset, sensor], root)
                case.odds = {}
                bank.clear()
                self.carry()

    def _smallest(self, cause: int) -> float:
        """A leak has the sigma and the noise with which the meters around it would show it."""
        samples, used, f = self._tags.samples, self._tags.counts > 0, self._filter
        errors = np.array([samples["sigma"], np.sqrt(samples["noise"])])
        if cause >= len(used):
            spread = np.tile(f.gauge.ignorance(), (2, 1))
            spread[:, f.rows.variables[used]] = errors[:, used]
            leaks = [f.equations.leak_sigmas(f.gauge.point, each) for each in spread]
            errors = np.c_[errors, leaks]
        return limits.smallest_fault(*errors[:, cause])

    def _release(self, case: Case, causes: set[int]) -> None:
        if causes:
            self._filter.belief = self._filter.without(self._filter.belief, causes)[0]
            case.odds = {cause: odds for cause, odds in case.odds.items() if cause not in causes}
            case.causes = [cause for cause in case.causes if cause not in causes]
            self.carry()

    def carry(self) -> None:
        self.cases = [case for case in self.cases if case.odds]
        self.signatures.carry([cause for case in self.cases for cause in case.odds])

"""An iterated Kalman filter, in which states follow the equations and inputs take random walks.

Bounds decide where the equations are linearised and what is published. They do not move the
belief, or the noise of a meter that rests on one would add up to a flow. A constant's bounds do.
"""

from typing import Any, NamedTuple

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.estimation.dynamic.filter.equations import Equations, Form
from rdr_stream.estimation.dynamic.filter.gauge import Gauge
from rdr_stream.estimation.dynamic.filter.gaussian import Gaussian, Update, compressed, lengths
from rdr_stream.estimation.dynamic.filter.implicit import NOT_CONVERGED, Tangent, Unsolvable
from rdr_stream.estimation.dynamic.filter.rows import Rows, Step
from rdr_stream.plant.model import Plant

GATE = 3.5
"""In standard deviations of what all else predicts: a sample further out is a spike."""
_SPIKE_SQUARE = 3.5
"""The chi-squared that a spike counts for. Each in a run counts for twice the last,
so that what lasts is evidence of a fault."""
_MEMORY = 1000
"""The steps over which a constant is learnt, so that it may creep, as fouling does."""
_CLEAR = 4.0
"""A step teaches a constant only if its slope is this many times the doubt about it, or half
that to go on. In a still tank the net flow is noise, and would be explained by a vast area."""
_EXACT, _COLLOCATION, _SETTLED, _NEARLY = 1e-6, 1e-3, 0.1, 1.0
"""In scales: the errors of an exact reading and of the collocation, a move of the point that needs
no other after it, and one that will do at a kink, as where a tank runs dry."""
_ITERATIONS, _UNDAMPED, _HALVINGS = 30, 6, 20


class Outcome(NamedTuple):
    """A step, as linear maps of its sources."""

    transition: Floats
    """To the new rows, before the observations."""
    reading: Floats
    """To the observations, of which the samples are the last."""
    update: Update
    gain: Floats
    spikes: Bools


class _Observations(NamedTuple):
    """Each reads `new @ the new rows + old @ the sources`."""

    new: Floats
    old: Floats
    values: Floats
    errors: Floats


class Filter:
    def __init__(self, plant: Plant) -> None:
        self.equations = equations = Equations(plant)
        self.gauge, self.rows = Gauge(plant, equations), Rows(plant, equations)
        self._correlation = np.eye(len(plant.sensors))
        for pair in plant.correlations:
            self._correlation[[pair.first, pair.second], [pair.second, pair.first]] = pair.r
        self._correlated = bool(plant.correlations)
        root = np.zeros((self.rows.count, len(plant.sensors)))
        root[self.rows.standing] = np.linalg.cholesky(self._correlation)
        self.belief = Gaussian(np.zeros(len(root)), root)
        self.taught = np.zeros(len(equations.constants), bool)
        self.runs = np.zeros(len(plant.sensors), np.int64)
        """How many of each sensor's last samples were spikes."""

    def state(self) -> list[Any]:
        return [
            *self.belief,
            self.taught.copy(),
            self.runs.copy(),
            self.gauge.point,
            self.gauge.scale,
        ]

    def restore(self, state: list[Any]) -> None:
        mean, root, *others = (array.copy() for array in state)
        self.belief = Gaussian(mean, root)
        self.taught, self.runs, self.gauge.point, self.gauge.scale = others

    def know(self, rows: Ints, values: Floats, sigmas: Floats) -> None:
        """Forget all about these rows but this."""
        mean, root = self.belief.mean.copy(), np.pad(self.belief.root, ((0, 0), (0, len(rows))))
        mean[rows], root[rows] = values, 0.0
        root[rows, self.belief.root.shape[1] + np.arange(len(rows))] = sigmas
        self.belief = Gaussian(mean, root)

    def without(self, belief: Gaussian, causes: set[int]) -> tuple[Gaussian, float]:
        """Return a belief once these causes' offsets are zero, and the log likelihood of that."""
        if not causes:
            return belief, 0.0
        rows = [self.rows.offset(cause) + k for cause in sorted(causes) for k in (0, 1)]
        root = belief.root[rows]
        update = Update(root, np.diag(_EXACT * lengths(root) + 1e-100), -belief.mean[rows])
        return update.apply(belief), -float(update.innovations @ update.innovations) / 2

    def advance(self, step: Step, pinned: bool = False) -> Outcome:
        """Raises Unsolvable, and then leaves the belief as it was.

        If `pinned`, the equations stay linearised about the same constants.
        """
        equations, gauge, rows = self.equations, self.gauge, self.rows
        form = equations.interval if step.span else equations.moment
        prior, seen, givens = self._prior(step), self._observations(step), rows.givens(self.taught)
        kept, moved = rows.transition(step, form)
        y, scale = np.append(gauge.point, 0)[form.origin], np.append(gauge.scale, 0)[form.origin]
        tangent, share, before = equations.tangent(y, step.span), 1.0, np.inf
        for iteration in range(_ITERATIONS):
            slopes = tangent.slopes @ givens
            transition, shift = kept + moved @ slopes, moved @ tangent.offset
            reading = np.concatenate((tangent.ties @ givens, seen.new @ transition + seen.old))
            values = np.concatenate((tangent.aims, seen.values - seen.new @ shift))
            slack = _EXACT * np.abs(tangent.ties) @ scale[form.implicit.heads :]
            update, spikes = self._update(
                step,
                reading @ prior.root,
                values - reading @ prior.mean,
                np.concatenate((slack, seen.errors)),
            )
            if equations.linear:
                break
            found = update.apply(Gaussian(givens @ prior.mean, givens @ prior.root))
            aim = gauge.inside(self._aim(form, tangent, found, pinned), form.origin, y)
            moves = np.abs(aim - y) / np.where(scale > 0, scale, np.inf)
            late = iteration >= _ITERATIONS // 2
            if (length := moves.max()) < _SETTLED or (late and moves[form.node].max() < _NEARLY):
                break
            if iteration >= _UNDAMPED:
                share = max(share / 2, 0.1) if length > 0.9 * before else min(1.5 * share, 1.0)
            before, (y, tangent) = length, self._towards(y, share * (aim - y), step.span)
        else:
            raise Unsolvable(NOT_CONVERGED)

        root = transition @ prior.root
        after = update.apply(Gaussian(transition @ prior.mean + shift, root))
        if not np.isfinite(after.mean.sum() + after.root.sum()):
            raise Unsolvable(NOT_CONVERGED)
        self.belief = Gaussian(after.mean, compressed(after.root))
        gauge.point = after.mean[: equations.size] if equations.linear else aim[form.node]
        self.runs[step.sensors] = (self.runs[step.sensors] + 1) * spikes
        if len(equations.constants) and not equations.linear:
            # Only errors of the size of noise count. What is vague teaches nothing anyway.
            most = np.minimum(1, 2 * scale[form.implicit.heads :] / (found.sigmas() + 1e-300))
            most[rows.held] = 0.0
            doubt, columns = tangent.slopes * most @ found.root, form.implicit.heads + rows.held
            clearness = form.implicit.clearness(y, step.span, columns, doubt)
            self.taught = clearness > np.where(self.taught, _CLEAR / 2, _CLEAR)
        else:
            self.taught[:] = True
        return Outcome(transition, reading, update, update.gain(root), spikes)

    def _aim(self, form: Form, tangent: Tangent, givens: Gaussian, pinned: bool) -> Floats:
        """A constant that the step does not teach only blurs it, and stays where it is."""
        mean, root = givens.mean.copy(), givens.root.copy()
        still = ~self.taught | pinned
        held, constants = self.rows.held[still], self.equations.constants[still]
        mean[held], root[held] = self.gauge.point[constants], 0.0
        belief = Gaussian(tangent.offset + tangent.slopes @ mean, tangent.slopes @ root)
        try:
            return self.gauge.likeliest(belief, form.node)
        except Unsolvable:  # The tangent is at fault, or publishing will say so.
            return belief.mean

    def _towards(self, y: Floats, move: Floats, span: float) -> tuple[Floats, Tangent]:
        """Linearise as far along the move as the equations have values."""
        for _ in range(_HALVINGS):
            try:
                return y + move, self.equations.tangent(y + move, span)
            except Unsolvable:
                move = move / 2
        return y + move, self.equations.tangent(y + move, span)

    def _prior(self, step: Step) -> Gaussian:
        states, constants, rows = self.equations.states, self.equations.constants, self.rows
        (mean, noise), root = np.zeros((2, rows.sources)), self.belief.root
        mean[: rows.count] = self.belief.mean
        noise[states] = _COLLOCATION * self.gauge.scale[states]
        noise[rows.standing], noise[rows.walks], noise[rows.blurs] = (
            step.wander,
            step.walk,
            step.blur,
        )
        if step.lifted.any():
            noise[rows.slacks] = step.lifted * np.tile(self.gauge.slacks(), 2)
        if rows.causes:  # A fault's size may creep, though a gross one's by no more than others'.
            sigmas = np.append(step.sigma, np.inf)[np.minimum(rows.causes, len(step.sigma))]
            noise[rows.offsets] = np.minimum(np.abs(mean[rows.offsets]), 10 * sigmas) / _MEMORY
        if len(constants):
            doubt = np.minimum(lengths(root[constants]), self.gauge.ignorance()[constants])
            noise[constants] = (
                self.taught * np.minimum(doubt, np.abs(mean[constants])) / _MEMORY**0.5
            )
            mean[rows.stand_ins], noise[rows.stand_ins] = mean[constants], ~self.taught * doubt
        (moving,) = noise.nonzero()
        whole = np.zeros((rows.sources, root.shape[1] + len(moving)))
        whole[: rows.count, : root.shape[1]] = root
        whole[moving, root.shape[1] + np.arange(len(moving))] = noise[moving]
        return Gaussian(mean, whole)

    def _observations(self, step: Step) -> _Observations:
        rows, constants = self.rows, self.equations.constants
        reading, back = rows.readings(step.sensors, step.sigma), step.back[:, None]
        new, old = reading * (1 - back), np.zeros((len(reading), rows.sources))
        old[:, : rows.count] = reading * back
        exact, aims = step.stopped, np.zeros(len(step.stopped))
        errors = _EXACT * self.gauge.scale[exact]
        if len(constants):
            mean, doubt = self.belief.mean[constants], lengths(self.belief.root[constants])
            bound = np.clip(mean, self.equations.lower[constants], self.equations.upper[constants])
            out = np.abs(mean - bound) > doubt
            exact, aims = np.r_[exact, constants[out]], np.r_[aims, bound[out]]
            errors = np.r_[errors, doubt[out]]
        if not len(exact):
            return _Observations(new, old, step.values, step.noise)
        new, old = (
            np.vstack((np.eye(rows.count)[exact], new)),
            np.pad(old, ((len(exact), 0), (0, 0))),
        )
        return _Observations(new, old, np.r_[aims, step.values], np.r_[errors, step.noise])

    def _update(
        self, step: Step, slopes: Floats, surprise: Floats, errors: Floats
    ) -> tuple[Update, Bools]:
        """Take the samples that lie furthest from what all else predicts for spikes, one by one."""
        first, spikes = len(errors) - len(step.sensors), np.zeros(len(step.sensors), bool)
        while True:
            noise = np.diag(errors)
            if self._correlated:  # Only samples of one moment are, and no spike is.
                alike = (step.back == step.back[:, None]) & ~spikes & ~spikes[:, None]
                table = self._correlation[np.ix_(step.sensors, step.sensors)] * alike
                np.fill_diagonal(table, 1.0)
                noise[first:, first:] = errors[first:, None] * np.linalg.cholesky(table)
            update = Update(slopes, noise, surprise)
            distances, deviations = update.left_out()
            far = np.abs(distances / deviations)[first:] * ~spikes
            if not far.max(initial=0) > GATE:
                return update, spikes
            spikes[worst := far.argmax()] = True
            square = _SPIKE_SQUARE * 2.0 ** min(self.runs[step.sensors[worst]], 100)
            errors[first + worst] = np.hypot(
                errors[first + worst], distances[first + worst] / square**0.5
            )

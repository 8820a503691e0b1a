"""The search for the best fit of a train, and for the terms that it needs."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from spinstop.processing.cpmg.basis_set import Pulses
from spinstop.processing.cpmg.fit import (
    FitProblem,
    Terms,
    TrainFit,
    chi2_gains,
    linear_start,
    project_out,
    refined,
    refitted,
)
from spinstop.processing.cpmg.narrow import NARROW_CENTRES
from spinstop.processing.cpmg.spreads import GAUSSIAN, ONE_SIZE, UNIFORM
from spinstop.processing.types import RealArray

MAX_DECAYS = 3
"""More exponentials than these cannot be told apart in one train."""

NARROW_PRICE = 10.0
"""The fall in χ² at which a narrow line, with its further parameters, is as likely as a wide one."""
NARROW_PROMISE = 5.0
"""The fall in χ² that a start on a narrow line must promise, beyond the 1 that noise gives for each term."""

# No usable coil has a larger rms error of its flip angles.
_MOST_FLIP_ERROR = 0.2
# The falls in χ² that earn a further term, and another shape of B1 spread. Noise gives the first less than
# once in 10,000 analyses.
_NEW_TERM, _NEW_SHAPE = 22.0, 5.0
# A compound's couplings and shifts are fitted once its amplitude is so many standard errors above zero.
_CLEAR_SIGMAS = 4.0
# A reduced χ² above this may be that of a false minimum, so the fit gets another start.
_FALSE_MINIMUM = 2.0


def fit_all(problem: FitProblem) -> TrainFit:
    """The best fit with every candidate.

    Slow modulation and T2s can stand in for each other, so there are false minima. The fit starts both from
    all compounds at once and from the one that does best alone.
    """
    rows = tuple(range(len(problem.basis.systems) + 1))
    fits = [_with_changes(from_grid(problem, rows[1:]))]
    if len(rows) > 2:
        alone = _with_changes(min((from_grid(problem, (row,)) for row in rows[1:]), key=_cost))
        start = linear_start(
            problem,
            alone.terms._replace(rows=rows),
            alone.log_rates[np.minimum(rows, 1)],
            alone.pulses,
            alone,
        )
        fits.append(refined(start))
    wide = best_shape(min(fits, key=_cost))
    # Where a wide line fits, a narrow one is left to the rivals, which try it with fewer compounds.
    is_good = wide.cost < len(problem.tops) + np.sqrt(2 * len(problem.tops))
    best = _with_changes(extended(wide) if is_good else best_extended(wide))
    return best if best.cost_scale < _FALSE_MINIMUM else min(best, _decays_first(problem), key=score)


def _decays_first(problem: FitProblem) -> TrainFit:
    """A fit with every candidate, in which the best one gets the water's further decays before the others.

    Otherwise the others can stand in for fast water and for other shifts, and hold the fit there.
    """
    rows = range(1, len(problem.basis.systems) + 1)
    fit = min((extended(from_grid(problem, (row,))) for row in rows), key=_cost)
    changed = tuple(filter(problem.basis.can_change, fit.rows[1:2]))
    fit = extended(refitted(fit, fit.terms._replace(changed=changed)))
    others = [row for row in rows if row not in fit.rows]
    log_rates = np.append(fit.log_rates, [problem.log_rate] * len(others))
    return refitted(fit, fit.terms._replace(rows=(*fit.rows, *others)), log_rates)


def keep_only(fit: TrainFit, compounds: Collection[int]) -> TrainFit:
    """The fit again, with the singlet and these rows, whose couplings and shifts are free."""
    kept = [term for term, row in enumerate(fit.rows) if row == 0 or row in compounds]
    changed = tuple(filter(fit.problem.basis.can_change, sorted(compounds)))
    terms = fit.terms._replace(rows=tuple(fit.rows[term] for term in kept), changed=changed)
    if terms == fit.terms:
        return fit
    smaller = refitted(fit, terms, fit.log_rates[kept])
    if smaller.cost > fit.cost + _NEW_SHAPE:
        smaller = min(smaller, restarted(smaller), key=_cost)
    return extended(smaller)


def restarted(fit: TrainFit) -> TrainFit:
    """The same compounds with one singlet on a wide line, fitted afresh from the grid."""
    fresh = from_grid(fit.problem, tuple(row for row in fit.rows if row))
    return refitted(fresh, fresh.terms._replace(changed=fit.terms.changed))


def from_grid(problem: FitProblem, compounds: tuple[int, ...]) -> TrainFit:
    """The singlet and these rows, from the best point of the grid and from the best with perfect pulses."""
    basis, terms = problem.basis, Terms((0, *compounds), offset=problem.offset_error > 0)
    if not compounds:
        return refined(linear_start(problem, terms, np.array([problem.log_rate]), Pulses()))
    # The singlet is far the strongest term, so its rate is left free to second order.
    singlet = np.exp(-np.exp(problem.log_rate) * basis.times) * basis.times ** np.arange(3)[:, None]
    trains = project_out(singlet, basis.grid_trains[:, compounds])
    overlaps = (trains @ problem.tops)[..., None]
    gains = (overlaps * (np.linalg.pinv(trains @ trains.mT, hermitian=True) @ overlaps)).sum(axis=(1, 2))
    fits: list[TrainFit] = []
    for point in dict.fromkeys([gains.argmax(), (gains * (basis.grid[:, 0] == 0)).argmax()]):
        flip_variance, rate = basis.grid[point]
        pulses = Pulses(UNIFORM, (flip_variance,))
        log_rates = np.array([problem.log_rate, *[np.log(rate)] * len(compounds)])
        log_rates[0] = best_decay(linear_start(problem, terms, log_rates, pulses), instead_of=0)[1]
        fits.append(refined(linear_start(problem, terms, log_rates, pulses)))
    return min(fits, key=_cost)


def best_shape(fit: TrainFit) -> TrainFit:
    """The fit with the spread of flip angles that suits it best."""
    best = min(other_shapes(fit), key=_cost, default=fit)
    return best if best.cost < fit.cost - _NEW_SHAPE else fit


def other_shapes(fit: TrainFit) -> list[TrainFit]:
    """The fit with each other shape of B1 spread. Good pulses show no shape, and give none."""
    shapes = [shape for shape in (UNIFORM, GAUSSIAN, ONE_SIZE) if shape != fit.terms.shape]
    if fit.flip_variance < 0.02**2:
        return []
    return [refined(replace(fit, terms=fit.terms._replace(shape=shape))) for shape in shapes]


def best_decay(fit: TrainFit, instead_of: int | None = None) -> tuple[float, float]:
    """The fall in χ² from the best further plain decay, or the best in place of a term, and its ln rate."""
    problem = fit.problem
    rates, decays = problem.decay_grid
    target, others = fit.residual * problem.weights, fit.jacobian
    if instead_of is not None:
        target, others = problem.tops * problem.weights, np.delete(fit.trains, instead_of, axis=0)
    rest = project_out(others * problem.weights, np.vstack([target, decays]))
    gains = chi2_gains(rest[1:], rest[0])
    return float(gains.max()), float(np.log(rates[gains.argmax()]))


def linear_gain(fit: TrainFit, columns: RealArray) -> float:
    """The fall in χ² that further linear terms [terms, echoes] promise, to first order."""
    weights = fit.problem.weights
    rest = project_out(fit.jacobian * weights, np.vstack([fit.residual, columns]) * weights)
    return float(rest[0] @ rest[0] - (project_out(rest[1:], rest[0]) ** 2).sum())


def extended(fit: TrainFit) -> TrainFit:
    """The fit with the further decays, offset and alternation that the data demand."""
    while len(fit.problem.tops) > 3 * len(fit.values):
        trials = [trial for trial in _extensions(fit) if is_physical(trial)]
        best = min(trials, key=lambda trial: trial.cost + 4 * len(trial.values), default=fit)
        # Where the model is wrong in other ways, a further term must earn more.
        if best.cost > fit.cost - _NEW_TERM * best.cost_scale:
            break
        fit = best
    return fit


def is_physical(fit: TrainFit) -> bool:
    """Several decays must all be positive. A large offset is believed only under a train that has decayed."""
    singlets = fit.amplitudes[np.array(fit.rows) == 0]
    has_decayed = fit.rates.min() * fit.problem.basis.duration_s > 3
    is_small = abs(fit.offset) < 0.2 * np.abs(fit.problem.tops).max()
    return bool((is_small or has_decayed) and (len(singlets) == 1 or (singlets > 0).all()))


def score(fit: TrainFit) -> float:
    """χ², with a price on further terms and on a narrow line.

    A narrow line can mimic part of any misfit, such as that of an unknown compound. It must remove most.
    """
    terms, echoes = fit.terms, len(fit.model)
    prices = 8 * (len(fit.rows) + terms.alternation) + 4 * terms.offset + NARROW_PRICE * terms.narrow
    return fit.cost + prices * fit.cost_scale + 2 * terms.narrow * max(fit.cost - 2 * echoes, 0.0)


def on_narrow_line(fit: TrainFit, least_gain: float) -> list[TrainFit]:
    """The same terms on a narrow line, for each shape of spread whose best start gains `least_gain` in χ².

    Every start is judged by a linear fit, in which each T2 is free to first order. It may keep a share of
    the present model, as a line of some width would.
    """
    problem, basis, weights = fit.problem, fit.problem.basis, fit.problem.weights
    if basis.narrow is None:
        return []
    # On the wrong kind of line a compound's T2 can be far out.
    singlets, near = np.array(fit.rows) == 0, problem.log_rate + np.array([-0.5, 0.5])
    log_rates = np.where(singlets, fit.log_rates, fit.log_rates.clip(*near))
    decays = np.exp(-np.outer(np.where(singlets, fit.rates, np.exp(log_rates)), basis.times)) * weights
    trains = basis.narrow.start_patterns[:, :, [row for row in fit.rows if row]] * decays[~singlets]
    ripples = basis.narrow.start_ripples * decays[0]
    own = np.concatenate([trains[:, 0], trains[:, 0] * basis.times, trains[:, 1], ripples], axis=1)
    smooth = [decays[singlets] * basis.times**power for power in (0, 1)]
    shared = np.vstack([*smooth, fit.model * weights, fit.jacobian[fit.layout.water.start :] * weights])
    own = project_out(shared, own.reshape(-1, own.shape[-1])).reshape(own.shape)
    target = project_out(shared, problem.tops * weights)
    normal, overlaps, count = own @ own.mT, own @ target, len(own[0])
    normal += np.eye(count) * (1e-9 * normal + 1e-12 * normal.max() + 1e-300)
    sizes = np.linalg.solve(normal, overlaps[..., None])[..., 0]
    costs = target @ target - np.vecdot(sizes, overlaps)

    fits = []
    for shape in (UNIFORM, ONE_SIZE):
        start = int(np.where([each[0] == shape for each in basis.narrow.starts], costs, np.inf).argmin())
        if costs[start] < fit.cost - least_gain - count:
            pulses = Pulses(shape, (*basis.narrow.starts[start][1:], *NARROW_CENTRES[1:]))
            fits.append(
                refined(linear_start(problem, fit.terms._replace(alternation=False), log_rates, pulses))
            )
    if fits and fits[0].terms.shape == UNIFORM and fits[0].cost < fit.cost - NARROW_PRICE:
        fits.append(refined(replace(fits[0], terms=fits[0].terms._replace(shape=GAUSSIAN))))
    return [each for each in fits if each.flip_variance < _MOST_FLIP_ERROR**2]


def _cost(fit: TrainFit) -> float:
    return fit.cost


def best_extended(wide: TrainFit) -> TrainFit:
    """The better of a wide and a narrow line, each with the further terms that it needs."""
    best = extended(wide)
    # A narrow line is of use only if it removes much of the misfit, and of what further terms remove.
    least_gain = max(NARROW_PROMISE + NARROW_PRICE / 2, (wide.cost - min(best.cost, len(wide.model))) / 3)
    narrow = sorted(on_narrow_line(wide, least_gain), key=score)[:1]
    return min([best, *(extended(each) for each in narrow if each.cost < 2 * best.cost)], key=score)


def _with_changes(fit: TrainFit) -> TrainFit:
    """The fit with free couplings and shifts for each compound that is clearly there."""
    errors = np.linalg.norm(fit.response[fit.layout.amplitudes], axis=1) * np.sqrt(fit.cost_scale)
    clear = [row for row, ok in zip(fit.rows, fit.amplitudes > _CLEAR_SIGMAS * errors, strict=True) if ok]
    changed = tuple(sorted({*fit.terms.changed, *filter(fit.problem.basis.can_change, clear)}))
    return fit if changed == fit.terms.changed else refitted(fit, fit.terms._replace(changed=changed))


def _extensions(fit: TrainFit) -> Iterator[TrainFit]:
    """The fit with each further term that promises half of the fall in χ² that it needs."""
    terms, needed = fit.terms, _NEW_TERM * fit.cost_scale / 2
    if not terms.alternation and linear_gain(fit, fit.problem.alternations) > needed:
        yield refitted(fit, terms._replace(alternation=True))
    gain, log_rate = best_decay(fit)
    is_magnitude = fit.problem.magnitude_noise is not None
    if not terms.offset and (gain > needed or is_magnitude):
        yield refitted(fit, terms._replace(offset=True))
    if not terms.offset and is_magnitude:
        # Under a negative offset the signal passes through zero, and its magnitude rises again.
        start = linear_start(fit.problem, terms._replace(offset=True), fit.log_rates - 0.1, fit.pulses, fit)
        start.values[start.layout.offset] = -2 * fit.problem.tops[-1]
        yield refined(start)
    if gain > needed and fit.rows.count(0) < MAX_DECAYS:
        for rate in (log_rate, fit.log_rates[0] - 1, fit.log_rates[0] + 1):
            yield with_decay(fit, rate)


def with_decay(fit: TrainFit, log_rate: float) -> TrainFit:
    """The best fit with one more plain decay, starting from this ln rate."""
    start = linear_start(
        fit.problem,
        fit.terms._replace(rows=(*fit.rows, 0)),
        np.append(fit.log_rates, log_rate),
        fit.pulses,
        fit,
    )
    if fit.problem.magnitude_noise is not None and fit.offset < 0:
        # A linear start knows nothing of the change of sign, so the new decay starts small instead.
        start.values[start.layout.amplitudes] = *fit.amplitudes, 0.01 * fit.amplitudes[0]
        start.values[start.layout.offset.start :] = fit.values[fit.layout.offset.start :]
    return refined(start)

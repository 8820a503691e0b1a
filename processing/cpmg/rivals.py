"""The other models against which a fit is held before its concentrations, or its T2, are quoted.

A rival has a second water T2, another compound, an offset, or other pulses. Each model has a chance in
proportion to exp(−score / 2), where the score is χ² plus a price for each further term. The best gives the
result, and the others widen its error by their chance times the square of their disagreement (model
averaging: Buckland, Burnham and Augustin, Biometrics 53, 603, 1997). So a run cannot stop on `precision`
while a rival fits as well and gives another answer.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spinstop.processing.cpmg import search
from spinstop.processing.cpmg.fit import TrainFit, linear_start, refined, refitted

# The prices in χ². That of a second water T2 weighs runs that stop wrongly on two water T2s against the
# transients that one T2 then takes; `benchmarks.cpmg` measures both.
_DECAY_PRICE, _COMPOUND_PRICE, _OFFSET_PRICE = 11.0, 10.0, 8.0
# A rival with a smaller chance than this could not double an error even if it were 50 errors away.
_LEAST_CHANCE = 1e-3
# A linear term that promises a smaller fall in χ² than this is not followed up.
_LEAST_PROMISE = 3.0
# A second water T2 is sought from these multiples of the train's overall rate.
_WATER_STARTS = (3.0, 10.0)


class Rival(NamedTuple):
    """A model that may be the right one in place of the best."""

    fit: TrainFit
    chance: float


def with_rivals(
    fit: TrainFit, free_water: bool, known: Sequence[TrainFit] = ()
) -> tuple[TrainFit, list[Rival]]:
    """The best model with the compounds of `fit`, and its rivals.

    Args:
        fit: A fit with the detected compounds.
        free_water: Whether the water may decay in any way. If so, a second T2 is no rival.
        known: Rivals that have been fitted already.
    """
    if free_water:
        fit = with_free_water(fit)
    fits = [fit, *_other_pulses(fit)]
    fit = min(fits, key=_score)
    if not free_water:
        fits += _other_waters(fit)
    leading = min(fits, key=_score)
    return _ranked(fit, [*fits, *known, *_with_offset(leading), *_other_compounds(leading)])


def is_likelier_than_fast_water(fit: TrainFit, smaller: TrainFit) -> bool:
    """Whether the further compounds of `fit` explain the train better than the further T2 of `smaller`.

    The slow modulation of a compound that is not yet detected looks much like a fast decay of the water.
    """
    return smaller.rows.count(0) > fit.rows.count(0) and _score(fit) < _score(smaller)


def plain_rivals(fit: TrainFit) -> tuple[TrainFit, list[Rival]]:
    """The better of a plain decay with and without an offset, and the other as its rival.

    An offset far too small to be sure of can move a long T2 by many errors.
    """
    return _ranked(fit, [fit, *_with_offset(fit)])


def _ranked(fit: TrainFit, fits: list[TrainFit]) -> tuple[TrainFit, list[Rival]]:
    """The best of `fits` that has the compounds of `fit`, and the others that have a chance."""
    distinct = {each.terms: each for each in sorted(fits, key=_score, reverse=True)}
    ranked = sorted(distinct.values(), key=_score)
    scores = np.array([_score(each) for each in ranked]) / ranked[0].cost_scale
    odds = np.exp((scores[0] - scores) / 2)
    # Only detection may add a compound to the result.
    best = next(each for each in ranked if set(each.rows) == set(fit.rows))
    rivals = map(Rival, ranked, (odds / odds.sum()).tolist())
    return best, [rival for rival in rivals if rival.fit is not best and rival.chance > _LEAST_CHANCE]


def with_free_water(fit: TrainFit) -> TrainFit:
    """The fit with one singlet that may decay in any smooth way, which also covers a small offset."""
    kept = [0, *(term for term, row in enumerate(fit.rows) if row)]
    terms = fit.terms._replace(rows=tuple(fit.rows[term] for term in kept), free_water=True)
    return refitted(fit, terms, fit.log_rates[kept])


def difference(best: TrainFit, rival: TrainFit) -> str:
    """What sets a rival apart, as the subject of a sentence."""
    if extra := set(rival.rows) - set(best.rows):
        return f"a trace of {best.problem.basis.systems[extra.pop() - 1].name}"
    if more_decays := rival.rows.count(0) - best.rows.count(0):
        return "a further T2 of the water" if more_decays > 0 else "one T2 of the water"
    return "a receiver offset" if rival.terms.offset != best.terms.offset else "another spread of flip angles"


def _score(fit: TrainFit) -> float:
    terms, decays = fit.terms, fit.rows.count(0)
    prices = _DECAY_PRICE * decays + _COMPOUND_PRICE * (len(fit.rows) - decays) + _OFFSET_PRICE * terms.offset
    # These prices replace those of the search.
    return search.score(fit) + (prices - 8 * len(fit.rows) - 4 * terms.offset) * fit.cost_scale


def _other_pulses(fit: TrainFit) -> list[TrainFit]:
    if not fit.terms.narrow:
        return [*search.other_shapes(fit), *search.on_narrow_line(fit, search.NARROW_PROMISE)]
    # With fewer compounds the starts are judged more sharply, so the narrow line gets a second search.
    wide = search.best_shape(search.restarted(fit))
    wide = with_free_water(wide) if fit.terms.free_water else search.extended(wide)
    return [wide, *search.on_narrow_line(wide, search.NARROW_PROMISE)]


def _other_waters(fit: TrainFit) -> Iterator[TrainFit]:
    """Fits with one more plain decay.

    A compound with too large an amplitude and too short a T2 can stand in for fast water. That is a false
    minimum, so these fits start from compounds that decay as the whole train does.
    """
    if fit.rows.count(0) == search.MAX_DECAYS:
        return
    problem, terms = fit.problem, fit.terms._replace(rows=(*fit.rows, 0))
    log_rates = np.where(np.array(fit.rows) == 0, fit.log_rates, problem.log_rate)
    starts = [np.append(log_rates, problem.log_rate + np.log(factor)) for factor in _WATER_STARTS]
    trials = [refined(linear_start(problem, terms, start, fit.pulses, fit)) for start in starts]
    gain, log_rate = search.best_decay(fit)
    if gain > _LEAST_PROMISE:
        trials.append(search.with_decay(fit, log_rate))
    yield from filter(search.is_physical, trials)


def _with_offset(fit: TrainFit) -> Iterator[TrainFit]:
    if not fit.terms.offset and search.linear_gain(fit, np.ones((1, len(fit.model)))) > _LEAST_PROMISE:
        yield from filter(search.is_physical, [refitted(fit, fit.terms._replace(offset=True))])


def _other_compounds(fit: TrainFit) -> Iterator[TrainFit]:
    """Fits with a candidate that was not detected."""
    problem, terms = fit.problem, fit.terms
    decay = np.exp(-np.exp(problem.log_rate) * problem.basis.times)
    for row in sorted(set(range(len(problem.basis.systems) + 1)) - set(fit.rows)):
        if search.linear_gain(fit, problem.basis.patterns(fit.pulses, (row,))[0] * decay) > _LEAST_PROMISE:
            rates = np.append(fit.log_rates, problem.log_rate)
            trial = refitted(fit, terms._replace(rows=(*fit.rows, row)), rates)
            if trial.amplitudes[-1] > 0 and search.is_physical(trial):
                yield trial

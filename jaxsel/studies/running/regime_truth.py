"""The true values of a model with regimes."""

from collections.abc import Mapping
from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsel.data import terms
from jaxsel.data.formulas import Formula, Term
from jaxsel.models.regimes.posing import Statement, coefficient_labels, effect_label
from jaxsel.numerics.draws import make_key
from jaxsel.runtime.entry import double_precision
from jaxsel.studies.config.grid import look_up, split_cell
from jaxsel.studies.config.schema import Cell
from jaxsel.studies.running.programs import Programs
from jaxsel.studies.simulation.regimes import SimulatedRegimes
from jaxsel.studies.simulation.simulator import DescribedSimulator

#: Effects on the treated are means over this many simulated rows.
_POPULATION = 2**22


def _of_terms(formula: Formula, true: Mapping[Term, float]) -> np.ndarray:
    """Zero for a term that the simulator leaves out."""
    stated = {frozenset(term): value for term, value in true.items()}
    return np.array([stated.get(frozenset(term), 0.0) for term in formula.terms])


def _labelled(stem: str, name: str, formula: Formula, values: np.ndarray) -> dict[str, float]:
    labels = coefficient_labels(stem, name, [terms.term_name(term) for term in formula.terms])
    return dict(zip(labels, values, strict=True))


def _outcome(simulator: DescribedSimulator, equation: str, cell: Cell) -> dict[Term, float]:
    """The intercept includes the mean of the equation's own error."""
    true = simulator.coefficients_by_term(equation, cell)
    mean = simulator.errors(cell).moments()[0][list(simulator.table.equations).index(equation)]
    return true | {(): true.get((), 0.0) + mean}


def _lambdas(regimes: SimulatedRegimes, stated: Statement, place: int) -> dict[str, float]:
    """They have true values only if the correction is right for the regime's error."""
    names, correction = stated.alternatives.names, stated.correction
    loadings = np.array(regimes.loadings(int(names[place])))[list(map(int, names))]
    shown = correction.alternatives(place)
    spanned = np.allclose(loadings[shown] @ correction.basis(place), loadings)
    if loadings.any() and not (spanned and correction.name in regimes.shocks.corrections):
        return {}
    labels = coefficient_labels("lambda", names[place], [names[j] for j in shown])
    return dict(zip(labels, loadings[shown], strict=True))


def regime_truth(simulator: DescribedSimulator, stated: Statement, cell: Cell) -> dict[str, float]:
    """Of the coefficients and lambdas, if the model is of the simulated choice and outcome."""
    regimes, names = simulator.regimes(cell), stated.alternatives.names
    if regimes is None or stated.alternatives.choice.text != regimes.table.choice:
        return {}
    if set(names) != set(map(str, range(len(regimes.table.alternatives)))):
        return {}
    truth: dict[str, float] = {}
    base, *others = (_of_terms(stated.selection, regimes.utility(int(name))) for name in names)
    for name, own in zip(names[1:], others, strict=True):
        truth |= _labelled("selection", name, stated.selection, own - base)
    for place, formula in stated.outcomes.items():
        equation = regimes.outcomes.get(int(names[place]))
        if equation and formula.response and formula.response.text == regimes.table.response:
            values = _of_terms(formula, _outcome(simulator, equation, cell))
            truth |= _labelled("outcome", names[place], formula, values)
            truth |= _lambdas(regimes, stated, place)
    return truth


def true_effects(simulator: DescribedSimulator, cell: Cell, programs: Programs) -> dict[str, float]:
    """The mean gain of each regime's choosers over each other regime, by simulation."""
    regimes = simulator.regimes(cell)
    if regimes is None or len(regimes.outcomes) < 2:
        return {}
    static, numbers = split_cell(cell, simulator.table.n)
    responses = [simulator.table.equations[name].response for name in regimes.outcomes.values()]

    def totals(key: Array, numbers: Cell) -> Array:
        columns = simulator(key, dict(static) | numbers)
        chosen = columns[regimes.table.choice] == np.array([*regimes.outcomes])[:, None]
        return chosen @ jnp.stack([*(columns[x] for x in responses), jnp.ones(chosen.shape[1])]).T

    def program(numbers: Cell) -> Array:
        count = -(-_POPULATION // look_up(simulator.table.n, cell, "simulator.n"))
        keys = jax.random.split(make_key(0), count)
        return lax.map(lambda key: totals(key, numbers), keys).sum(axis=0)

    with double_precision():
        sums = np.asarray(programs.call(("effects", static), program, jax.devices()[0], numbers))
    means, names = sums[:, :-1] / sums[:, -1:], list(map(str, regimes.outcomes))
    return {
        effect_label(names[j], names[k]): float(means[j, j] - means[j, k])
        for j, k in permutations(range(len(names)), 2)
    }

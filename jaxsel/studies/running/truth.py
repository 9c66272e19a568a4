"""The true value of each quantity that an estimator reports, in one cell."""

import math

import numpy as np
from scipy.special import digamma, polygamma

from jaxsel.data import terms
from jaxsel.data.structure import Structure
from jaxsel.latent.laws.normal import Normal
from jaxsel.models.family.base import StatedFamily
from jaxsel.models.system.base import StatedSystem
from jaxsel.studies.config.schema import Cell
from jaxsel.studies.running.estimators import LOG_SD, StudyEstimator
from jaxsel.studies.simulation.equations import EquationOptions
from jaxsel.studies.simulation.simulator import DescribedSimulator


def _matching_equations(simulator: DescribedSimulator, structure: Structure) -> dict[str, str]:
    """Estimated equation -> simulated one: by its response column, and then by name."""
    matches = {}
    for name, response in structure.equations.items():
        left, simulated = response.parsed.response, simulator.table.equations
        fitting = [
            other
            for other, equation in simulated.items()
            if (other == name if left is None else left.bare and left.text == equation.response)
        ]
        if len(fitting) == 1 or name in fitting:
            matches[name] = name if name in fitting else fitting[0]
    return matches


def _by_label(equation: str, stated: dict) -> dict[str, float]:
    return {f"{equation}[{terms.term_name(term)}]": value for term, value in stated.items()}


def _coefficients(simulator: DescribedSimulator, name: str, cell: Cell) -> dict:
    return dict(zip(simulator.terms[name], simulator.coefficients(name, cell), strict=True))


def _choice_truth(simulator: DescribedSimulator, column: str, cell: Cell) -> dict[str, float]:
    """The person's coefficients and the covariance; those of the alternatives need [truth]."""
    equations, errors = simulator.table.equations, simulator.errors(cell)
    responses, names = [e.response for e in equations.values()], list(equations)
    if not set(simulator.table.choices[column]) <= set(responses):
        return {}
    places = [responses.index(utility) for utility in simulator.table.choices[column]]
    truth: dict[str, float] = {}
    for number, j in enumerate(places, start=1):
        own = _by_label(str(number), _coefficients(simulator, names[j], cell))
        own[f"sigma[{number}]"] = errors.scales[j]
        truth |= {label: value / errors.scales[places[0]] for label, value in own.items()}
        truth |= {f"rho[{n},{number}]": errors.correlation[j][k] for n, k in enumerate(places, 1)}
    return truth


def _family_truth(
    simulator: DescribedSimulator, model: StatedFamily, cell: Cell
) -> dict[str, float]:
    """What the equation of the model's response states, under the labels that families use."""
    column, equations = model.response.text, simulator.table.equations
    if column in simulator.table.choices:
        return _choice_truth(simulator, column, cell)
    name = next((name for name, e in equations.items() if e.response == column), None)
    if name is None:
        return {}
    options, errors = EquationOptions(simulator.table, name, cell), simulator.errors(cell)
    j, (mean, covariance) = list(equations).index(name), errors.moments()
    truth = {f"outcome[{terms.term_name(term)}]": 0.0 for term in model.formula.terms}
    truth |= _by_label("outcome", _coefficients(simulator, name, cell))
    level = truth.get("outcome[Intercept]", 0.0)
    if options.table.kind == "duration":
        variance = options.value("frailty")
        additive = model.arguments.get("frailty") not in (True, False)
        if additive and variance and not options.table.discrete:
            # A Dirichlet process is the law of the gamma frailty's logarithm, less its mean.
            level += digamma(1 / variance) + math.log(variance)
            variance = float(polygamma(1, 1 / variance))
        if list(model.arguments.get("breaks") or ()) == options.table.breaks:
            truth |= {
                f"baseline[{k}]": level + x for k, x in enumerate(options.value("baseline"), 1)
            }
        return truth | {"frailty_variance": variance}
    student = model.arguments.get("errors") == "t"
    scale = errors.scales[j] if errors.law in ("normal", "t") else math.nan
    sigma = scale if student else math.sqrt(covariance[j, j])
    truth |= {
        "outcome[Intercept]": level + mean[j],
        "nu": errors.values.get("nu", math.inf) + 0 * scale,
    }
    truth |= _by_label("variance", options.by_term("variance"))
    truth["variance[Intercept]"] = truth.get("variance[Intercept]", 0.0) + 2 * math.log(sigma)
    random = [terms.term_name(term) for term in options.by_term("random")]
    truth |= {f"rho[{a},{b}]": 0.0 for a in random for b in random}
    truth |= _by_label("sigma", options.by_term("random"))
    return truth | ({} if options.table.variance else {"sigma": sigma})


def true_values(
    simulator: DescribedSimulator, estimator: StudyEstimator, cell: Cell
) -> dict[str, float]:
    """Label -> truth, for the labels that have one.

    Coefficients are as simulated, and zero for terms that the simulator leaves out; an intercept
    includes the error's mean. For t errors fitted to t or normal ones, sigma is the scale;
    for any other fitted law it is the error's standard deviation.
    """
    found: dict[str, float] = {}
    if isinstance(estimator.model, StatedFamily):
        found = _family_truth(simulator, estimator.model, cell)
    elif isinstance(estimator.model, StatedSystem):
        found = _system_truth(simulator, estimator.model, cell)
    return {label: float(value) for label, value in found.items() if label in estimator.kinds}


def _system_truth(
    simulator: DescribedSimulator, model: StatedSystem, cell: Cell
) -> dict[str, float]:
    structure, fitted, errors = model.stated, model.error_model, simulator.errors(cell)
    names, matches = list(simulator.table.equations), _matching_equations(simulator, structure)
    mean, covariance = errors.moments()
    deviations = np.sqrt(np.diagonal(covariance))
    elliptical = errors.law in ("normal", "t", "contaminated")
    correlation = (
        np.array(errors.correlation)
        if elliptical
        else covariance / np.outer(deviations, deviations)
    )
    truth: dict[str, float] = {}
    for name, source in matches.items():
        j, response = names.index(source), structure.equations[name]
        unit = 1.0
        if response.kind in ("binary", "ordered"):
            # A mixture reports an equation without a scale in units of its error's sd.
            unit = errors.scales[j] if fitted.mixture is None else deviations[j]
        stated = {frozenset(t): v for t, v in _coefficients(simulator, source, cell).items()}
        for term in response.parsed.terms:
            value = stated.get(frozenset(term), 0.0) + (0.0 if term else mean[j])
            truth[f"{name}[{terms.term_name(term)}]"] = value / unit
        if response.parsed.smooths:
            # It takes in each function's value at its first point, which varies by data set.
            truth.pop(f"{name}[{terms.INTERCEPT}]", None)
        for number, point in enumerate(simulator.cutpoints(source, cell), start=2):
            truth[structure.cutpoint_label(name, number)] = point / unit
        if fitted.law == Normal():
            truth[structure.sigma_label(name)] = deviations[j]
        elif fitted.student and errors.law in ("normal", "t"):
            truth[structure.sigma_label(name)] = errors.scales[j]
            truth["nu"] = errors.values.get("nu", math.inf)
        if name == "outcome":
            truth[LOG_SD] = math.log(deviations[j])
        for other in matches.keys() - {name}:
            truth[structure.rho_label(name, other)] = correlation[j, names.index(matches[other])]
    for ending in ("", *(f"[{name}]" for name in matches)):
        rho, sigma = (truth.get(stem + ending, math.nan) for stem in ("rho", "sigma"))
        truth[f"lambda{ending}"] = 0.0 if rho == 0 else rho * sigma
    return truth

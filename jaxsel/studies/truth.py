"""The true value of each quantity that an estimator reports, in one cell."""

import math

import numpy as np

from jaxsel.studies import terms
from jaxsel.studies.estimators import LOG_SD, Estimator
from jaxsel.studies.schema import Cell
from jaxsel.studies.simulators import DescribedSimulator


def _matching_equations(simulator: DescribedSimulator, estimator: Estimator) -> dict[str, str]:
    """Estimated equation -> simulated one: by its response column, and then by name."""
    matches = {}
    for name, response in estimator.structure.equations.items():
        left, simulated = response.parsed.response, simulator.table.equations
        fitting = [
            other
            for other, equation in simulated.items()
            if (other == name if left is None else left.bare and left.text == equation.response)
        ]
        if len(fitting) == 1 or name in fitting:
            matches[name] = name if name in fitting else fitting[0]
    return matches


def true_values(
    simulator: DescribedSimulator, estimator: Estimator, cell: Cell
) -> dict[str, float]:
    """Label -> truth, for the labels that have one.

    Coefficients are as simulated, and zero for terms that the simulator leaves out; an intercept
    includes the error's mean. For t errors fitted to t or normal ones, sigma is the scale;
    for any other fitted law it is the error's standard deviation.
    """
    structure, errors = estimator.structure, simulator.errors(cell)
    names, matches = list(simulator.table.equations), _matching_equations(simulator, estimator)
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
        unit = errors.scales[j] if response.kind in ("binary", "ordered") else 1.0
        if not isinstance(estimator.errors, str) and response.kind == "binary":
            unit = deviations[j]
        stated = dict(
            zip(
                map(frozenset, simulator.terms[source]),
                simulator.coefficients(source, cell),
                strict=True,
            )
        )
        for term in response.parsed.terms:
            value = stated.get(frozenset(term), 0.0) + (0.0 if term else mean[j])
            truth[f"{name}[{terms.term_name(term)}]"] = value / unit
        if response.parsed.smooths:
            # It takes in each function's value at its first point, which varies by data set.
            truth.pop(f"{name}[{terms.INTERCEPT}]", None)
        for number, point in enumerate(simulator.cutpoints(source, cell), start=2):
            truth[structure.cutpoint_label(name, number)] = point / unit
        if estimator.errors != "t":
            truth[structure.sigma_label(name)] = deviations[j]
        elif errors.law in ("normal", "t"):
            truth[structure.sigma_label(name)] = errors.scales[j]
            truth["nu"] = errors.values.get("nu", math.inf)
        if name == "outcome":
            truth[LOG_SD] = math.log(deviations[j])
        for other in matches.keys() - {name}:
            truth[structure.rho_label(name, other)] = correlation[j, names.index(matches[other])]
    truth["lambda"] = truth.get("rho", math.nan) * truth.get("sigma", math.nan)
    if truth.get("rho") == 0:
        truth["lambda"] = 0.0
    return {label: float(value) for label, value in truth.items() if label in estimator.kinds}

"""The true values of a system of latent equations."""

import math
from dataclasses import replace

import numpy as np

from jaxsel.data import terms
from jaxsel.data.structure import Structure
from jaxsel.latent.laws.normal import Normal
from jaxsel.models.system.base import StatedSystem
from jaxsel.models.system.copula import Copula
from jaxsel.studies.config.schema import Cell
from jaxsel.studies.running.estimators import LOG_SD
from jaxsel.studies.simulation.copulas import CopulaErrors
from jaxsel.studies.simulation.effects import GroupEffects
from jaxsel.studies.simulation.equations import EquationOptions
from jaxsel.studies.simulation.errors import SimulatedErrors
from jaxsel.studies.simulation.simulator import DescribedSimulator


def matching_equations(simulator: DescribedSimulator, structure: Structure) -> dict[str, str]:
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


def by_label(equation: str, stated: dict) -> dict[str, float]:
    return {f"{equation}[{terms.term_name(term)}]": value for term, value in stated.items()}


def _copula_truth(
    structure: Structure, fitted: Copula, errors: SimulatedErrors, places: dict[str, int]
) -> dict[str, float]:
    """Kendall's tau is true of any family. `places` are those of the simulated equations."""
    joined = errors if isinstance(errors, CopulaErrors) else None
    simulated = Copula("gaussian") if errors.law == "normal" else None
    if joined is not None:
        simulated = joined.copula
    truth: dict[str, float] = {}
    for name, j in places.items():
        if name == "selection":
            continue
        tau, theta = (structure.rho_label(name, "selection", stem) for stem in ("tau", "theta"))
        if joined and joined.selection == places["selection"]:
            truth |= {tau: joined.tau(j), theta: float(joined.theta(j))}
        elif errors.law in ("normal", "t", "contaminated"):
            rho = errors.correlation[j][places["selection"]]
            truth |= {tau: 2 / math.pi * math.asin(rho), theta: rho}
        if simulated is None or replace(simulated, margin=fitted.margin) != fitted:
            truth.pop(theta, None)
        if simulated and simulated.margin == fitted.margin:
            truth[structure.sigma_label(name)] = errors.scales[j]
    if errors.law == "t" and fitted.margin == "t":
        truth |= {structure.sigma_label(name): errors.scales[j] for name, j in places.items()}
    if errors.law == "t" or (simulated and simulated.margin != "logistic"):
        truth["nu"] = errors.values.get("nu", math.inf)
    return truth


def _varying_truth(
    structure: Structure, options: EquationOptions, constant: dict[str, float]
) -> dict[str, float]:
    """Of `sigma=` and `rho=`. `constant` holds sigma and rho as they are without covariates."""
    truth = {
        f"{stem}[{terms.term_name(term)}]": 0.0
        for stem, formula in structure.varying.items()
        for term in formula.terms
    }
    halves = {term: value / 2 for term, value in options.by_term("variance").items()}
    truth |= by_label("log_sigma", halves) | by_label("atanh_rho", options.by_term("atanh_rho"))
    sigma, rho = (constant.get(name, math.nan) for name in ("sigma", "rho"))
    for label, value in (("log_sigma", math.log(sigma)), ("atanh_rho", math.atanh(rho))):
        truth[f"{label}[Intercept]"] = truth.get(f"{label}[Intercept]", 0.0) + value
    # Where they vary, no one number is true.
    if options.table.variance:
        truth["sigma"] = math.nan
    if options.table.atanh_rho:
        truth |= dict.fromkeys(["rho", "theta", "tau"], math.nan)
    return truth


def _pooled_errors(simulator: DescribedSimulator, cell: Cell) -> SimulatedErrors:
    """The errors of a model without groups. Normal ones take in the effects on the intercepts."""
    errors = simulator.errors(cell)
    between = GroupEffects(simulator.table, cell).intercept_covariance()
    if errors.law != "normal" or not between.any():
        return errors
    covariance = errors.moments()[1] + between
    scales = np.sqrt(np.diagonal(covariance))
    correlation = covariance / np.outer(scales, scales)
    return replace(errors, scales=scales.tolist(), correlation=correlation.tolist())


def truth_under(
    simulator: DescribedSimulator, model: StatedSystem, cell: Cell, errors: SimulatedErrors
) -> dict[str, float]:
    """The true values, if these are the errors that the model sees."""
    structure, fitted = model.stated, model.error_model
    names, matches = list(simulator.table.equations), matching_equations(simulator, structure)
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
            unit = deviations[j] if fitted.mixed else errors.scales[j]
        stated = {frozenset(t): v for t, v in simulator.coefficients_by_term(source, cell).items()}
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
    if fitted.copula is not None and "selection" in matches:
        places = {name: names.index(source) for name, source in matches.items()}
        truth |= _copula_truth(structure, fitted.copula, errors, places)
    if "outcome" in matches:
        truth |= _varying_truth(
            structure, EquationOptions(simulator.table, matches["outcome"], cell), truth
        )
    for ending in ("", *(f"[{name}]" for name in matches)):
        rho, sigma = (truth.get(stem + ending, math.nan) for stem in ("rho", "sigma"))
        truth[f"lambda{ending}"] = 0.0 if rho == 0 else rho * sigma
    return truth


def system_truth(
    simulator: DescribedSimulator, model: StatedSystem, cell: Cell
) -> dict[str, float]:
    return truth_under(simulator, model, cell, _pooled_errors(simulator, cell))

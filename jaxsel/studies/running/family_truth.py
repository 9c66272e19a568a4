"""The true values of a model that is one `Family`."""

import math

from scipy.special import digamma, polygamma

from jaxsel.data import terms
from jaxsel.models.family.base import StatedFamily
from jaxsel.studies.config.schema import Cell
from jaxsel.studies.running.system_truth import by_label
from jaxsel.studies.simulation.equations import EquationOptions
from jaxsel.studies.simulation.simulator import DescribedSimulator


def _choice_truth(simulator: DescribedSimulator, column: str, cell: Cell) -> dict[str, float]:
    """The person's coefficients and the covariance; those of the alternatives need [truth]."""
    equations, errors = simulator.table.equations, simulator.errors(cell)
    responses, names = [e.response for e in equations.values()], list(equations)
    if not set(simulator.table.choices[column]) <= set(responses):
        return {}
    places = [responses.index(utility) for utility in simulator.table.choices[column]]
    truth: dict[str, float] = {}
    for number, j in enumerate(places, start=1):
        own = by_label(str(number), simulator.coefficients_by_term(names[j], cell))
        own[f"sigma[{number}]"] = errors.scales[j]
        truth |= {label: value / errors.scales[places[0]] for label, value in own.items()}
        truth |= {f"rho[{n},{number}]": errors.correlation[j][k] for n, k in enumerate(places, 1)}
    return truth


def family_truth(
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
    truth |= by_label("outcome", simulator.coefficients_by_term(name, cell))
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
    scale, nu = math.nan, math.nan
    if errors.law in ("normal", "t"):
        scale, nu = errors.scales[j], errors.values.get("nu", math.inf)
    sigma = scale if student else math.sqrt(covariance[j, j])
    truth |= {"outcome[Intercept]": level + mean[j], "nu": nu}
    truth |= by_label("variance", options.by_term("variance"))
    truth["variance[Intercept]"] = truth.get("variance[Intercept]", 0.0) + 2 * math.log(sigma)
    random = [terms.term_name(term) for term in options.by_term("random")]
    truth |= {f"rho[{a},{b}]": 0.0 for a in random for b in random}
    truth |= by_label("sigma", options.by_term("random"))
    return truth | ({} if options.table.variance else {"sigma": sigma})

"""The true value of each quantity that an estimator reports, in one cell."""

from jaxsel.models.family.base import StatedFamily
from jaxsel.models.panel.model import PanelHeckman
from jaxsel.models.regimes.model import MultinomialSelection
from jaxsel.models.system.base import StatedSystem
from jaxsel.studies.config.schema import Cell
from jaxsel.studies.running.estimators import StudyEstimator
from jaxsel.studies.running.family_truth import family_truth
from jaxsel.studies.running.panel_truth import panel_truth
from jaxsel.studies.running.regime_truth import regime_truth
from jaxsel.studies.running.system_truth import system_truth
from jaxsel.studies.simulation.simulator import DescribedSimulator


def true_values(
    simulator: DescribedSimulator, estimator: StudyEstimator, cell: Cell
) -> dict[str, float]:
    """Label -> truth, for the labels that have one.

    Coefficients are as simulated, and zero for terms that the simulator leaves out; an intercept
    includes the error's mean. For t errors fitted to t or normal ones, sigma is the scale;
    for any other fitted law it is the error's standard deviation.
    """
    model = estimator.model
    if isinstance(model, StatedFamily):
        found = family_truth(simulator, model, cell)
    elif isinstance(model, PanelHeckman):
        found = panel_truth(simulator, model, cell, estimator.kinds)
    elif isinstance(model, MultinomialSelection):
        found = regime_truth(simulator, model.stated, cell)
    elif isinstance(model, StatedSystem):
        found = system_truth(simulator, model, cell)
    else:
        return {}
    return {label: float(value) for label, value in found.items() if label in estimator.kinds}

"""What the sampling of the covariates adds to the covariance of averages.

Given the covariates the estimates are centred on the truth, so the two sources of error add.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jaxsel.exceptions import OptionError
from jaxsel.results.scenario import Scenario
from jaxsel.results.uncertainty import Uncertainty


def check_independent_rows(cov_type: str, unit_of_row: np.ndarray) -> None:
    grouped = len(np.unique(unit_of_row)) < len(unit_of_row)
    if "cluster" in cov_type or grouped:
        raise OptionError(
            "population=True needs independent rows. It cannot be used with clusters, groups, or "
            "subjects with several rows."
        )


def _influence(scenario: Scenario, uncertainty: Uncertainty, repeated: bool) -> np.ndarray:
    """Each row's term, whose sum of squares is the variance of their mean."""
    quantities = [block.predictor.quantity(block.inputs()) for block, _ in scenario.blocks()]
    values = np.concatenate([uncertainty.describe(own, None)["estimate"] for own in quantities])
    weights = scenario.weights
    gaps = values - np.average(values, weights=weights)
    return gaps * (np.sqrt(weights) if repeated else weights) / weights.sum()


def sampling_covariance(
    scenarios: Sequence[Scenario], uncertainty: Uncertainty, repeated: bool
) -> np.ndarray:
    """Of the scenarios' means, with the parameters held. `repeated` weights are frequencies."""
    terms = np.concatenate([_influence(own, uncertainty, repeated) for own in scenarios])
    rows = np.concatenate([own.rows.index for own in scenarios])
    numbers = np.repeat(np.arange(len(scenarios)), [len(own.rows) for own in scenarios])
    influence = sparse.csr_array((terms, (numbers, rows)))
    return (influence @ influence.T).toarray()

"""An estimator without a likelihood: least squares on the selected rows alone."""

from dataclasses import dataclass

import jaxsel as js
from jaxsel.estimators.base import Estimates, Estimator
from jaxsel.numerics import linalg
from jaxsel.numerics.arrays import namespace


@dataclass(frozen=True)
class SelectedLeastSquares(Estimator):
    name = "selected"

    unbiased: bool = True

    def prepare(self, problem, model, source):
        if not problem.has_two_step:
            raise js.OptionError("method='selected' is for the Heckman model.")
        return problem

    def labels(self, problem):
        return {k: kind for k, kind in problem.report.kinds.items() if k.startswith("outcome[")}

    def run(self, key, problem):
        data, xp = problem.data, namespace(problem.data)
        x, y, weight = data.designs[1], data.responses[1], data.weight * data.observed[1]
        inverse = linalg.inverse(linalg.gram(x, weight))
        slopes = inverse @ (x @ (weight * y))
        variance = (y - slopes @ x) ** 2 @ weight / (weight.sum() - self.unbiased * len(x))
        # The engine's regressors are rescaled; this part of the report's matrix undoes that.
        whole = problem.report.jacobian(xp.ones(data.layout.size, y.dtype))
        to_user = whole[: len(x), data.layout.coefficient_slices[1]]
        return Estimates(to_user @ slopes, variance * to_user @ inverse @ to_user.T)

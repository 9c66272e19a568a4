"""The result of maximum likelihood, the two-step estimator, or any other point estimator."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from jaxsel.results import intervals
from jaxsel.results.averages import Tabulated
from jaxsel.results.base import Result
from jaxsel.results.described import HasGroupEffects, lacking
from jaxsel.results.population import check_independent_rows, sampling_covariance
from jaxsel.results.quantities import Vectors
from jaxsel.results.text import Summary, render
from jaxsel.results.uncertainty import DeltaMethod

TEST_COLUMNS = ["null", "statistic", "df", "p_value"]
_METHODS = {"ml": "maximum likelihood", "twostep": "two-step estimates"}
_COVARIANCES = {
    "hessian": "observed information",
    "opg": "outer product of scores",
    "heckman": "corrected for the first step",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Result):
    """What `fit` returns: point estimates and their covariance.

    Attributes:
        estimates: `params`, as an array.
        covariance: their covariance; zero for a parameter that is fixed or at a boundary.
        cov_type: the kind of standard errors, as `cov=` names it.
        loglik: the maximised log-likelihood; NaN for an estimator that has none.
        parameter_count: the number of parameters estimated, as AIC and BIC count them.
        modes: a row per maximum found, highest first: `loglik`, `from_start` and the estimates.
        tests: a row per test (wald, lr, twostep, normality, effects), with its `p_value`.
        fixed, constraints: as they were given to `fit`.
    """

    estimates: np.ndarray
    covariance: np.ndarray
    cov_type: str
    loglik: float = math.nan
    parameter_count: int = 0
    modes: pd.DataFrame = field(default_factory=pd.DataFrame)
    tests: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=TEST_COLUMNS))
    fixed: Mapping[str, float] = field(default_factory=dict)
    constraints: Sequence[str] = ()

    @property
    def params(self) -> pd.Series:
        """The estimates, by label."""
        return pd.Series(self.estimates, list(self.kinds), name="estimate", copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors, by label. Where one is NaN, the summary says why."""
        variances = np.diagonal(self.covariance)
        errors = np.sqrt(np.where(variances > 0, variances, np.nan))
        return pd.Series(errors, list(self.kinds), name="std_error")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""
        return pd.DataFrame(self.covariance, list(self.kinds), list(self.kinds), copy=True)

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Lower is better."""
        return 2 * self.parameter_count - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with `nobs` as the sample size. Lower is better."""
        return math.log(self.nobs) * self.parameter_count - 2 * self.loglik

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates, with tests of zero and intervals at this confidence `level`.

        Tests and intervals use the atanh scale for rho, and the log scale for sigma and nu.

        Returns:
            A row for each parameter, with columns `estimate`, `std_error`, `z`, `p_value`, `lower`
            and `upper`.
        """
        intervals.check_level(level)
        values, errors = self.estimates, self.std_errors.to_numpy()
        kinds = np.array(list(self.kinds.values()))
        z, lower, upper = np.empty((3, len(values)))
        for kind in set(kinds):
            rows = kinds == kind
            z[rows] = intervals.wald_z(kind, values[rows], errors[rows])
            lower[rows], upper[rows] = intervals.wald_interval(
                kind, values[rows], errors[rows], level
            )
        if "rho" in self.fixed:
            # Lambda is then a multiple of sigma, and its z would pass for a test of selection.
            z[np.array(list(self.kinds)) == "lambda"] = np.nan
        columns = {"estimate": values, "std_error": errors, "z": z}
        columns |= {"p_value": intervals.two_sided_p(z), "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index(list(self.kinds), name="parameter"))

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """The confidence intervals.

        Returns:
            The columns `lower` and `upper` of `table`.
        """
        return self.table(level)[["lower", "upper"]]

    def group_effects(self, level: float = 0.95) -> pd.DataFrame:
        """In a hierarchical model, how far each group's coefficients are from the common ones.

        The standard errors allow for the estimated common coefficients, and take the variances as
        known.

        Returns:
            A row for each (term, group), with columns `estimate`, `std_error`, `lower` and `upper`.
        """
        if not isinstance(self.model, HasGroupEffects):
            raise lacking(self.model, "group_effects")
        intervals.check_level(level)
        return self.model.group_effects(self, level)

    def summary(self, level: float = 0.95) -> Summary:
        table, facts = self.table(level), dict(self.model.facts())
        if not math.isnan(self.loglik):
            facts["Log-likelihood"] = f"{self.loglik:.4f}  (AIC {self.aic:.2f}, BIC {self.bic:.2f})"
        if self.cov_type:
            facts["Standard errors"] = _COVARIANCES.get(self.cov_type, self.cov_type)
        facts["Status"] = self.status
        columns = {
            "estimate": ("Estimate", ""),
            "std_error": ("Std. err.", ""),
            "z": ("z", ".2f"),
            "p_value": ("P>|z|", ".3f"),
            "lower": (f"[{100 * level:g}% conf.", ""),
            "upper": ("interval]", ""),
        }
        title = f"{self.model.title}: {_METHODS.get(self.method, self.method)}"
        warnings = [doubt.message for doubt in self.doubts]
        return render(title, facts, table, columns, self.kinds, self.notes, warnings)

    def _maxima(self) -> pd.DataFrame:
        return self.modes

    def _restrictions(self) -> tuple[Mapping[str, float], Sequence[str]]:
        return self.fixed, self.constraints

    def _two_step_products(self) -> list[list[str]]:
        """Each two-step sigma and rho that have no standard error, with lambda, their product."""
        if self.method != "twostep":
            return []
        variances = dict(zip(self.kinds, np.diagonal(self.covariance), strict=True))
        endings = [label.removeprefix("lambda") for label in self.kinds if label[:6] == "lambda"]
        triples = [[f"sigma{ending}", f"rho{ending}", f"lambda{ending}"] for ending in endings]
        return [own for own in triples if own[0] in variances and variances.get(own[1]) == 0]

    def uncertainty(self) -> DeltaMethod:
        vectors = Vectors(self.kinds, np.asarray(self.estimates)[None], {})
        products = [vectors.places(labels) for labels in self._two_step_products()]
        return DeltaMethod(vectors, self.covariance, products)

    def _for_population(self, found: Tabulated, source: Self) -> Self:
        check_independent_rows(self.cov_type, self.model.unit_of_row())
        repeated = self.model.arguments.get("weight_type") == "frequency"
        added = sampling_covariance(found.averaged, source.uncertainty(), repeated)
        note = "They also allow for the sampling of the covariates."
        return replace(self, covariance=self.covariance + added, notes=(*self.notes, note))

    def with_records(self, labels: Sequence[str], records: np.ndarray) -> Self:
        return replace(
            self,
            kinds=dict.fromkeys(labels, "derived"),
            estimates=records[:, 0].copy(),
            covariance=self.uncertainty().joint_covariance(records),
            notes=("Standard errors are by the delta method.",),
            grid=None,
            modes=pd.DataFrame(),
            tests=self.tests[:0],
        )

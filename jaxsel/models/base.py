"""What every model offers its users, results, configs and studies."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from jaxsel import priors
from jaxsel.data.expressions import Expression
from jaxsel.data.frames import as_frame
from jaxsel.data.identification import separation_cause as separation_cause
from jaxsel.data.source import Source
from jaxsel.data.table import TableSource
from jaxsel.data.weights import ByRow, with_weights
from jaxsel.estimators.base import Estimator
from jaxsel.estimators.likelihood import MaximumLikelihood
from jaxsel.estimators.restrictions import Constraints, Fixed
from jaxsel.estimators.sampling import Sampling
from jaxsel.estimators.starts import Start
from jaxsel.exceptions import (
    DataWarning,
    IdentificationWarning,
    OptionError,
    check_choice,
    listing,
    warn,
)
from jaxsel.models.construction import recording
from jaxsel.models.missing_clusters import without_missing_clusters
from jaxsel.models.reported import Reported
from jaxsel.problem import Problem, Sampler
from jaxsel.results.base import Result
from jaxsel.results.cautions import Caution
from jaxsel.results.fit import Fit
from jaxsel.results.posterior import Posterior
from jaxsel.runtime.entry import double_precision
from jaxsel.runtime.threads import one_blas_thread

#: A pandas, polars or Arrow table, or a dict of columns.
Table = object
#: What a study passes for the data.
NO_DATA = object()


class Model(Reported):
    """A model and its data. Defining a subclass registers it for saved results and configs.

    A subclass's constructor takes `data` among its arguments and calls `super().__init__(data)`.
    `expressions`, `problem` and `sampler` read just the arguments and the source, so that a study
    can run them on simulated columns. The other methods have defaults.

    Attributes:
        arguments: what the constructor was given, apart from the data.
        rows: the table, as a source.
        posed: the problem on that table.
    """

    title: ClassVar[str] = "Model"
    #: What correlated errors mean in this model.
    effect: ClassVar[str] = "correlated errors"
    #: What `fit` offers, besides any estimator defined outside this package.
    estimators: ClassVar[tuple[type[Estimator], ...]] = (MaximumLikelihood,)
    #: The values of `method=` in `sample`.
    sampling_methods: ClassVar[tuple[str, ...]] = ()
    #: What `predict` and `margins` give unless told otherwise.
    default_kind: ClassVar[str] = "mean"
    registry: ClassVar[dict[str, type["Model"]]] = {}

    arguments: dict[str, Any]
    given: dict[str, Any]

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):
            cls.__init__ = recording(cls.__init__)  # type: ignore[method-assign]
        if not cls.__module__.startswith("jaxsel."):
            Model.registry[cls.__name__] = cls

    def __init__(self, data: Table) -> None:
        if data is NO_DATA:
            return
        weight_type, table = self.arguments.get("weight_type"), as_frame(data).copy(deep=False)
        table, column = with_weights(table, self.arguments.get("weights"), weight_type)
        for recorded in (self.arguments, self.given):
            if "weights" in recorded:
                recorded["weights"] = column
        names = [name for expression in self.expressions() for name in expression.variables]
        self.rows = TableSource(table, names, column, weight_type)
        self.posed = self.problem(self.rows)
        if self.rows.dropped:
            warn(DataWarning(f"Dropped {self.rows.describe_dropped()}."))

    def _build(self, given: Mapping[str, Table]) -> None:
        """How constructors written for the first release end: `self._build(locals())`."""
        Model.__init__(self, given["data"])

    @classmethod
    def without_data(cls, arguments: Mapping[str, object]) -> Self:
        """The model as a study holds it."""
        return cls(data=NO_DATA, **arguments)

    def __repr__(self) -> str:
        shown = ", ".join(f"{k}={v!r}" for k, v in self.given.items() if v is not None)
        return f"{type(self).__name__}({shown})"

    def registered_name(self) -> str:
        """Its class and, after slashes, any that it is derived from and built in the same way."""
        own = type(self)
        alike = [c for c in own.__mro__ if issubclass(c, Model) and c.__init__ is own.__init__]
        last = next((k for k, c in enumerate(alike) if c.__module__.startswith("jaxsel.")), None)
        return "/".join(c.__name__ for c in alike[: None if last is None else last + 1])

    def expressions(self) -> list[Expression]:
        """What every row needs. A row that lacks any of it is dropped."""
        return []

    @classmethod
    def estimator_class(cls, method: str) -> type[Estimator]:
        """The estimator behind a value of `method=` in `fit`."""
        offered = Estimator.registry | {estimator.name: estimator for estimator in cls.estimators}
        check_choice("method", method, offered, " by fit() for this model")
        return offered[method]

    def estimate(self, estimator: Estimator, strict: bool = False) -> Result:
        """Apply an estimator to the table, and issue the result's warnings."""
        if clustered := without_missing_clusters(self.rows, estimator):
            warn(DataWarning(clustered.note))
            fewer = type(self)(data=clustered.table, **self.given)
            result = fewer.estimate(clustered.estimator, strict)
            return replace(result, notes=(clustered.note, *result.notes))
        with double_precision(), np.errstate(all="ignore"), one_blas_thread():
            model = self._estimated_by(estimator, strict)
            problem = estimator.prepare(model.posed, model, model.rows)
            result = estimator.present(estimator.run(None, problem), problem, model)
        result = model._with_omissions(result)
        result.warn()
        return result

    def fit(
        self,
        method: str = "ml",
        *,
        start: Start | None = None,
        cov: str | None = None,
        cluster: ByRow | None = None,
        resamples: int | None = None,
        seed: int | None = None,
        optimizer: str | None = None,
        max_iterations: int | None = None,
        fixed: Fixed | None = None,
        constraints: Constraints | None = None,
        strict: bool = False,
        **options: object,
    ) -> Fit:
        """Estimate by maximum likelihood or in two steps.

        Two steps are for `Heckman`, `Treatment`, `Roy` and `PanelHeckman`. A panel's units are its
        groups, and its two steps have "robust" standard errors. The prior plays no part.

        Args:
            method: "ml", "twostep", or the name of an estimator of your own.
            start: "search" (the default) starts from several values of the correlations, and
                returns the highest maximum. "twostep" starts from the two-step or least-squares
                estimates, as Stata and R do. Or give values, by label or in the order of `params`.
            cov: the kind of standard errors: "hessian", the default for "ml"; "opg", the outer
                product of the scores; "heckman", the default for "twostep"; "robust", the default
                with sampling weights; "cluster", the default with `cluster`; or "bootstrap".
            cluster: a column's name or an array that identifies the clusters; or a list of two, for
                two-way clusters. Rows whose cluster is missing are dropped.
            resamples, seed: the bootstrap's number of resamples and its seed; 500 and 0 by default.
            optimizer: "newton" (the default), or "lbfgs" to run L-BFGS before Newton's method.
            max_iterations: the limit on Newton iterations from each start; 100 by default.
            fixed: values by label, at which "ml" fixes those parameters, such as `{"rho": 0.4}`.
            constraints: linear equations that the coefficients of "ml" must satisfy, such as
                `["a[x] = b[x]", "2*a[x] + a[z] = 1"]`.
            strict: refuse a model with a redundant column, or with a level that has no rows or that
                predicts perfectly. By default those are omitted, with a warning.
            options: `tests`, a list of the likelihood-ratio tests to make, among "lr",
                "normality" and "effects"; `progress=False`, for no bar; or those of your own
                estimator.

        Returns:
            A `Fit`. Print it for the summary, and check its `status`.
        """
        options |= {"start": start, "cov": cov, "cluster": cluster, "resamples": resamples}
        options |= {"seed": seed, "optimizer": optimizer, "max_iterations": max_iterations}
        options |= {"fixed": fixed, "constraints": constraints}
        stated = {name: value for name, value in options.items() if value is not None}
        if not isinstance(strict, bool):
            raise OptionError(f"strict= must be True or False, not {strict!r}.")
        return self.estimate(self.estimator_class(method).with_options(stated), strict)  # type: ignore[return-value]

    def sample(
        self,
        draws: int = 1000,
        warmup: int = 500,
        chains: int = 4,
        seed: int = 0,
        *,
        ess: int | None = None,
        max_steps: int | None = None,
        method: str = "auto",
        thin: int = 1,
        keep_latent: bool = False,
        start: Posterior | None = None,
        precision: str = "float64",
        progress: bool = True,
    ) -> Posterior:
        """Draw from the posterior by Markov chain Monte Carlo.

        Args:
            draws: the draws kept from each chain.
            warmup: the steps discarded first, in which any tuning is done.
            chains: the number of chains, started from dispersed points.
            seed: the same seed gives the same draws.
            ess: go on until every parameter has this effective sample size, such as 400, and an
                R-hat of at most 1.01. `draws` and `thin` then apply until the first check.
            max_steps: with `ess`, the limit on a chain's steps after its warm-up; 100,000 by
                default.
            method: "auto" adds moves with the latent data integrated out, where the model allows,
                and is otherwise "gibbs", the collapsed Gibbs sampler. "nuts" is the No-U-Turn
                sampler. "augmented" simulates missing outcomes too. The samplers of the source
                papers are "van_hasselt_1", "van_hasselt_2", "van_hasselt_3" and "obrizan".
            thin: keep one draw in this many steps.
            keep_latent: store a system's latent data in `extras`. "auto" is then "gibbs".
            start: an earlier posterior of this model, whose chains are continued.
            precision: "float64" or "float32".
            progress: whether a slow run shows a bar, in a terminal or a notebook.

        Returns:
            A `Posterior`. Print it for the summary, and check its `status`.
        """
        options = method, thin, keep_latent, start, precision, progress, ess, max_steps
        estimator = Sampling(draws, warmup, chains, seed, *options)
        return self.as_stated.sampled_as(method).estimate(estimator)  # type: ignore[return-value]

    # What estimators ask.

    def design_cautions(self) -> list[Caution]:
        """What the design alone says against any estimate."""
        return []

    def estimate_cautions(self, values: np.ndarray) -> list[Caution]:
        """What these maximum-likelihood estimates say against themselves."""
        return []

    def boundary_messages(self, values: Mapping[str, float], stopped: np.ndarray) -> list[str]:
        """What it means that these entries of the position ended on a limit."""
        labels = list(self.posed.report.labels_where(stopped))
        return [
            f"{listing(labels)} is at its boundary. The standard errors treat it as fixed there."
        ]

    def notes(self) -> list[str]:
        """What the summary of a likelihood or a posterior says last."""
        return []

    @property
    def prior(self) -> priors.Prior:
        return priors.as_prior(self.arguments.get("prior"))

    def sampled_as(self, method: str) -> "Model":
        """The model whose posterior a method draws from."""
        return self

    def sampler(self, problem: Problem, source: Source, method: str, keep_latent: bool) -> Sampler:
        raise OptionError(f"{type(self).__name__} has no sampler. Use fit().")

    def check_continuable(self, start: Posterior) -> None:
        """Refuse stored chains that this model's sampler cannot continue."""
        return None

    def method_to_continue(self, start: Posterior) -> str:
        """The sampler that stored chains came from: "auto" may have stood for another."""
        return start.method

    def extras(self, record: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A run's draws other than the parameters', in the user's units."""
        return {name: draws for name, draws in record.items() if name != "values"}

    def sampling_cautions(
        self, sampler: Sampler, record: Mapping[str, np.ndarray]
    ) -> list[Caution]:
        messages = [
            f"{cause}, so the size of that effect depends on the prior."
            for cause in self._culprits()
        ]
        separated = [Caution("separation", IdentificationWarning, text) for text in messages]
        return [*separated, *self.design_cautions()]

    def mixing_remedy(self, sampler: Sampler) -> str:
        return "A longer warmup may help too."

    def posterior_notes(self, posterior: Posterior, sampler: Sampler) -> Sequence[str]:
        return []

"""Sample-selection and latent-equation models on JAX.

Names are imported on first use, so `import jaxsel` is quick and starts no backend.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxsel import datasets, priors
    from jaxsel.data.reading.files import read_data
    from jaxsel.data.response_kinds import binary, censored, continuous, count, interval, ordered
    from jaxsel.exceptions import (
        BoundaryWarning,
        ConfigError,
        ConvergenceWarning,
        DataError,
        DataWarning,
        EstimationError,
        FormulaError,
        IdentificationWarning,
        JaxselError,
        JaxselWarning,
        MultipleModesWarning,
        OptionError,
    )
    from jaxsel.models.bounds import LeeBounds, ManskiBounds
    from jaxsel.models.catalogue import load
    from jaxsel.models.changepoint import Changepoint
    from jaxsel.models.duration import Duration
    from jaxsel.models.general import IV, SUR, MultivariateProbit, System
    from jaxsel.models.hierarchical import Hierarchical
    from jaxsel.models.linear import Linear
    from jaxsel.models.multinomial import MultinomialProbit
    from jaxsel.models.panel.model import PanelHeckman
    from jaxsel.models.propensity import propensity_weights
    from jaxsel.models.regimes.model import MultinomialSelection
    from jaxsel.models.roy import Roy
    from jaxsel.models.selection import Heckman, Treatment, TwoPart
    from jaxsel.models.single import CLogLog, Logit, OrderedProbit, Probit, Tobit
    from jaxsel.models.skew_probit import SkewProbit
    from jaxsel.models.system.copula import Copula
    from jaxsel.models.system.errors import DirichletProcess, Mixture
    from jaxsel.models.vuong import vuong
    from jaxsel.priors import Prior
    from jaxsel.results.comparison import compare
    from jaxsel.results.fit import Fit
    from jaxsel.results.nested import lr_test
    from jaxsel.results.plots import plot_coefficients
    from jaxsel.results.pooling import pool
    from jaxsel.results.posterior import Posterior
    from jaxsel.results.tables import side_by_side
    from jaxsel.runtime.cache import enable_cache
    from jaxsel.studies.referee.run import referee
    from jaxsel.studies.run import replication_data, run

_SUBMODULES = ("datasets", "priors")
_EXPORTS = {
    "runtime.cache": ("enable_cache",),
    "data.reading.files": ("read_data",),
    "data.response_kinds": ("binary", "censored", "continuous", "count", "interval", "ordered"),
    "exceptions": (
        *("JaxselError", "ConfigError", "DataError", "EstimationError", "FormulaError"),
        *("OptionError", "JaxselWarning", "BoundaryWarning", "ConvergenceWarning"),
        *("DataWarning", "IdentificationWarning", "MultipleModesWarning"),
    ),
    "models.propensity": ("propensity_weights",),
    "results.plots": ("plot_coefficients",),
    "results.tables": ("side_by_side",),
    "models.catalogue": ("load",),
    "models.general": ("IV", "SUR", "MultivariateProbit", "System"),
    "models.panel.model": ("PanelHeckman",),
    "models.regimes.model": ("MultinomialSelection",),
    "models.roy": ("Roy",),
    "models.selection": ("Heckman", "Treatment", "TwoPart"),
    "models.single": ("CLogLog", "Logit", "OrderedProbit", "Probit", "Tobit"),
    "models.skew_probit": ("SkewProbit",),
    "models.linear": ("Linear",),
    "models.changepoint": ("Changepoint",),
    "models.hierarchical": ("Hierarchical",),
    "models.multinomial": ("MultinomialProbit",),
    "models.duration": ("Duration",),
    "models.bounds": ("LeeBounds", "ManskiBounds"),
    "priors": ("Prior",),
    "models.system.copula": ("Copula",),
    "models.system.errors": ("DirichletProcess", "Mixture"),
    "results.comparison": ("compare",),
    "models.vuong": ("vuong",),
    "results.nested": ("lr_test",),
    "results.pooling": ("pool",),
    "results.fit": ("Fit",),
    "results.posterior": ("Posterior",),
    "studies.referee.run": ("referee",),
    "studies.run": ("replication_data", "run"),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = [*_SUBMODULES, *_HOMES]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("jaxsel")
    if name == "MODEL_NAMES":
        return import_module("jaxsel.models.catalogue").MODEL_NAMES
    if name in _SUBMODULES:
        return import_module(f"jaxsel.{name}")
    if name in _HOMES:
        return getattr(import_module(f"jaxsel.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxsel' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)

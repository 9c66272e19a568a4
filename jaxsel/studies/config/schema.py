"""What a config file may hold. Unknown keys are refused, with the nearest valid one."""

import inspect
import math
from collections.abc import Mapping
from itertools import product
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, model_validator

from jaxsel.estimators.base import Estimator
from jaxsel.estimators.likelihood import MaximumLikelihood
from jaxsel.estimators.sampling import Sampling
from jaxsel.exceptions import suggestion
from jaxsel.models.base import Model
from jaxsel.models.catalogue import model_class
from jaxsel.studies.config.limits import check_study_size


def _number_or_name(value: object) -> float | str:
    if isinstance(value, bool) or not isinstance(value, int | float | str) or value != value:
        raise ValueError("must be a number, or the name of a grid variable")
    return value


#: A number, or the name of the grid variable that supplies it.
Value = Annotated[Any, PlainValidator(_number_or_name)]
Probability = Annotated[float, Field(gt=0, lt=1)]
Count = Annotated[int, Field(ge=1)]
#: Grid variable -> its value.
Cell = dict[str, Any]


def _as_list(value: object) -> list:
    return value if isinstance(value, list) else [value]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    @classmethod
    def valid_keys(cls, given: Mapping[str, object]) -> list[str]:
        return list(cls.model_fields)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: object) -> object:
        if not isinstance(given, dict):
            return given
        for key in given:
            if key not in cls.valid_keys(given):
                raise ValueError(f"has no key {key!r}. {suggestion(key, cls.valid_keys(given))}")
        return given


class Covariate(Table):
    """The law of a covariate."""

    KEYS: ClassVar[dict[str, tuple[str, ...]]] = {
        "normal": ("mean", "sd", "group", "group_share"),
        "uniform": ("lower", "upper", "points", "group", "group_share"),
        "bernoulli": ("probability", "group", "group_share"),
        "choice": ("values", "group", "group_share"),
        "sequence": (),
        "group": ("points", "periods"),
        "period": ("group",),
    }

    law: Literal["normal", "uniform", "bernoulli", "choice", "sequence", "group", "period"] = (
        "normal"
    )
    mean: Value = 0.0
    sd: Value = 1.0
    lower: Value = 0.0
    upper: Value = 1.0
    points: Annotated[int, Field(ge=2)] | None = None
    probability: Value = 0.5
    values: Annotated[list[float], Field(min_length=1)] = [-1.0, 1.0]
    periods: Count | None = None
    group: str | None = None
    group_share: Value = 1.0

    @classmethod
    def valid_keys(cls, given: Mapping[str, object]) -> list[str]:
        return ["law", *cls.KEYS.get(str(given.get("law", "normal")), cls.model_fields)]


class SimulatedEquation(Table):
    """One equation of a simulator. `coefficients` maps terms, as in a formula, to values."""

    response: str
    coefficients: Annotated[dict[str, Value], Field(min_length=1)]
    kind: Literal["continuous", "binary", "censored", "ordered", "count", "duration"] = "continuous"
    sigma: Value = 1.0
    observed_if: str | list[str] = []
    observed_unless: str | list[str] = []
    lower: float | None = None
    upper: float | None = None
    cutpoints: list[Value] = []
    link: Literal["probit", "logit", "cloglog"] = "probit"
    variance: dict[str, Value] = {}
    atanh_rho: dict[str, Value] = {}
    group: str | None = None
    random: dict[str, Value] = {}
    means: dict[str, Value] = {}
    event: str = "event"
    breaks: list[float] = []
    baseline: list[Value] = [0.0]
    frailty: Value = 0.0
    discrete: bool = False

    @classmethod
    def valid_keys(cls, given: Mapping[str, object]) -> list[str]:
        common, kind = ["response", "coefficients", "kind", "group"], str(given.get("kind"))
        if kind == "duration":
            return [*common, "upper", "event", "breaks", "baseline", "frailty", "discrete"]
        own = {"censored": ["lower", "upper"], "ordered": ["cutpoints"], "binary": ["link"]}
        latent = ["sigma", "observed_if", "observed_unless", "variance", "atanh_rho", "random"]
        return [*common, *latent, "means", *own.get(kind, ())]


class Errors(Table):
    """The joint law of a simulator's errors."""

    law: str = "normal"
    rho: Any = 0.0
    rho_effects: Any = 0.0
    nu: Value | None = None
    share: Value | None = None
    inflation: Value | None = None
    shares: list[Value] | None = None
    means: list[list[Value]] | None = None
    loadings: list[list[Value]] | None = None
    family: str | None = None
    rotation: int = 0
    margin: str = "normal"
    theta: Value | dict[str, Value] | None = None
    tau: Value | dict[str, Value] | None = None


class Alternative(Table):
    """One alternative of a simulated multinomial logit. `outcome` names an equation."""

    utility: dict[str, Value] = {}
    outcome: str | None = None
    loadings: list[Value] = []


class Regimes(Table):
    """A choice, and the column that holds the outcome of the chosen alternative."""

    choice: str
    response: str
    shocks: str = "gumbel"
    alternatives: Annotated[list[Alternative], Field(min_length=2)]


class Simulator(Table):
    n: Value = "n"
    covariates: dict[str, Covariate] = {}
    equations: Annotated[dict[str, SimulatedEquation], Field(min_length=1)]
    errors: Errors = Errors()
    choices: dict[str, Annotated[list[str], Field(min_length=1)]] = {}
    regimes: Regimes | None = None


SAMPLING_KEYS = ("draws", "warmup", "chains", "thin")
#: A fit config accepts these for any method of `fit`, which refuses those that it does not use.
_FIT_KEYS = [*MaximumLikelihood.option_names(), "strict"]


def estimator_class(model: type[Model], method: str) -> type[Estimator]:
    """The estimator behind a value of `method` in a config, or on the command line."""
    samplers = [Sampling.name, *model.sampling_methods]
    if method in samplers:
        return Sampling
    methods = [*(estimator.name for estimator in model.estimators), *Estimator.registry]
    if method not in methods:
        raise ValueError(f"has method = {method!r}. {suggestion(method, [*methods, *samplers])}")
    return model.estimator_class(method)


class Estimation(Table):
    """A model's name and arguments, a method, and that method's options, in one table."""

    model_config = ConfigDict(extra="allow")

    model: str = "Heckman"
    method: str = "ml"

    @classmethod
    def method_keys(cls, estimator: type[Estimator]) -> list[str]:
        """The options of `fit` or `sample` that a table may set."""
        return [*estimator.option_names(), *([] if estimator is Sampling else _FIT_KEYS)]

    @classmethod
    def valid_keys(cls, given: Mapping[str, object]) -> list[str]:
        model = model_class(str(given.get("model", "Heckman")))
        arguments = [name for name in inspect.signature(model).parameters if name != "data"]
        method = str(given.get("method", model.estimators[0].name))
        options = cls.method_keys(estimator_class(model, method))
        return list(dict.fromkeys([*cls.model_fields, *arguments, *options]))

    @model_validator(mode="before")
    @classmethod
    def _own_method_by_default(cls, given: object) -> object:
        if not isinstance(given, dict):
            return given
        model = model_class(str(given.get("model", "Heckman")))
        return {"method": model.estimators[0].name} | given

    @model_validator(mode="after")
    def _required_arguments(self) -> "Estimation":
        for name, parameter in inspect.signature(model_class(self.model)).parameters.items():
            if parameter.default is parameter.empty and name not in (*self.arguments, "data"):
                raise ValueError(f"needs the key {name!r}.")
        return self

    @property
    def estimator_class(self) -> type[Estimator]:
        return estimator_class(model_class(self.model), self.method)

    @property
    def bayesian(self) -> bool:
        return self.estimator_class is Sampling

    @property
    def sampler(self) -> str:
        return "auto" if self.method == "bayes" else self.method

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of the model's constructor."""
        names = inspect.signature(model_class(self.model)).parameters
        return {key: value for key, value in (self.model_extra or {}).items() if key in names}

    @property
    def options(self) -> dict[str, Any]:
        """Those of the method."""
        return {k: v for k, v in (self.model_extra or {}).items() if k not in self.arguments}


class StudyEstimation(Estimation):
    @classmethod
    def valid_keys(cls, given: Mapping[str, object]) -> list[str]:
        return [key for key in super().valid_keys(given) if key not in ("weights", "weight_type")]

    @classmethod
    def method_keys(cls, estimator: type[Estimator]) -> list[str]:
        if estimator is Sampling:
            return list(SAMPLING_KEYS)
        return [*(name for name in estimator.option_names() if name != "progress"), "atanh_limit"]


class StudyConfig(Table):
    """Simulator x grid x estimators x replications."""

    title: str = "Monte Carlo study"
    description: str = ""
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    replications: Count = 1000
    level: Probability = 0.95
    test_level: Probability = 0.05
    precision: Literal["float64", "float32"] = "float64"
    grid: Any = {}
    simulator: Simulator | None = None
    truth: dict[str, Value] = {}
    estimators: Annotated[dict[str, StudyEstimation], Field(min_length=1)]

    @model_validator(mode="after")
    def _check_grid(self) -> "StudyConfig":
        for block in _as_list(self.grid):
            if not isinstance(block, dict):
                raise ValueError("grid must be a table of lists, or several such tables.")
            for name, values in block.items():
                try:
                    sound = [_number_or_name(value) for value in _as_list(values)]
                except ValueError:
                    sound = []
                if not sound:
                    raise ValueError(f"grid.{name} must list one or more numbers or words.")
        sizes = [[len(_as_list(v)) for v in block.values()] for block in _as_list(self.grid)]
        if not sizes:
            raise ValueError("grid is an empty list. Leave it out, or give it a table.")
        check_study_size(sum(map(math.prod, sizes)), self.replications)
        return self

    @property
    def cells(self) -> list[Cell]:
        """Every combination within each grid table, the last variable moving fastest."""
        return [
            dict(zip(block, values, strict=True))
            for block in _as_list(self.grid)
            for values in product(*map(_as_list, block.values()))
        ]


class Reading(Table):
    """The options of `read_data`."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None


class FitConfig(Table):
    """Data x models."""

    title: str = "Fitted models"
    description: str = ""
    data: str
    read: Reading = Reading()
    columns: dict[str, str] = {}
    models: Annotated[dict[str, Estimation], Field(min_length=1)]

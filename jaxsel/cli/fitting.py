"""`jaxsel fit`: from flags to a model, and to its estimates."""

import ast
import inspect
import json
import math
import runpy
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from jaxsel.estimators.base import Estimator
from jaxsel.estimators.likelihood import MaximumLikelihood
from jaxsel.estimators.sampling import Sampling
from jaxsel.exceptions import OptionError, check_choice, suggestion
from jaxsel.models.base import Model, Table
from jaxsel.models.system.copula import Copula
from jaxsel.results.base import Result
from jaxsel.results.bounds import EFFECT, Bounds


def import_own(sources: list[str]) -> None:
    """Run the user's own definitions of models, error laws or estimators."""
    for source in sources:
        if source.endswith(".py"):
            if not Path(source).is_file():
                raise OptionError(f"--import: there is no file {source!r}.")
            runpy.run_path(source, run_name=Path(source).stem)
            continue
        try:
            import_module(source)
        except ModuleNotFoundError as error:
            raise OptionError(f"--import {source}: {error}.") from None


def _setting_value(text: str) -> object:
    """A value as a config or as Python would write it, and otherwise the text itself."""
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(f"x = {text}")["x"]
    with suppress(ValueError, TypeError, SyntaxError):
        return ast.literal_eval(text.strip())
    if text.lstrip().startswith(("[", "{")):
        raise OptionError(
            f"--set cannot read {text!r}. Put words in quotes, and the whole in single quotes for "
            """the shell, as in --set 'means=["educ", "age"]'."""
        )
    return text


def read_settings(settings: list[str]) -> dict[str, object]:
    """The value of each KEY=VALUE."""
    values: dict[str, object] = {}
    for setting in settings:
        key, sign, text = setting.partition("=")
        if not sign:
            raise OptionError(f"--set takes KEY=VALUE, such as --set group=id, not {setting!r}.")
        values[key.strip()] = _setting_value(text)
    return values


def clusters(columns: list[str] | None) -> str | list[str] | None:
    """What the --cluster flags say of `cluster=`."""
    if not columns:
        return None
    return columns[0] if len(columns) == 1 else columns


def error_law(
    errors: str, family: str | None, rotation: int | None, margin: str | None
) -> str | Copula | None:
    """What the flags say of `errors=`; None if they leave it as it is."""
    if family is None:
        if rotation is not None or margin is not None:
            raise OptionError("--rotation and --margin need --copula, such as --copula clayton.")
        return None if errors == "normal" else errors
    if errors != "normal":
        raise OptionError("--copula takes the place of --errors. For a t outcome, add --margin t.")
    return Copula(family, rotation or 0, margin or "normal")


def _method_options(model: type[Model], method: str) -> list[str]:
    samplers = [Sampling.name, *model.sampling_methods]
    if method in samplers:
        # On the command line --start is for maximum likelihood, and --method has been read.
        return [name for name in Sampling.option_names() if name not in ("start", "method")]
    methods = [*(own.name for own in model.estimators), *Estimator.registry]
    offered = [*methods, *samplers] if model.sampling_methods else methods
    check_choice("--method", method, offered, f" for {model.__name__}")
    return [*model.estimator_class(method).option_names(), "strict"]


def _idle_flag(name: str, value: object, model: type[Model], method: str) -> OptionError:
    flag = "copula" if isinstance(value, Copula) else name.replace("_", "-")
    is_for_method = name in MaximumLikelihood.option_names() + Sampling.option_names()
    chosen = f"--method {method}" if is_for_method else f"--model {model.__name__}"
    return OptionError(f"--{flag} has no effect with {chosen}. Leave it out.")


def split_options(
    model: type[Model], method: str, flags: Mapping[str, object], settings: Mapping[str, object]
) -> tuple[dict[str, object], dict[str, object]]:
    """The constructor's arguments and the method's options, from the flags that were given."""
    options = _method_options(model, method)
    parameters = {k: p for k, p in inspect.signature(model).parameters.items() if k != "data"}
    for name, value in flags.items():
        if name not in (*parameters, *options):
            raise _idle_flag(name, value, model, method)
    for name in settings:
        if name not in (*parameters, *options):
            raise OptionError(
                f"--set has no key {name!r}. {suggestion(name, [*parameters, *options])}"
            )
    stated = {**flags, **settings}
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in stated:
            way = (
                f"--{name}" if name in ("outcome", "selection", "formula") else f"--set {name}=..."
            )
            raise OptionError(f"--model {model.__name__} needs {way}")
    arguments = {name: value for name, value in stated.items() if name in parameters}
    return arguments, {name: value for name, value in stated.items() if name not in parameters}


def estimate(
    model: type[Model], table: Table, method: str, arguments: dict, options: dict
) -> Result:
    built = model(data=table, **arguments)
    if method == Sampling.name or method in model.sampling_methods:
        return built.sample(method="auto" if method == Sampling.name else method, **options)
    return built.fit(method, **options)


def _finite(value: float) -> float | None:
    """JSON has no infinity or NaN."""
    return float(value) if math.isfinite(value) else None


def as_json(result: Result) -> str:
    content = {
        "params": {label: _finite(value) for label, value in result.params.items()},
        "std_errors": {label: _finite(value) for label, value in result.std_errors.items()},
        "loglik": _finite(getattr(result, "loglik", math.nan)),
        "nobs": result.nobs,
        "status": result.status,
    }
    if isinstance(result, Bounds):
        content[EFFECT] = {name: _finite(x) for name, x in result.effect_interval().items()}
    return json.dumps(content, indent=2)

"""Models by name, for configs and saved results."""

import warnings
from pathlib import Path

from jaxsel.exceptions import DataWarning, OptionError, suggestion
from jaxsel.models.base import Model
from jaxsel.models.bounds import LeeBounds, ManskiBounds
from jaxsel.models.changepoint import Changepoint
from jaxsel.models.duration import Duration
from jaxsel.models.general import IV, SUR, MultivariateProbit, System
from jaxsel.models.hierarchical import Hierarchical
from jaxsel.models.linear import Linear
from jaxsel.models.multinomial import MultinomialProbit
from jaxsel.models.omitted import LIMIT_FLAG
from jaxsel.models.panel.model import PanelHeckman
from jaxsel.models.regimes.model import MultinomialSelection
from jaxsel.models.roy import Roy
from jaxsel.models.selection import Heckman, Treatment, TwoPart
from jaxsel.models.single import CLogLog, Logit, OrderedProbit, Probit, Tobit
from jaxsel.models.skew_probit import SkewProbit
from jaxsel.results.base import Result
from jaxsel.results.bounds import Bounds
from jaxsel.results.fit import Fit
from jaxsel.results.posterior import Posterior
from jaxsel.results.storage import read_result, unreadable

_MODELS: dict[str, type[Model]] = {
    model.__name__: model
    for group in (
        (Heckman, Treatment, TwoPart, Roy, Probit, Logit, CLogLog, OrderedProbit, Tobit),
        (IV, SUR, MultivariateProbit, System),
        (Linear, Changepoint, Hierarchical, MultinomialProbit, Duration, SkewProbit),
        (LeeBounds, ManskiBounds),
        (PanelHeckman, MultinomialSelection),
    )
    for model in group
}
#: The package's own models, which configs and saved results can name.
MODEL_NAMES = tuple(_MODELS)


def model_class(name: str) -> type[Model]:
    """The model of that name: the package's, or one that the user has defined."""
    if name in MODEL_NAMES:
        return _MODELS[name]
    if name in Model.registry:
        return Model.registry[name]
    raise OptionError(
        f"There is no model {name!r}. {suggestion(name, [*MODEL_NAMES, *Model.registry])} "
        "If it is your own, define or import its class first."
    )


def _saved_class(lineage: str) -> type[Model]:
    """The first that is defined among a saved model's class and those that it is derived from."""
    names = lineage.split("/")
    own = [name for name in names[:-1] if name in Model.registry]
    return Model.registry[own[0]] if own else model_class(names[-1])


def load(path: str | Path) -> Result:
    """Read a result written by its `save` method. No code in the file is run.

    Returns:
        The `Fit` or `Posterior` that was saved, with its model.
    """
    content = read_result(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            model = _saved_class(content["model"])(data=content["data"], **content["arguments"])  # type: ignore[call-arg]
            fields = content["fields"]
            if any(doubt.flag == LIMIT_FLAG for doubt in fields.get("doubts", ())):
                model = model.at_limit(fields.get("fixed"), fields.get("constraints"))
        kind = {"Fit": Fit, "Posterior": Posterior, "Bounds": Bounds}[content["result"]]
        return kind(model=model, **fields)
    except (KeyError, TypeError):
        raise unreadable(path) from None

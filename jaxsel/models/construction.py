"""Recording what a model's constructor was given, for saved results, configs and studies."""

import inspect
from collections.abc import Callable
from functools import wraps

from jaxsel.exceptions import OptionError, suggestion


def recording(constructor: Callable[..., None]) -> Callable[..., None]:
    """The constructor, which first sets the model's `arguments` and `given`.

    If one constructor calls another, `given` is what the outer one received, and `arguments` what
    the inner one did.
    """
    signature = inspect.signature(constructor)
    _, *names = signature.parameters
    kinds = {parameter.kind for parameter in signature.parameters.values()}
    if kinds & {inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL}:
        return constructor

    @wraps(constructor)
    def construct(model: object, *positional: object, **named: object) -> None:
        unknown = [name for name in named if name not in names]
        if unknown:
            advice = suggestion(unknown[0], names)
            if unknown[0] in ("weights", "weight_type"):
                advice = "If a row stands for several identical ones, repeat it in the data."
            raise OptionError(f"{type(model).__name__} takes no {unknown[0]}=. {advice}")
        bound = signature.bind(model, *positional, **named)
        bound.apply_defaults()
        arguments = {name: bound.arguments[name] for name in names if name != "data"}
        vars(model).setdefault("given", arguments)
        vars(model)["arguments"] = arguments
        constructor(model, *positional, **named)

    return construct

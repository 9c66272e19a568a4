"""The `frailty=` argument of a duration model, and the draws of a Dirichlet-process frailty."""

from collections.abc import Mapping

import numpy as np

from jaxsel.exceptions import ConvergenceWarning, OptionError
from jaxsel.families.dirichlet_frailty import DirichletFrailty, frailty_laws
from jaxsel.families.duration import Duration
from jaxsel.models.system.errors import DirichletProcess
from jaxsel.results.cautions import Caution
from jaxsel.runtime.entry import double_precision
from jaxsel.tagged import from_table

#: A config or a saved result gives the process as a table.
StatedFrailty = bool | DirichletProcess | Mapping[str, object]
#: The extra draws: the frailty's law, and the standard normals that it is made from.
VALUES, SHARES, NORMALS = "frailty_values", "frailty_shares", "frailty_normals"
_MOST_LEFT = 0.02


def duration_family(discrete: object, frailty: object) -> Duration:
    if not isinstance(discrete, bool):
        raise OptionError(f"discrete= must be True or False, not {discrete!r}.")
    if isinstance(frailty, Mapping):
        frailty = from_table(frailty, {"DirichletProcess": DirichletProcess}, "frailty")
    if isinstance(frailty, DirichletProcess):
        return DirichletFrailty(discrete, size=frailty.max_components)
    if not isinstance(frailty, bool):
        raise OptionError(
            f"frailty= must be True, False or js.DirichletProcess(), not {frailty!r}."
        )
    return Duration(discrete, frailty)


def describe(family: Duration) -> str:
    """The hazard, for a summary."""
    hazard = "probit, in discrete time" if family.discrete else "proportional"
    if isinstance(family, DirichletFrailty):
        return f"{hazard}, with Dirichlet-process frailty"
    law = "normal" if family.discrete else "gamma"
    return f"{hazard}, with {law} frailty" if family.frailty else hazard


def extra_draws(family: Duration, natural: np.ndarray) -> dict[str, np.ndarray]:
    """From the engine's draws, of which the last entries are not reported."""
    if not isinstance(family, DirichletFrailty):
        return {}
    own = natural[..., -2 * family.size - 1 :]
    flat = own.reshape(-1, own.shape[-1])
    with double_precision():
        values, log_shares = frailty_laws(flat[:, 0], flat[:, 1], flat[:, 2:])  # type: ignore[arg-type]
    shape = *own.shape[:2], -1
    law = {VALUES: np.reshape(values, shape), SHARES: np.exp(log_shares).reshape(shape)}
    return law | {NORMALS: own[..., 2:]}


def truncation_cautions(extras: Mapping[str, np.ndarray]) -> list[Caution]:
    if SHARES not in extras or (left := extras[SHARES][..., -1].mean()) <= _MOST_LEFT:
        return []
    message = (
        f"The frailty's last component holds {left:.0%} of the subjects, so the Dirichlet process "
        "needs more components than it is allowed. Raise max_components above "
        f"{extras[SHARES].shape[-1]}."
    )
    return [Caution("truncated", ConvergenceWarning, message)]

"""A structure and a table, made into the engine's arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from jaxsel.data.encoding import Encoding
from jaxsel.data.identification import separating_columns
from jaxsel.data.responses import known_offset
from jaxsel.data.smooths import SmoothDesign
from jaxsel.data.structure import Label, Structure
from jaxsel.latent.responses import Interval, Rule
from jaxsel.latent.smooths import Smooth
from jaxsel.latent.system import VARYING, JointLaw, Layout, SystemData, Varying, by_equation
from jaxsel.numerics import linalg


def padded_length(rows: int) -> int:
    """Eight sizes to a doubling, so that similar data sets share compiled code."""
    step = max(32, 1 << max(rows.bit_length() - 4, 0))
    return -(-rows // step) * step


def padded(by_row: np.ndarray) -> Array:
    """With zeros after it, up to its `padded_length`."""
    return np.pad(by_row, (0, padded_length(len(by_row)) - len(by_row)))  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class EquationDesign:
    """One equation on the rows in use.

    Attributes:
        encoding: makes regressors from a table.
        rule, levels: the response rule, and the categories of a discrete response.
        observed: the rows where the equation is observed.
        values: the coded response; zero elsewhere.
        regressors: X T, one row per regressor, zero elsewhere and padded.
        whitening: the matrix T.
        scale: what the engine's response is divided by.
        smooths: its smooth terms.
        offset: added to its index, in the user's units; zero where it is not observed.
        limits: each row's, if it is censored by row; infinite where it is not observed.
    """

    encoding: Encoding
    rule: Rule
    levels: tuple
    observed: np.ndarray
    values: np.ndarray
    regressors: np.ndarray
    whitening: np.ndarray
    scale: float
    smooths: tuple[SmoothDesign, ...] = ()
    offset: np.ndarray | None = None
    limits: tuple[np.ndarray, np.ndarray] | None = None

    def encoded(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's response and side, as the rule encodes them, in the user's units."""
        return self.rule.within(self.limits).encode(self.values)

    def observed_regressors(self) -> np.ndarray:
        whole = self.regressors[:, : len(self.observed)]
        return whole if self.observed.all() else whole[:, self.observed]

    def pulls(self) -> np.ndarray:
        """The way that each observed row's likelihood rises for ever with its index, or zero."""
        values = self.values[self.observed]
        sides = self.encoded()[1][self.observed]
        if isinstance(self.rule, Interval):
            sides = self.rule.open_sides(values)
        elif self.rule.two_sided:
            sides = 1.0 * (values == values.max()) - (values == 0)
        elif self.rule.noisy:
            sides = -1.0 * (values == 0)
        return sides

    def separating_columns(self) -> list[str]:
        """The regressors that together predict some rows perfectly; none as a rule."""
        return separating_columns(
            self.observed_regressors(), self.pulls(), self.whitening, self.encoding.columns
        )


class VaryingDesign(NamedTuple):
    """Of log sigma or atanh rho. The fields are as for an equation."""

    encoding: Encoding
    regressors: np.ndarray
    whitening: np.ndarray


@dataclass(frozen=True, eq=False)
class Design:
    """A system on the rows in use.

    Attributes:
        structure: the equations as stated.
        source: the columns in use, with every row.
        frame: the same on the rows in use, with the user's row labels.
        equations: by name, in the engine's order.
        missing: column -> rows dropped because it was missing there.
        dropped: rows dropped in all, for missing values.
        kept: which rows of `source` are in use.
        weights, weight_type: those of the rows in use; ones and None if unweighted.
        law: that of the errors.
        varying: by name, log_sigma and atanh_rho, if they have covariates.
    """

    structure: Structure
    source: pd.DataFrame
    frame: pd.DataFrame
    equations: dict[str, EquationDesign]
    missing: dict[str, int]
    dropped: int
    law: JointLaw
    kept: np.ndarray
    weights: np.ndarray
    weight_type: str | None
    varying: dict[str, VaryingDesign]

    @property
    def weight_unit(self) -> float:
        """What the engine's weights are divided by: sampling weights have no scale of their own."""
        return float(self.weights.mean()) if self.weight_type == "sampling" else 1.0

    @cached_property
    def layout(self) -> Layout:
        sizes = {name: len(e.regressors) for name, e in self.equations.items()}
        levels = {name: len(e.levels) for name, e in self.equations.items()}
        layout, names = self.structure.layout(sizes, levels, self.law), list(self.equations)
        terms = tuple(Smooth(names.index(t.equation), len(t.points)) for t in self.smooths)
        pairs = zip(layout.equations, self.equations.values(), strict=True)
        equations = tuple(replace(stated, rule=own.rule) for stated, own in pairs)
        return replace(layout, equations=equations, smooths=terms)

    @property
    def smooths(self) -> tuple[SmoothDesign, ...]:
        return tuple(term for equation in self.equations.values() for term in equation.smooths)

    @property
    def encodings(self) -> dict[str, Encoding]:
        """Those of the equations, and of any sigma or rho."""
        own = {name: equation.encoding for name, equation in self.equations.items()}
        return own | {stem: part.encoding for stem, part in self.varying.items()}

    @cached_property
    def labels(self) -> list[Label]:
        """In the engine's order."""
        columns = {name: encoding.columns for name, encoding in self.encodings.items()}
        return self.structure.labels(self.layout, columns)

    @cached_property
    def to_user(self) -> np.ndarray:
        """The matrix that takes the engine's coefficients and sigmas to the user's units."""
        equations = list(self.equations.values())
        parts = [equation.scale * equation.whitening for equation in equations]
        if "log_sigma" not in self.varying:
            parts += [np.array([[equations[j].scale]]) for j in self.layout.scale_slots]
        parts += [own.whitening for own in self.varying.values()]
        return linalg.block_diagonal(*parts)  # type: ignore[arg-type, return-value]

    def _varying_arrays(self, stem: str) -> Varying | None:
        if stem not in self.varying:
            return None
        regressors: Any = self.varying[stem].regressors
        # The engine's response is rescaled, and this offset leaves log sigma in the user's units.
        offset: Any = np.full(regressors.shape[1], -np.log(self.equations["outcome"].scale))
        return Varying(regressors, offset if stem == "log_sigma" else None)

    @cached_property
    def log_jacobian(self) -> np.ndarray:
        """What each row's log-likelihood gains on the way back to the user's units."""
        total = np.zeros(len(self.frame))
        for e in self.equations.values():
            total -= np.log(e.scale) * (e.observed & (e.encoded()[1] == 0))
        return total

    @cached_property
    def arrays(self) -> SystemData:
        """The engine's data, as NumPy arrays."""
        equations = self.equations.values()
        responses, sides = [], []
        for e in equations:
            response, side = e.encoded()
            responses.append(padded(response * e.observed / e.scale))
            sides.append(padded(side * e.observed))
        return SystemData(
            self.layout,
            designs=tuple(e.regressors for e in equations),  # type: ignore[misc]
            responses=tuple(responses),
            sides=tuple(sides),
            observed=tuple(padded(e.observed) for e in equations),
            weight=padded(self.weights / self.weight_unit),
            smooths=tuple(term.data for term in self.smooths),
            offsets=self._engine_offsets([e.offset for e in equations]),
            varying=by_equation(map(self._varying_arrays, VARYING.values())),
        )

    def _engine_offsets(self, offsets: list[np.ndarray | None]) -> tuple[Array | None, ...]:
        return by_equation(
            None if offset is None else padded(offset / e.scale)
            for offset, e in zip(offsets, self.equations.values(), strict=True)
        )

    def arrays_with_all_covariates(self) -> SystemData:
        """As `arrays`, keeping plausible covariates on unobserved rows.

        Samplers that simulate those rows are valid at any covariates; with the real ones they
        also mix as they do in their papers.
        """
        designs, offsets = [], []
        for e in self.equations.values():
            white = (e.encoding.matrix(self.frame) @ e.whitening).T
            usable = np.all(np.abs(white) < 100, axis=0)
            designs.append(np.zeros_like(e.regressors))
            designs[-1][:, : len(self.frame)] = np.where(usable | e.observed, white, 0.0)
            offset = known_offset(e.encoding.formula, self.frame)
            offsets.append(None if e.offset is None else np.nan_to_num(offset))
        return self.arrays._replace(designs=tuple(designs), offsets=self._engine_offsets(offsets))  # type: ignore[arg-type]

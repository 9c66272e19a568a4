"""Convergence diagnostics, from ArviZ, and the container that it reads."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

#: Thresholds of Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021): R-hat, and ESS a chain.
STRICT_RHAT, ENOUGH_DRAWS = 1.01, 100


def import_arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces its successor daily.
        import arviz
    return arviz


def dataset(variables: Mapping[str, np.ndarray], extra: Mapping[str, tuple] | None = None) -> Any:
    """An xarray Dataset of arrays with leading axes (chain, draw); `extra` names later axes."""
    import xarray

    arrays = {
        name: (("chain", "draw", *(extra or {}).get(name, ())), values)
        for name, values in variables.items()
    }
    chains, draws = next(iter(variables.values())).shape[:2]
    return xarray.Dataset(arrays, coords={"chain": np.arange(chains), "draw": np.arange(draws)})


def container(groups: Mapping[str, Any]) -> Any:
    """What the installed ArviZ works on: InferenceData before 1.0, a DataTree from then on."""
    import xarray

    arviz, tree = import_arviz(), xarray.DataTree.from_dict(dict(groups))
    return arviz.from_datatree(tree) if hasattr(arviz, "from_datatree") else tree


def _each(function: str, draws: np.ndarray, **options: Any) -> np.ndarray:
    data = dataset({"x": draws}, {"x": ("parameter",)})
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # Constant draws give NaN, which the caller handles.
        return np.array(getattr(import_arviz(), function)(data, **options)["x"], float)


def effective_size(draws: np.ndarray) -> np.ndarray:
    """The effective number of draws behind each mean; `draws` is (chain, draw, parameter)."""
    return _each("ess", draws, method="mean")


def squared_error_of_mean(draws: np.ndarray) -> np.ndarray:
    return draws.var(axis=(0, 1), ddof=1) / effective_size(draws)


def mixing(draws: np.ndarray) -> pd.DataFrame:
    """Columns nse, ess, inefficiency, rhat and geweke, for (chain, draw, parameter) draws."""
    chains, length = draws.shape[:2]
    ess = _each("ess", draws, method="bulk")
    halves = np.concatenate([draws[:, : length // 2], draws[:, length - length // 2 :]])
    # Geweke (1992): the first tenth of the chains against their last half.
    early, late = draws[:, : max(length // 10, 4)], draws[:, length // 2 :]
    with np.errstate(all="ignore"):
        gap = early.mean(axis=(0, 1)) - late.mean(axis=(0, 1))
        columns = {
            "nse": np.sqrt(squared_error_of_mean(draws)),
            "ess": ess,
            "inefficiency": chains * length / ess,
            "rhat": _each("rhat", draws if chains > 1 else halves),
            "geweke": gap / np.sqrt(squared_error_of_mean(early) + squared_error_of_mean(late)),
        }
    table = pd.DataFrame(columns)
    table[np.ptp(draws, axis=(0, 1)) == 0] = np.nan
    return table

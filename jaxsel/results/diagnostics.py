"""Convergence diagnostics, and the container that ArviZ reads.

The diagnostics equal ArviZ's, whose import would take longer than most runs of a sampler.
"""

import warnings
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

if TYPE_CHECKING:
    import xarray

#: Thresholds of Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021): R-hat, and ESS a chain.
STRICT_RHAT, ENOUGH_DRAWS = 1.01, 100

_LEAST_DRAWS = 4
_NUMBERS_AT_ONCE = 500_000


def import_arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces its successor daily.
        import arviz
    return arviz


def dataset(
    variables: Mapping[str, np.ndarray], extra: Mapping[str, tuple] | None = None
) -> "xarray.Dataset":
    """An xarray Dataset of arrays with leading axes (chain, draw); `extra` names later axes."""
    import xarray

    arrays = {
        name: (("chain", "draw", *(extra or {}).get(name, ())), values)
        for name, values in variables.items()
    }
    chains, draws = next(iter(variables.values())).shape[:2]
    return xarray.Dataset(arrays, coords={"chain": np.arange(chains), "draw": np.arange(draws)})


def container(groups: Mapping[str, "xarray.Dataset"]) -> Any:
    """What the installed ArviZ works on: InferenceData before 1.0, a DataTree from then on."""
    import xarray

    arviz, tree = import_arviz(), xarray.DataTree.from_dict(dict(groups))
    return arviz.from_datatree(tree) if hasattr(arviz, "from_datatree") else tree


def _halves(series: np.ndarray) -> np.ndarray:
    """Each chain as two. From here on, a `series` is indexed by parameter, chain and draw."""
    length = series.shape[-1]
    return np.concatenate([series[..., : length // 2], series[..., length - length // 2 :]], axis=1)


def _normal_scores(series: np.ndarray) -> np.ndarray:
    """The normal quantiles of the ranks over all chains. Ties share their mean rank."""
    flat = series.reshape(len(series), -1)
    count = flat.shape[1]
    order = np.argsort(flat, axis=1)
    steps = np.diff(np.take_along_axis(flat, order, 1), axis=1) != 0
    places = np.arange(count)
    begins = np.pad(steps, ((0, 0), (1, 0)), constant_values=True)
    ends = np.pad(steps, ((0, 0), (0, 1)), constant_values=True)
    first = np.maximum.accumulate(np.where(begins, places, 0), axis=1)
    last = np.minimum.accumulate(np.where(ends, places, count)[:, ::-1], axis=1)[:, ::-1]
    quantiles = ndtri((np.arange(2 * count - 1) / 2 + 1 - 3 / 8) / (count + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, quantiles[first + last], 1)
    return scores.reshape(series.shape)


def _variances(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within chains, and the estimate that also counts their differences."""
    length = series.shape[-1]
    within = series.var(axis=-1, ddof=1).mean(axis=-1)
    return within, within * (length - 1) / length + series.mean(axis=-1).var(axis=-1, ddof=1)


def _effective_size(series: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence of pairs of autocorrelations."""
    _, chains, length = series.shape
    padded = 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(series - series.mean(axis=-1, keepdims=True), padded)
    power = np.mean(spectrum.real**2 + spectrum.imag**2, axis=1)
    covariances = np.fft.irfft(power, padded)[:, :length] / length
    within, pooled = _variances(series)
    correlations = 1 - (within[:, None] - covariances) / pooled[:, None]
    correlations[:, 0] = 1
    count = max((length - 1) // 2, 1)
    even = correlations[:, : 2 * count : 2]
    pairs = even + correlations[:, 1 : 2 * count : 2]
    stops = ~(pairs > 0)
    stops[:, -1] = True
    stop = np.argmax(stops, axis=1)
    total = np.sum(np.minimum.accumulate(pairs, axis=1), 1, where=np.arange(count) < stop[:, None])
    at_stop = np.arange(len(series)), stop
    rest = np.where(pairs[at_stop] >= 0, even[at_stop], np.maximum(even[at_stop], 0))
    size = chains * length
    time = np.maximum(2 * total - 1 + rest, 1 / np.log10(size))
    return np.where(np.ptp(series, axis=(1, 2)) == 0, size, size / time)


def _plain_rhat(series: np.ndarray) -> np.ndarray:
    within, pooled = _variances(series)
    return np.sqrt(pooled / within)


def _rank_rhat(series: np.ndarray) -> np.ndarray:
    """The worse of the centre's and the spread's."""
    folded = np.abs(series - np.median(series, axis=(1, 2), keepdims=True))
    centre, spread = _plain_rhat(_normal_scores(series)), _plain_rhat(_normal_scores(folded))
    return np.where(spread > centre, spread, centre)


def _each(statistic: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> np.ndarray:
    """A statistic of the split chains of each parameter; NaN if they are too short or hold one."""
    chains, length, parameters = draws.shape
    values = np.full(parameters, np.nan)
    if length < _LEAST_DRAWS:
        return values
    step = max(_NUMBERS_AT_ONCE // (chains * length), 1)
    for start in range(0, parameters, step):
        series = np.ascontiguousarray(np.moveaxis(draws[..., start : start + step], -1, 0), float)
        with np.errstate(all="ignore"):
            found = statistic(_halves(series))
        values[start : start + step] = np.where(np.isnan(series).any(axis=(1, 2)), np.nan, found)
    return values


def effective_size(draws: np.ndarray) -> np.ndarray:
    """The effective number of draws behind each mean; `draws` is (chain, draw, parameter)."""
    return _each(_effective_size, draws)


def bulk_effective_size(draws: np.ndarray) -> np.ndarray:
    """The same for the ranks, which exists even where the mean does not."""
    return _each(lambda series: _effective_size(_normal_scores(series)), draws)


def rhat(draws: np.ndarray) -> np.ndarray:
    """The rank-normalised split R-hat. The halves of a lone chain count as two chains."""
    if len(draws) == 1:
        draws = np.moveaxis(_halves(np.moveaxis(draws, -1, 0)), 0, -1)
    return _each(_rank_rhat, draws)


def squared_error_of_mean(draws: np.ndarray) -> np.ndarray:
    return draws.var(axis=(0, 1), ddof=1) / effective_size(draws)


def mixing(draws: np.ndarray) -> pd.DataFrame:
    """Columns nse, ess, inefficiency, rhat and geweke, for (chain, draw, parameter) draws."""
    chains, length = draws.shape[:2]
    ess = bulk_effective_size(draws)
    # Geweke (1992): the first tenth of the chains against their last half.
    early, late = draws[:, : max(length // 10, 4)], draws[:, length // 2 :]
    with np.errstate(all="ignore"):
        gap = early.mean(axis=(0, 1)) - late.mean(axis=(0, 1))
        columns = {
            "nse": np.sqrt(squared_error_of_mean(draws)),
            "ess": ess,
            "inefficiency": chains * length / ess,
            "rhat": rhat(draws),
            "geweke": gap / np.sqrt(squared_error_of_mean(early) + squared_error_of_mean(late)),
        }
    table = pd.DataFrame(columns)
    table[np.ptp(draws, axis=(0, 1)) == 0] = np.nan
    return table

"""Group effects from a fit, against the mixed-model equations."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxsel as js


@cache
def fitted():
    rng = np.random.default_rng(0)
    group = rng.integers(40, size=240)
    x, w, e = rng.normal(size=(3, 240))
    level, slope = rng.normal(size=(2, 40))[:, group]
    data = pd.DataFrame({"g": group, "x": 5 + x, "w": w, "y": x + level + (level + slope) * w + e})
    return js.Hierarchical("y ~ x", data, group="g", random="~ w").fit(), data


def test_effects_solve_the_mixed_model_equations():
    fit, data = fitted()
    params, dummies = fit.params, pd.get_dummies(data.g).to_numpy(float)
    common = np.column_stack([np.ones(240), data.x])
    own = np.hstack([dummies, dummies * data[["w"]].to_numpy()])
    sigmas, rho = params[["sigma[Intercept]", "sigma[w]"]], params["rho[Intercept,w]"]
    spread = np.outer(sigmas, sigmas) * [[1, rho], [rho, 1]]
    precision = own.T @ own / params["sigma"] ** 2
    precision += np.kron(np.linalg.inv(spread), np.eye(dummies.shape[1]))
    gain = np.linalg.solve(precision, own.T) / params["sigma"] ** 2
    effects = gain @ (data.y - fit.predict())
    pull = gain @ common
    covariance = np.linalg.inv(precision) + pull @ fit.covariance[:2, :2] @ pull.T

    table = fit.group_effects()
    assert table.index.names == ["term", "g"]
    np.testing.assert_allclose(table.estimate, effects, atol=1e-9)
    np.testing.assert_allclose(table.std_error, np.sqrt(np.diagonal(covariance)))
    np.testing.assert_allclose(fit.predict(kind="group"), fit.predict() + own @ effects)


def test_what_would_take_the_effects_as_known_is_refused():
    fit, data = fitted()
    with pytest.raises(js.OptionError, match="group_effects"):
        fit.predict(kind="group", level=0.95)
    with pytest.raises(js.OptionError, match="group_effects"):
        fit.margins("group")
    with pytest.raises(js.DataError, match="was not in the data"):
        fit.predict(data.assign(g=99), kind="group")


def test_an_offset_is_no_part_of_the_effects():
    fit, data = fitted()
    moved = data.assign(y=data.y + data.w**2)
    shifted = js.Hierarchical("y ~ x + offset(w**2)", moved, group="g", random="~ w").fit()
    found = shifted.predict(kind="group") - data.w**2
    np.testing.assert_allclose(found, fit.predict(kind="group"), atol=1e-6)

"""One seed gives the same numbers under every version of JAX: those of jaxsel 0.1.0 on 0.10.2."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsel as js
from jaxsel.numerics.draws import make_key
from jaxsel.numerics.poisson import poisson


def test_keys_and_their_draws_are_pinned(x64):
    @jax.jit
    def draw():
        key = jax.random.split(jax.random.fold_in(make_key(5), 77), 3)[2]
        return {
            "bits": jax.random.bits(key, (2,), "uint32"),
            "uniform": jax.random.uniform(key, (2,)),
            "randint": jax.random.randint(key, (4,), 0, 1000),
            "categorical": jax.random.categorical(key, jnp.zeros(50), shape=(4,)),
            "poisson": poisson(key, jnp.array([0.0, 0.5, 3.0, 9.0, 12.0, 40.0, 300.0])),
        }

    expected = {
        "bits": [1886389418, 4069532894],
        "categorical": [27, 27, 37, 41],
        "poisson": [0, 1, 2, 7, 12, 41, 283],
        "randint": [271, 303, 253, 200],
        "uniform": [0.4912722723709726, 0.7064195849389865],
    }
    assert {name: values.tolist() for name, values in draw().items()} == expected


def test_the_data_of_a_replication_are_pinned():
    slopes = {"Intercept": 0.3, "x": 0.8}
    simulator = {
        "n": 200,
        "covariates": {"x": {}},
        "equations": {
            "y": {"response": "y", "coefficients": slopes, "observed_if": "s"},
            "s": {"response": "s", "coefficients": slopes, "kind": "binary"},
        },
        "errors": {"law": "t", "nu": 1.5, "rho": 0.5},
    }
    estimators = {"linear": {"model": "Linear", "formula": "y ~ x"}}
    config = {"seed": 7, "replications": 5, "simulator": simulator, "estimators": estimators}
    data = js.replication_data(config, 3)
    expected = {
        "x": [-1.8479445480333707, 1.1173797220817445, 0.7812675432056421],
        "y": [0.6552123216843302, 1.479216574405679, 2.4360566079247836],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(data[name].dropna()[:3], values, rtol=1e-10)

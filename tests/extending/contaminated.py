"""An error law: normal errors, but for a known share of rows on which they are inflated."""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxsel.latent.blocks import Block, Exp
from jaxsel.latent.laws.elliptical import Elliptical
from jaxsel.numerics.normal import LOG_SQRT_2PI, log_cdf


@dataclass(frozen=True)
class Contaminated(Elliptical):
    share: float = 0.1

    # What the errors of those rows are multiplied by. Its entry is the log, from 0 to 5.
    blocks = (Block("inflation", "sigma", 1, Exp(reaches_zero=False), (0, 5), start=1.0),)

    def given_exact(self, row, most_exact):
        (log_inflation,) = row.own
        shrink = jnp.exp(-log_inflation)
        plain = jnp.log(1 - self.share) - row.distance / 2
        wide = jnp.log(self.share) - row.distance * shrink**2 / 2 - row.exact_count * log_inflation
        both = jnp.logaddexp(plain, wide)

        def mixed_log_cdf(x):
            return jnp.logaddexp(plain + log_cdf(x), wide + log_cdf(x * shrink)) - both

        return both - row.exact_count * LOG_SQRT_2PI, mixed_log_cdf

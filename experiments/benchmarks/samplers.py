"""Effective draws per second on one core, beside MCMCpack and NumPyro."""

import harness

import jaxsel as js


def numpyro_nuts(model: js.Heckman) -> dict[str, float]:
    """NumPyro's default NUTS: four chains of 1,000 draws, each after 500 of warm-up."""
    import jax
    import numpy as np
    from numpyro.infer import MCMC, NUTS

    def chain(key: jax.Array) -> dict:
        sampler = MCMC(NUTS(program), num_warmup=500, num_samples=1000, progress_bar=False)
        sampler.run(key)
        return sampler.get_samples()

    with jax.enable_x64(True):
        program, keys = model.to_numpyro(), jax.random.split(jax.random.key(0), 4)
        compiled = jax.jit(lambda keys: jax.lax.map(chain, keys))
        seconds, compiling, sites = harness.steady(lambda: compiled(keys), repeats=1)
    ess = harness.smallest_ess(
        np.stack([sites[label] for label in model.posed.report.kinds], axis=-1)
    )
    return {"seconds": seconds, "ess": ess, "ess_per_second": ess / seconds, "compile": compiling}


def against_mcmcpack() -> None:
    mroz, terms = js.datasets.mroz(), harness.MROZ_SELECTION
    for model, peer, formula in (
        (js.Probit, "MCMCprobit", f"inlf ~ {terms}"),
        (js.Tobit, "MCMCtobit", f"hours ~ {terms}"),
    ):
        call = f"{peer}({formula}, data = d, burnin = 500, mcmc = 20000)"
        rows = {
            "jaxsel auto": harness.sampler_speed(model(formula, mroz), 5000),
            "MCMCpack": harness.r_sampler_speed(mroz, "library(MCMCpack)", call),
        }
        harness.show(f"{model.__name__} on Mroz, 20,000 draws", rows)


def on_meps() -> None:
    model = js.Heckman(harness.MEPS_OUTCOME, harness.MEPS_SELECTION, harness.meps())
    rows = {
        "auto, 4 x 5,000": harness.sampler_speed(model, 5000),
        "gibbs, 4 x 5,000": harness.sampler_speed(model, 5000, "gibbs"),
        "auto, 4 x 1,000": harness.sampler_speed(model, 1000),
        "NumPyro NUTS, 4 x 1,000": numpyro_nuts(model),
    }
    harness.show("Heckman on MEPS", rows)


def beyond_normal_and_linear() -> None:
    """t errors and small smooth terms, with the marginal moves and without."""
    meps, formulas = harness.meps(), (harness.MEPS_OUTCOME, harness.MEPS_SELECTION)
    smooth = [formula.replace("age", "s(age)") for formula in formulas]
    models = {
        "Selection-t on MEPS": js.Heckman(*formulas, meps, errors="t"),
        "Heckman on MEPS, with s(age) in each equation": js.Heckman(*smooth, meps),
    }
    for title, model in models.items():
        rows = {method: harness.sampler_speed(model, 5000, method) for method in ("auto", "gibbs")}
        harness.show(f"{title}, 4 x 5,000", rows)


if __name__ == "__main__":
    against_mcmcpack()
    on_meps()
    beyond_normal_and_linear()

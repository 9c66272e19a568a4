"""Sampling the posterior, for every model that has a sampler."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import numpy as np
from jax import Array

from jaxsel.data.source import Source
from jaxsel.estimators.base import Estimable, Estimates, Estimator
from jaxsel.estimators.run_length import MOST_STEPS, Goal
from jaxsel.exceptions import (
    ConvergenceWarning,
    EstimationError,
    OptionError,
    check_choice,
    check_count,
)
from jaxsel.mcmc import chunks, driver
from jaxsel.numerics.arrays import namespace
from jaxsel.problem import Problem, Sampler
from jaxsel.results.cautions import Caution
from jaxsel.results.packing import as_plain
from jaxsel.results.posterior import Posterior

#: The most numbers that one run may store: 4 GB of them.
MOST_STORED = 500_000_000
MOST_CHAINS = 1_000


def refuse_sampling_weights(weight_type: str | None) -> None:
    if weight_type == "sampling":
        raise OptionError(
            "sample() cannot use sampling weights, which do not define a posterior. Use fit()."
        )


def _sampler(problem: Problem) -> Sampler:
    assert problem.sampler is not None
    return problem.sampler


def _read(run: driver.Run, sampler: Sampler) -> driver.Run:
    """With the model's record of draws, in double precision."""
    record: dict = {
        name: np.asarray(stack, float) if stack.dtype.kind == "f" else stack
        for name, stack in run.draws.items()
    }
    return run._replace(draws=record if sampler.readout is None else sampler.readout(record))


@dataclass(frozen=True, eq=False)
class Sampling(Estimator):
    """The options are those of `Model.sample`."""

    name: ClassVar[str] = "bayes"

    draws: int = 1000
    warmup: int = 500
    chains: int = 4
    seed: int = 0
    method: str = "auto"
    thin: int = 1
    keep_latent: bool = False
    start: Posterior | None = None
    precision: str = "float64"
    progress: bool = True
    ess: int | None = None
    max_steps: int | None = None

    @property
    def sizes(self) -> dict[str, int]:
        least = {"draws": 10, "warmup": 0, "chains": 1, "thin": 1}
        return {name: check_count(name, getattr(self, name), low) for name, low in least.items()}

    @property
    def goal(self) -> Goal | None:
        if self.ess is None:
            if self.max_steps is not None:
                raise OptionError("max_steps= limits a run with ess=. Give ess=, such as 400.")
            return None
        chains, draws, thin = (self.sizes[name] for name in ("chains", "draws", "thin"))
        limit = max(MOST_STEPS, draws * thin)
        if self.max_steps is not None:
            limit = check_count("max_steps", self.max_steps, 1)
        if limit < draws * thin:
            raise OptionError(
                f"max_steps={limit:,} is less than the {draws * thin:,} steps of the first run "
                "(draws times thin). Raise it, or ask for fewer draws."
            )
        return Goal(check_count("ess", self.ess, 1), limit, chains, draws)

    def _check_size(self, width: int) -> None:
        chains, draws, goal = self.sizes["chains"], self.sizes["draws"], self.goal
        if chains > MOST_CHAINS:
            raise OptionError(
                f"chains={chains:,} is above the limit of {MOST_CHAINS:,}. Four is usual."
            )
        if draws * chains * width > MOST_STORED:
            raise OptionError(
                f"{chains} chains of {draws:,} draws would store {draws * chains * width:,} "
                f"numbers; the limit is {MOST_STORED:,}. Ask for fewer draws, and raise thin= to "
                "keep the run as long."
            )
        if goal is not None and goal.most_draws * chains * width > MOST_STORED:
            raise OptionError(
                f"ess={goal.ess:,} may need {chains} chains of {goal.most_draws:,} draws, which "
                f"would exceed the limit of {MOST_STORED:,} stored numbers. Ask for a smaller "
                "ess=, or fewer draws."
            )

    def _check_start(self, start: object, model: Estimable) -> None:
        """Refuse an earlier posterior that was not drawn as this one will be."""
        if not (isinstance(start, Posterior) and start.last_states):
            raise OptionError("start= takes the result of an earlier sample() of this model.")
        described = [repr(as_plain(own.arguments)) for own in (model, start.model)]
        same_data = model.stored_data().equals(start.model.stored_data())
        if described[0] != described[1] or not same_data:
            raise OptionError("start= comes from another model, or from other data.")
        if (self.method, self.chains) != (start.method, len(start.values)):
            raise OptionError(
                f"To continue the chains in start=, use method={start.method!r} and "
                f"chains={len(start.values)}."
            )
        if self.seed == start.settings["seed"]:
            raise OptionError(
                "Continue with another seed, or the same random numbers would be reused."
            )
        model.check_continuable(start)

    def prepare(self, problem: Problem, model: Estimable, source: Source) -> Problem:
        refuse_sampling_weights(problem.weight_type)
        check_choice("precision", self.precision, ("float64", "float32"))
        check_count("seed", self.seed, 0)
        method = self.method
        if self.start is not None:
            self._check_start(self.start, model)
            method = model.method_to_continue(self.start)
        sampler = model.sampler(problem, source, method, self.keep_latent)
        self._check_size(sampler.width)
        return replace(problem, sampler=sampler)

    def labels(self, problem: Problem) -> dict[str, str]:
        extra = [label for label, _ in _sampler(problem).hyperparameters]
        return problem.report.kinds | dict.fromkeys(extra, "hyperparameter")

    def _run_on_table(self, problem: Problem) -> tuple[driver.Run, chunks.Length]:
        sampler, sizes, goal = _sampler(problem), self.sizes, self.goal
        length = chunks.Length(sizes["draws"], sizes["thin"])
        chains = chunks.started(
            sampler.kernel,
            int(self.seed),
            sampler.data,
            sampler.prior,
            warmup=sizes["warmup"],
            chains=sizes["chains"],
            states=None if self.start is None else self.start.last_states,
            precision=self.precision,
            progress=self.progress,
        )
        try:
            with chains as run_to:
                output = _read(run_to(length), sampler)
                while goal is not None:
                    values = np.asarray(reported_draws(output.draws, problem, sampler))
                    if (longer := goal.longer(values, length)) is None:
                        break
                    later = _read(run_to(longer), sampler)
                    output, length = (
                        chunks.joined(output, later, longer.thin // length.thin),
                        longer,
                    )
        except chunks.StatesDoNotFit as error:
            raise OptionError(
                "These chains cannot be continued: another sampler made them. Give keep_latent= "
                "as in the earlier run. If it is the same, they come from another version of "
                "jaxsel, so call sample() without start=."
            ) from error
        return output, length

    def run(self, key: Array | None, problem: Problem) -> Estimates:
        sampler, thin = _sampler(problem), self.thin
        if key is None:
            output, (_, thin) = self._run_on_table(problem)
        else:
            output = driver.run(sampler.kernel, key, sampler.data, sampler.prior, **self.sizes)
        draws = reported_draws(output.draws, problem, sampler)
        return Estimates(draws=draws, details=(*output, thin))

    def _mixing_cautions(self, draft: Posterior, remedy: str) -> tuple[Caution, ...]:
        if self.goal is None:
            return draft.mixing_doubts(
                f"Use sample(ess=400) to run the chains until they mix. {remedy}"
            )
        if shortfall := self.goal.shortfall(draft._mixing):
            return (Caution("not_mixed", ConvergenceWarning, f"{shortfall} {remedy}"),)
        return draft.mixing_doubts(remedy)

    def present(self, found: Estimates, problem: Problem, model: Estimable) -> Posterior:
        *parts, thin = found.details
        sampler, output = _sampler(problem), driver.Run(*parts)
        record = {name: np.asarray(stack) for name, stack in output.draws.items()}
        if not np.all(np.isfinite(record["values"])):
            raise EstimationError(
                "The sampler produced infinite or undefined draws. The prior is probably too "
                "vague, or far from the scale of the data."
            )
        draft = Posterior(
            model=model,  # type: ignore[arg-type]
            method=self.method,
            kinds=self.labels(problem),
            nobs=model.nobs,
            values=np.asarray(found.draws),
            extras=model.extras(record),
            settings={"warmup": self.warmup, "thin": thin, "seed": self.seed},
            sample_stats=output.info,  # type: ignore[arg-type]
            last_states=tuple(jax.tree.leaves(output.states)),
        )
        cautions = model.sampling_cautions(sampler, record)
        cautions += self._mixing_cautions(draft, model.mixing_remedy(sampler))
        notes = (*model.posterior_notes(draft, sampler), *model.notes())
        posterior = replace(draft, doubts=tuple(cautions), notes=notes)
        vars(posterior)["_mixing"] = draft._mixing
        return posterior


def reported_draws(record: driver.Record, problem: Problem, sampler: Sampler) -> Array:
    """The draws in the user's units, with the labels of `Sampling.labels` along the last axis."""
    columns = [problem.report.values(record["values"])]
    for (_, name), factor in zip(sampler.hyperparameters, sampler.factors, strict=True):
        columns.append(record[name][..., None] * factor)
    return namespace(columns).concatenate(columns, axis=-1)

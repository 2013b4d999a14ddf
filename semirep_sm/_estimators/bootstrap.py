"""The cluster bootstrap and the parametric bootstrap of Remark 2.2."""

from collections import Counter
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import joblib
import numpy as np
from tqdm import tqdm

from .._errors import InputError, SemirepError, check_choice, check_count, warn
from .._fitting.fit import Estimates
from .._fitting.problem import Options
from .._fitting.procedure import refit
from .._inference.inference import Inference
from .._inference.sampling import SamplingDesign
from .._inference.uncertainty import Uncertainty
from .._likelihoods.contract import Contract
from .._numeric import Array
from .._rows import Layout, Rows
from .._threads import single_threaded
from .estimand import Estimand


@dataclass(frozen=True)
class ErrorMethod:
    """How the user wants standard errors found."""

    kind: str = "analytic"
    n_boot: int = 500
    seed: Any = None
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        check_choice("inference", self.kind, ("analytic", "bootstrap", "parametric-bootstrap"))
        check_count("n_boot", self.n_boot, 10)
        if self.n_jobs is not None and (self.n_jobs == 0 or not isinstance(self.n_jobs, Integral)):
            raise InputError(f"n_jobs must be a count, or -1 for all cores, not {self.n_jobs!r}.")

    @property
    def parametric(self) -> bool:
        return self.kind == "parametric-bootstrap"


def seed_sequence(seed: Any) -> np.random.SeedSequence:
    if isinstance(seed, np.random.Generator):
        seed = seed.integers(2**63)
    try:
        return np.random.SeedSequence(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed must be a whole number of zero or more, or a NumPy Generator, not {seed!r}."
        ) from None


@dataclass(frozen=True, eq=False)
class _Replicator:
    """All that a worker needs, and nothing that fails to pickle."""

    estimand: Estimand
    sampling: SamplingDesign
    estimates: Estimates
    likelihood: Contract
    layout: Layout
    options: Options
    #: For the parametric bootstrap, the predictor and ``aux`` to draw responses from.
    truth: tuple[Array, Array] | None

    def one(self, seed: np.random.SeedSequence) -> Array:
        rng = np.random.default_rng(seed)
        # Covariates are resampled even when responses are drawn: they are the first term.
        chosen, factors = self.sampling.resample(rng)

        def resample(rows: Rows) -> tuple[Rows, Array]:
            rows, index = rows.resample(chosen)
            if factors is not None:
                rows = replace(rows, weights=rows.cluster_weights * factors)
            return rows, index

        rows, index = resample(self.estimand.population)
        seen = ~np.isnan(rows.y)
        observed = rows.where(seen)[0]
        if self.truth is not None:
            y = rows.y.copy()
            y[seen] = self.likelihood.simulate(
                observed, self.truth[0][index][seen], self.truth[1], rng
            )
            rows = replace(rows, y=y)
            observed = rows.where(seen)[0]
        estimand = self.estimand.resampled(resample, rows, index)
        if observed.clusters.n < 2 or np.ptp(observed.y) == 0:
            raise InputError("too few distinct responses were drawn")
        if (
            estimand.subgroups is not None
            and len(np.unique(estimand.subgroups[estimand.subgroups >= 0])) < estimand.n_subgroups
        ):
            raise InputError("a subgroup was empty")
        fit = refit(self.estimates, self.likelihood, observed, self.layout, self.options)
        if not fit.converged:
            raise InputError("the fit did not converge")
        estimator = estimand.estimator.fitted(fit, rows, estimand.functional, None)
        averagers = replace(estimand, estimator=estimator).averagers(fit, None, derivatives=False)
        values = np.concatenate([estimand.functional.estimate(a).value for a in averagers])
        if not np.isfinite(values).all():
            raise InputError("the estimate was not finite")
        return values

    def several(self, seeds: list[np.random.SeedSequence]) -> list[Array | str]:
        """Each replicate's estimates, or why it failed."""
        outcomes: list[Array | str] = []
        with single_threaded(), np.errstate(all="ignore"):
            for seed in seeds:
                try:
                    outcomes.append(self.one(seed))
                except (SemirepError, np.linalg.LinAlgError) as error:
                    outcomes.append(str(error))
        return outcomes


def bootstrap(
    inference: Inference, estimand: Estimand, how: ErrorMethod
) -> tuple[Uncertainty, int]:
    """The spread of the replicates' estimates at fixed bandwidths, and how many failed."""
    fit, df = inference.fit, inference.population_df
    seed, n_boot, n_jobs = seed_sequence(how.seed), how.n_boot, how.n_jobs
    estimand = replace(
        estimand, estimator=estimand.estimator.take(np.arange(len(estimand.population)))
    )
    estimand = replace(
        estimand, scenarios=[replace(scenario, shared={}) for scenario in estimand.scenarios]
    )
    truth = None
    inference.sampling.resample(np.random.default_rng(0))  # a design may refuse
    if how.parametric:
        truth = fit.basis.matrix(estimand.population).eta(fit.coef), fit.aux
        # A model that cannot simulate should say so once, not in every replicate.
        fit.likelihood.simulate(fit.rows, fit.eta, fit.aux, np.random.default_rng(0))
    # Neither the scale's bias nor the last digits of a replicate affect the spread.
    options = replace(fit.options, small_sample=False, tol=max(fit.tol, 1e-3))
    replicator = _Replicator(
        estimand,
        inference.sampling,
        fit.estimates(),
        fit.likelihood,
        fit.basis.layout,
        options,
        truth,
    )
    seeds, outcomes = seed.spawn(n_boot), []
    with (
        joblib.Parallel(n_jobs=n_jobs) as parallel,
        tqdm(total=n_boot, desc="Bootstrap", delay=3, leave=False) as progress,
    ):
        workers = joblib.effective_n_jobs(n_jobs)
        size = max(n_boot // (10 * workers), 1)
        batches = [seeds[start : start + size] for start in range(0, n_boot, size)]
        # Rounds, because not every backend can hand results back as they finish.
        for start in range(0, len(batches), workers):
            tasks = map(joblib.delayed(replicator.several), batches[start : start + workers])
            for batch in parallel(tasks):
                outcomes += batch
                progress.update(len(batch))
    failures = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    if failures:
        report = (
            f"{failures.total()} of {n_boot} bootstrap replicates failed, most often because: "
            f"{failures.most_common(1)[0][0].rstrip('.')}."
        )
        if failures.total() > n_boot / 2:
            raise InputError(f"{report} Simplify the model, or use inference='analytic'.")
        warn(f"{report} They are left out, so the standard errors may be too small.")
    values = np.array([outcome for outcome in outcomes if not isinstance(outcome, str)]).T
    root = (values - values.mean(1, keepdims=True)) / np.sqrt(values.shape[1] - 1)
    method = f"{how.kind}, {n_boot} replicates" + f", {failures.total()} failed" * bool(failures)
    return Uncertainty(
        inference.sampling, df, method, root=root, draws=seed.entropy
    ), failures.total()

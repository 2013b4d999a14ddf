"""What ``summary()`` says above and below its tables."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from .._design.design import Design
from .._errors import listing
from .._fitting.fit import Fit
from .._inference.inference import Inference
from . import effects

if TYPE_CHECKING:
    from .results import SemiparametricResults


def facts(results: "SemiparametricResults") -> dict[str, str]:
    design, fit = results._design, results._fit
    sizes, likelihood, options = fit.rows.groups.sizes, fit.likelihood, fit.options
    clusters = {
        "Clusters fitted": str(results.n_groups),
        "Cluster size": f"{sizes.min()} to {sizes.max()}",
    }
    kernels = dict.fromkeys(fit.kernels)
    found = {
        "Dep. variable": design.response.name,
        **likelihood.describe(),
        "Method": ", ".join([options.method, *kernels]) if kernels else "parametric",
        "Covariance": results.cov_type + ", small-sample" * options.small_sample,
        "Converged": "yes" if results.converged else "NO",
        "Observations": str(results.nobs),
        **(clusters if design.grouped else {}),
        "Missing responses": str(np.isnan(design.population.y).sum()),
        "Rows dropped": str(design.table.n_dropped),
    }
    if not design.grouped:
        found.pop("Dependence", None)
    if likelihood.is_likelihood:
        found |= {"Log-likelihood": f"{results.llf:.2f}", "AIC": f"{results.aic:.2f}"}
    elif not likelihood.absorbs:
        found["QIC"] = f"{results.qic()[0]:.2f}"
    return found


def notes(results: "SemiparametricResults") -> list[str]:
    design, inference, fit = results._design, results._inference, results._fit
    found = [] if results.converged else ["WARNING: the fit did not converge; do not rely on it."]
    if codes := [f"{code:g} = {level}" for code, level in design.response.coding]:
        found.append(f"{design.response.name} is coded {', '.join(codes)}.")
    if design.response.event is not None:
        found.append(f"The event modelled is {design.response.name} = {design.response.event}.")
    found += [*unidentified_notes(design, inference), *effects.notes(design), *_spline_notes(fit)]
    found += [*_sampling_notes(design, inference), *lone_notes(design, inference)]
    df = results._own_df
    if len(few := df[df < min(10, (results.df_resid_inference + 1) / 2)]):
        found.append(
            f"Few clusters inform {listing(few.index)}; the intervals allow for that, with "
            f"as few as {few.min():.1f} degrees of freedom."
        )
    return found + fit.likelihood.notes(fit.aux)


def _spline_notes(fit: Fit) -> Iterator[str]:
    if names := ", ".join(fit.basis.layout.smooths[j] for j in fit.options.splines):
        yield (
            f"Fitted by a spline, since a kernel would follow these data poorly: {names}. "
            "For the same smoother at a bandwidth of your own, use fit(kernel='spline')."
        )


def unidentified_notes(design: Design, inference: Inference) -> Iterator[str]:
    names = list(np.array(design.layout.columns)[inference.unidentified_params])
    names += [name for name, value in inference.reported.items() if np.isnan(value)]
    if not names:
        return
    rows, name = inference.fit.rows, design.group_labels.name
    if rows.clusters.largest == 1:
        simpler = "No cluster has two responses; for a cross-section leave out groups=."
    elif design.re_terms is None:
        simpler = "Use a simpler model, such as cov_struct='exchangeable' with no scale_formula."
    else:
        simpler = f"Use a simpler model, such as a random intercept alone: (1 | {name})."
    yield (
        f"{listing(names)} cannot be estimated from these data, since other values fit them just "
        f"as well, and {'is' if len(names) == 1 else 'are'} given as NaN. The rest of the fit can "
        f"be used. {simpler}"
    )


def lone_notes(
    design: Design, inference: Inference, only_of_interest: bool = False
) -> Iterator[str]:
    """Of the terms that rest on one unit; ``only_of_interest`` passes over nuisance dummies."""
    lone = inference.lone_units
    if lone is None:
        return
    if only_of_interest and (nuisance := design.layout.nuisance):
        lone = replace(lone, terms=[t for t in lone.terms if t not in (*nuisance, "Intercept")])
    if lone.terms:
        own = design.grouped and not design.units
        unit = "cluster" if design.grouped or design.units else "row"
        yield lone.describe(unit, design.table.roles["groups"] if own else None)


def _sampling_notes(design: Design, inference: Inference) -> Iterator[str]:
    spec, strata, sampling = design.specification, design.sampling.strata, inference.fitted_sampling
    if design.units:
        kind = "Survey design:" if strata else "Errors are clustered:"
        yield f"{kind} {sampling.describe()}; {sampling.df} degrees of freedom."
    if "fpc" in spec.sampling:
        yield f"Finite-population correction: {spec.sampling['fpc']}."
    if strata and (count := np.sum(np.bincount(strata.of_unit) == 1)):
        yield f"Strata with one primary unit: {count}, under lonely={spec.lonely!r}."
    if "weights" in spec.roles:
        yield f"Sampling weights: {spec.roles['weights']}."
    if "subset" in spec.sampling:
        yield f"A subpopulation: subset leaves out {design.table.n_outside} rows."

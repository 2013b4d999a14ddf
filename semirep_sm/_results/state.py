"""What a results object holds besides its model, and that as plain values for saving."""

import uuid
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._design.design import Design
from .._design.panel import seen_in_short_steps
from .._errors import ConvergenceWarning, InputError, warn
from .._fitting.bandwidth import Search
from .._fitting.fit import Estimates, Fit
from .._fitting.problem import Options
from .._fitting.procedure import restore, undersmooth
from .._likelihoods.contract import Contract
from .._likelihoods.user.own import OwnLikelihood


@dataclass(frozen=True, eq=False)
class FitState:
    fit: Fit
    #: The cross-validation of each curve whose bandwidth was chosen.
    searches: dict[int, Search]
    #: Marks this fit's summaries, through pickling and saving too.
    identity: str = field(default_factory=lambda: uuid.uuid4().hex)

    @cached_property
    def companion(self) -> Fit:
        companion = undersmooth(self.fit, list(self.searches))
        if companion.converged or companion is self.fit:
            return companion
        warn(
            "The undersmoothed fit did not converge, or reached a boundary. Summaries use the "
            "main fit instead, so they keep its smoothing bias.",
            ConvergenceWarning,
        )
        return self.fit

    def to_record(self, with_companion: bool) -> dict[str, Any]:
        """The companion fit is left out if it is yet to be made, unless ``with_companion``."""
        made = (with_companion or "companion" in vars(self)) and self.companion is not self.fit
        return {
            "identity": self.identity,
            "options": asdict(self.fit.options),
            "n_quad": self.fit.likelihood.n_quad,
            "aux_names": list(self.fit.likelihood.report(self.fit.aux)),
            "regularised": self.fit.likelihood.is_regularised,
            "searches": [{"smooth": j, **vars(search)} for j, search in self.searches.items()],
            "main": _encode(self.fit),
            "undersmoothed": _encode(self.companion) if made else None,
        }

    @classmethod
    def from_record(
        cls, record: dict[str, Any], design: Design, likelihood: Contract
    ) -> "FitState":
        while likelihood.n_quad != record["n_quad"] and (finer := likelihood.finer()):
            likelihood = finer
        if record.get("regularised"):
            likelihood = likelihood.regularised() or likelihood
        options = Options(**record["options"])
        if "splines" not in record["options"]:  # version 2 found them from the design
            splines = seen_in_short_steps(design.layout, design.observed, options.kernel)
            options = replace(options, splines=tuple(splines))

        def decode(part: dict[str, Any]) -> Fit:
            values = {key: value for key, value in part.items() if key != "eta_moments"}
            estimates = Estimates(**values)
            estimates = replace(
                estimates,
                bandwidths=tuple(estimates.bandwidths),
                anchored=tuple(estimates.anchored),
            )
            fit = restore(estimates, likelihood, design.observed, design.layout, options)
            names = list(likelihood.report(fit.aux))
            # Only a user can pass another likelihood; a built-in's parameters may be renamed.
            if isinstance(likelihood, OwnLikelihood) and record.get("aux_names", names) != names:
                raise InputError(
                    f"The saved fit has the parameters {record['aux_names']}, but this likelihood "
                    f"has {names}. Pass load the one that was fitted, with the same shared=."
                )
            saved = part["eta_moments"]
            if not np.allclose(_moments(fit), saved, rtol=1e-7, atol=1e-7 * saved[1]):
                raise InputError(
                    "The formula no longer gives the saved fitted values. A function that it calls "
                    "has changed since the fit; restore that function, or fit again."
                )
            return fit

        searches = {
            s["smooth"]: Search(s["bandwidths"], s["criterion"]) for s in record["searches"]
        }
        state = cls(decode(record["main"]), searches, record["identity"])
        if record["undersmoothed"] is not None:
            vars(state)["companion"] = decode(record["undersmoothed"])
        return state


def _moments(fit: Fit) -> np.ndarray:
    return np.array([fit.eta.mean(), fit.eta.std()])


def _encode(fit: Fit) -> dict[str, Any]:
    return {
        **vars(fit.estimates()),
        "bandwidths": np.array(fit.bandwidths),
        "eta_moments": _moments(fit),
    }

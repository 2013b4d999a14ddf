"""A user's own functional, refused if its standard error would be wrong."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ... import _limits
from ..._errors import InputError
from ..._fitting.fit import Fit
from ..._inference.inference import Inference
from ..._rows import Rows
from ..averaging import Averager, Estimate
from ..builtin import Functional
from ..sensitivity import Sensitivity
from .perturbation import Perturbation
from .view import Labels, State, View


class UserFunctional(Functional):
    of_response = False

    def __init__(self, function: Callable[[View], Any], labels: Labels) -> None:
        self._function, self._labels = function, labels
        name = getattr(function, "__name__", "F")
        self.name = name if name.isidentifier() else "F"

    def title(self, response: str) -> str:
        return f"average of {self.name}"

    def _perturbation(self, fit: Fit, rows: Rows, inference: Inference | None) -> Perturbation:
        return Perturbation(self._function, State.at(fit, rows, self._labels), inference)

    def learn(self, inference: Inference, rows: Rows) -> None:
        """Find out from one call what F returns and what it needs."""
        perturbation = self._perturbation(inference.fit, rows, inference)
        self.labels = (
            None
            if perturbation.output.labels is None
            else perturbation.output.labels.rename("value")
        )
        self.needs_law, self.reads_response = (
            "law" in perturbation.state.seen,
            perturbation.reads_response(),
        )
        self.by_group = perturbation.output.by_cluster or "groups" in perturbation.state.seen

    def bounds(self, averager: Averager) -> Any:
        probability = averager.scenario.shared["probability"]
        return np.where(probability, [[0.0], [1.0]], [[-np.inf], [np.inf]])

    def estimate(self, averager: Averager) -> Estimate:
        scenario, keep = averager.scenario, averager.subgroup.keep
        if not scenario.shared:
            perturbation, coupled = (
                self._perturbation(averager.fit, scenario.rows, averager.inference),
                False,
            )
            if averager.inference is not None:
                coupled = _examine(perturbation, averager.derivatives)
                scenario.shared["probability"] = perturbation.is_probability()
            found = (
                perturbation.sensitivity(coupled)
                if averager.derivatives
                else Sensitivity(perturbation.output.values)
            )
            scenario.shared["found"] = found, perturbation.output.by_cluster, coupled
        found, by_cluster, coupled = scenario.shared["found"]
        if keep is not None:
            if (coupled or by_cluster) and not scenario.rows.groups.is_constant(keep).all():
                raise InputError("A cluster-level F needs by= to be constant within each cluster.")
            found = found.where(keep)
        return averager.reduce(found, by_cluster)


def _examine(perturbation: Perturbation, analytic: bool) -> bool:
    """Refuse an F that cannot be handled, and say whether it couples the rows of a cluster."""
    if not np.isfinite(perturbation.output.values).all():
        raise InputError("F returned NaN or infinity for some rows. Define it for every row.")
    if perturbation.has_step():
        raise InputError(
            "F is a step in the fitted parameters, as with p.mean > 10, and its standard error "
            "would be wrong. For the share of responses above c use fn.survival(c) or p.sf(c)."
        )
    agrees = perturbation.agrees_on_part()
    if not analytic:
        if agrees is None:
            raise InputError(
                "F fails on a part of the data, so it cannot be resampled. Take every column "
                "from p.data, not from outside F."
            )
        return False
    if agrees is False or perturbation.spills(whole_clusters=True):
        raise InputError(
            "F mixes clusters: its value for one depends on the others, as with p.mean.mean(), and "
            "its standard error would be wrong. Summarise each average on its own, then combine "
            "them with arithmetic or transform(); or use inference='bootstrap'."
        )
    coupled = perturbation.output.by_cluster or perturbation.spills(whole_clusters=False)
    _limits.enforce(
        coupled * perturbation.state.rows.groups.largest,
        10 * _limits.DENSE_CLUSTER,
        "For a cluster-level F the largest cluster's size",
        "Use inference='bootstrap'.",
    )
    return coupled

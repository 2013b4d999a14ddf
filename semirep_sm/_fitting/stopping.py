"""When the solver stops: at a solution, or for want of progress.

Every length is that of a Newton step, in standard errors.
"""

import numpy as np

#: Numerical derivatives and rounding can put a floor under the steps, up to this length.
NOISE = 1e-3
#: An ordinary fit needs no more iterations than this.
_SLOW = 8
#: A slow fit may close only a few percent of its gap in a step, so the step must be this much
#: shorter than `NOISE` for the gap to be within it.
_UNDERSTATED = 30
#: Give up after this many iterations without progress: time for each remedy in `Steps` to be tried.
PATIENCE = 40
#: Progress is a step shorter than this part of the shortest so far, or this gain in log-likelihood.
_SHORTER, _HIGHER = 0.9, 0.1
#: Steps that wander for ever, but are this short, are at a solution for any statistical purpose.
_NEAR_ENOUGH = 0.01
#: Steps this short leave the residuals much as they will end, so a variance can be judged by them.
_SETTLING = 0.2
#: A variance that returns to zero after this many restarts belongs there.
_MOST_RESTARTS = 2
#: A boundary is looked for once in so many iterations, since looking costs a pass over the rows.
_BOUNDARY_EVERY = 5


def default_tolerance(n_rows: int, bandwidth_chosen: bool) -> float:
    """The tolerance of a final fit, if the user gives none.

    It loosens to a hundredth of a standard error on large data, where iterations are dear. A chosen
    bandwidth is itself far less exact than a thousandth.
    """
    return min(max((n_rows / 4e5) ** 3, NOISE if bandwidth_chosen else 1e-8), _NEAR_ENOUGH)


def pilot_tolerance(n_rows: int) -> float:
    """The tolerance of a fit that has only to supply weights and residuals.

    On large data even many standard errors are a small change in those.
    """
    return min(max(n_rows / 3e4, _SETTLING), 20)


class Stopping:
    """The rules for one run of the solver, and the record of progress that they need.

    If the tolerance is ``given`` by the user, it is neither tightened for a slow fit nor waived
    for one that wanders.
    """

    def __init__(self, tol: float, maxiter: int, given: bool = False) -> None:
        self._tol, self._maxiter, self._given = tol, maxiter, given
        self.iteration, self._restarts = 0, 0
        self._forget()

    def _forget(self) -> None:
        self._last_progress = self.iteration
        self._length, self._loglike = np.inf, -np.inf

    def is_solved(self, length: float, stalled: bool) -> bool:
        """Whether the step is within tolerance, or the steps have ``stalled`` within `NOISE`."""
        tol = self._tol
        if self.iteration > _SLOW and not self._given and tol <= NOISE:
            tol = min(tol, NOISE / _UNDERSTATED)
        return length < tol or (stalled and length < NOISE)

    def confirms(self, undamped: float) -> bool:
        """Whether a solution by damped steps stands, given the length of the undamped one."""
        return undamped < max(self._tol, NOISE)

    def may_restart(self, length: float, solved: bool, dear: bool = False) -> bool:
        """Whether it is time to ask if a variance at zero should be there.

        Asking is ``dear`` if it maximises over the variances; it is then done less often.
        """
        settling = length < _SETTLING and (self.looks_for_boundary or not dear)
        return (solved or settling) and self._restarts < _MOST_RESTARTS

    def restart(self) -> None:
        """Progress is counted from here."""
        self._restarts += 1
        self._forget()

    @property
    def looks_for_boundary(self) -> bool:
        return (self.iteration + 1) % _BOUNDARY_EVERY == 0

    def record(self, length: float, loglike: float | None) -> None:
        """Note this iteration's step, and its log-likelihood if there is one."""
        loglike = -np.inf if loglike is None else loglike
        if length < _SHORTER * self._length or loglike > self._loglike + _HIGHER:
            self._length, self._loglike = min(length, self._length), max(loglike, self._loglike)
            self._last_progress = self.iteration

    def gives_up(self, length: float) -> bool:
        """Whether the iterations or the patience are spent, or the step is not finite."""
        last = min(self._maxiter, self._last_progress + PATIENCE)
        return self.iteration >= last or not np.isfinite(length)

    def is_near_enough(self, shortest: float) -> bool:
        """Whether a run that gave up, before ``maxiter``, still counts as converged."""
        return self.iteration < self._maxiter and not self._given and shortest < _NEAR_ENOUGH

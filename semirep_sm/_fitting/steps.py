"""Adjust Newton steps that converge badly: extrapolate slow ones, and damp those that cycle."""

import numpy as np

from .._numeric import Array
from .problem import Point
from .stopping import NOISE


class Steps:
    """Follows the steps of one solution. Lengths are in standard errors."""

    def __init__(self) -> None:
        self.ridge: Array | None = None  #: for `System`
        self._method: _Anderson | _TrustRegion = _Anderson()
        self._lengths: list[float] = []
        self._count, self._previous = 0, np.zeros(0)

    def stalled(self, length: float) -> bool:
        """Whether the last six steps are none of them half as long as the shortest before."""
        lengths = self._lengths
        return len(lengths) > 5 and min(*lengths[-5:], length) > min(lengths[:-5]) / 2

    def set_ridge(self, ridge: Array | None) -> None:
        """The steps so far are then those of another map, and are forgotten."""
        if ridge is not self.ridge:
            self.ridge, self._method, self._lengths = ridge, _Anderson(), []

    def propose(self, point: Point, step: Array, metric: Array, length: float) -> Array:
        """A better move than the step, or else the step itself."""
        if self._count > 6 and point.jointly and length >= NOISE:
            self.set_ridge(_stiffened(self.ridge, point, step, self._previous))
        if self._count > 10 and self.stalled(length) and isinstance(self._method, _Anderson):
            self._method = _TrustRegion(len(step))
        self._count, self._previous = self._count + 1, step
        self._lengths.append(length)
        return self._method.propose(point, step, metric, self._lengths)


class _Anderson:
    """The weights in ``S`` and ``θ_B`` move with the fit, so plain steps converge only linearly."""

    def __init__(self) -> None:
        self._places: list[Array] = []
        self._steps: list[Array] = []

    def propose(self, point: Point, step: Array, metric: Array, lengths: list[float]) -> Array:
        far = lengths[-1] > 3 and len(lengths) < 9
        if far or (self._steps and lengths[-1] > 2 * lengths[-2]):
            self._places, self._steps = [], []
        self._places = [*self._places[-4:], np.append(point.coef, point.aux)[: len(step)]]
        self._steps = [*self._steps[-4:], step]
        return _anderson(self._places, self._steps, metric) if len(self._steps) > 1 else step


def _stiffened(ridge: Array | None, point: Point, step: Array, previous: Array) -> Array | None:
    """Levenberg's ridge for ``aux``, raised wherever a step turns back without shrinking.

    Where the likelihood is nearly flat in a variance, what the information leaves out of the
    curvature is most of it, and Newton's steps overshoot.
    """
    own = slice(len(point.coef), None)
    turned = (step[own] * previous[own] < 0) & (np.abs(step[own]) > np.abs(previous[own]) / 2)
    if not turned.any():
        return ridge
    ridge = np.zeros(len(turned)) if ridge is None else ridge
    least = 0.1 * np.abs(np.diag(point.information)[own])
    return np.where(turned, np.maximum(2 * ridge, least), ridge)


class _TrustRegion:
    """Bounds each parameter's step, and halves the bound when the step turns back.

    Where a fitted mean is nearly 0 or 1 the information understates the curvature, and Newton's
    method can circle for ever.
    """

    def __init__(self, size: int) -> None:
        self._radius, self._previous = np.ones(size), np.zeros(size)

    def propose(self, point: Point, step: Array, metric: Array, lengths: list[float]) -> Array:
        turned = step * self._previous < 0
        self._radius = np.where(turned, np.abs(self._previous) / 2, 1.2 * self._radius)
        # A parameter whose last step was tiny must stay free to follow the others.
        self._radius = np.maximum(self._radius, 0.01 * np.median(np.abs(step)))
        self._previous = np.clip(step, -self._radius, self._radius)
        return self._previous


def _anderson(places: list[Array], steps: list[Array], metric: Array) -> Array:
    """Extrapolate from recent steps."""
    moves, changes = np.diff(places, axis=0), np.diff(steps, axis=0)
    weighted = changes @ metric
    size = np.sqrt(np.abs(np.sum(weighted * changes, axis=1))) + 1e-300
    gram = weighted @ changes.T / np.outer(size, size) + 1e-8 * np.eye(len(size))
    mix = np.linalg.lstsq(gram, weighted @ steps[-1] / size, rcond=None)[0] / size
    step = steps[-1] - mix @ (moves + changes)
    plain = steps[-1] @ metric @ steps[-1]
    sane = step @ metric @ steps[-1] > 0 and step @ metric @ step < 100 * plain
    return step if sane else steps[-1]

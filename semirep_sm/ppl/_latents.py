"""The distribution of the latent sites in each row, as weights at any nodes that are asked for."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from .._numeric import Array
from .._rows import Clusters
from . import _compiled
from ._batches import Batch
from ._posterior import Normals, find_modes


class Nodes(NamedTuple):
    """Each is ``(rows, classes · nodes, ...)``."""

    u: Array
    log_weights: Array
    moments: Array | None = None  #: a probe's, if one had to be made anyway


class Latents(Protocol):
    @property
    def rank(self) -> int:
        """The number of continuous dimensions to integrate over."""

    def at(self, standard: Array, log_weights: Array) -> Nodes:
        """For a rule in standard scores."""


def _start(rows: Batch, count: int) -> Array:
    return np.zeros((count, rows.program.n_classes, rows.program.dimension))


@dataclass(frozen=True, eq=False)
class Prior:
    rows: Batch  #: each as a cluster of one
    aux: Array
    normals: Normals

    @classmethod
    def find(cls, rows: Batch, aux: Array) -> "Prior":
        def density(u: Array, which: Array) -> tuple[Array, ...]:
            return tuple(both[:, 0] for both in rows.run(_compiled.row_in_latents, aux, u, which))

        return cls(rows, aux, find_modes(density, _start(rows, len(rows))))

    @property
    def rank(self) -> int:
        return self.normals.axes.shape[-1]

    def at(self, standard: Array, log_weights: Array) -> Nodes:
        u, log = self.normals.at(standard), self.normals.log_weights(log_weights)
        if not self.rank and self.rows.program.n_classes == 1:
            return Nodes(u, log)
        found = self.rows.on_nodes(_compiled.probe, self.aux, u)
        return Nodes(u, log + found.prior, found.moments)

    @np.errstate(all="ignore")
    def reduced(self, probes: Array) -> "Prior":
        """With one dimension, if the sites are normal and a row feels only one sum of them.

        So it is with random slopes. The sum's direction is that of the density's gradient at any
        of the responses ``probes``, and moves across it must then change nothing.
        """
        if self.rank < 2:
            return self
        normals, probed = self.normals, [self.rows.with_response(y) for y in probes]
        centre = normals.at(np.zeros((1, self.rank)))
        gradients = [r.on_nodes(_compiled.row_in_latents, self.aux, centre)[1] for r in probed]
        slopes = np.einsum("rcab,prca->prcb", normals.axes, np.array(gradients)[..., 1, :])
        slopes = np.where(np.isfinite(slopes), slopes, 0)
        steepest = np.linalg.norm(slopes, axis=-1, keepdims=True).argmax(0)[None]
        direction = np.take_along_axis(slopes, steepest, 0)[0]
        rotation = np.linalg.qr(direction[..., None], mode="complete")[0]
        turned = replace(normals, axes=normals.axes @ rotation)

        along = np.outer([-1.5, 0.4, 2.0], np.eye(self.rank)[0])
        across = np.array([0, 1.1, -0.7])[: self.rank]
        u = turned.at(np.vstack([along, along + across]))
        probed_at = [r.on_nodes(_compiled.probe, self.aux, u) for r in probed]
        found = np.array([np.stack([p.prior, p.margins], axis=-1) for p in probed_at])
        # By probe, row, class, whether moved across, place along, and prior or response.
        before, after = np.moveaxis(found.reshape(*slopes.shape[:3], 2, len(along), 2), 3, 0)
        after[..., 0] += across @ across / 2
        informative = np.isfinite(before[..., 1]).any((0, 2, 3)).all()
        if informative and np.allclose(before, after, rtol=1e-7, atol=1e-7, equal_nan=True):
            return replace(self, normals=replace(turned, axes=turned.axes[..., :1]))
        return self


@dataclass(frozen=True, eq=False)
class Posterior:
    """Given some responses in each cluster."""

    given: Batch  #: those rows, each as a cluster of one
    clusters: Clusters  #: of those rows
    owners: Array  #: the cluster of each row to predict
    aux: Array
    normals: Normals

    @classmethod
    def find(cls, given: Batch, clusters: Clusters, owners: Array, aux: Array) -> "Posterior":
        def density(u: Array, which: Array) -> tuple[Array, ...]:
            chosen = Clusters(clusters.sizes[which])
            index = np.arange(chosen.n_rows) + chosen.expand(clusters.starts[which] - chosen.starts)
            found = given.run(_compiled.row_in_latents, aux, u[chosen.codes], index)
            return tuple(_joint(both[:, 0], both[:, 1], chosen) for both in found)

        return cls(given, clusters, owners, aux, find_modes(density, _start(given, clusters.n)))

    @property
    def rank(self) -> int:
        return self.normals.axes.shape[-1]

    def at(self, standard: Array, log_weights: Array) -> Nodes:
        u, log = self.normals.at(standard), self.normals.log_weights(log_weights)
        found = self.given.on_nodes(_compiled.probe, self.aux, u[self.clusters.codes])
        log = log + _joint(found.prior, found.response, self.clusters)
        return Nodes(u[self.owners], log[self.owners])


def _joint(prior: Array, responses: Array, clusters: Clusters) -> Array:
    """Every row repeats its cluster's prior."""
    return prior[clusters.starts] + np.add.reduceat(responses, clusters.starts)

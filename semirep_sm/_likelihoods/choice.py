"""Which likelihood the user chose, in a form that can be checked, built and saved."""

from dataclasses import dataclass, replace
from typing import Any

from .. import _limits
from .._errors import InputError, InputTypeError, check_count
from .contract import Contract
from .correlations.by_name import read_correlation
from .correlations.correlation import Correlation
from .correlations.independence import Independence
from .families import Family
from .gaussian import Gaussian
from .gee import GEE
from .mixed.glmm import GLMM
from .mixed.random_effects import RandomEffects
from .user.adapter import UserLikelihood
from .user.likelihood import Likelihood


@dataclass(frozen=True, eq=False)
class LikelihoodChoice:
    kind: str  #: "gls", "gee", "glmm" or "own"
    family: Family | None = None
    correlation: Correlation | None = None
    n_quad: int | None = None
    own: Likelihood | None = None

    @classmethod
    def of_user(cls, likelihood: Any) -> "LikelihoodChoice":
        if not isinstance(likelihood, Likelihood):
            raise InputTypeError(
                f"likelihood must be an srm.Likelihood instance, not {likelihood!r}."
            )
        return cls("own", own=likelihood)

    @property
    def independent_rows(self) -> bool:
        return isinstance(self.correlation, Independence)

    def without_groups(self) -> "LikelihoodChoice":
        """For a cross-section, where the default correlation of `gls` has nothing to join."""
        if self.kind == "glmm":
            raise InputError("Random effects need groups=. For a cross-section use srm.gee.")
        if self.correlation is None or self.independent_rows:
            return self
        if (self.kind, self.correlation.name) != ("gls", "exchangeable"):
            raise InputError(
                f"cov_struct={self.correlation.name!r} needs groups=, the column that says which "
                "rows are correlated."
            )
        return replace(self, correlation=Independence())

    def build(self, effects: tuple[str, ...], scale_terms: tuple[str, ...] = ()) -> Contract:
        """The arguments name the columns of the random effects and of ``scale_formula``."""
        if self.own is not None:
            return self.own._contract() or UserLikelihood(self.own)
        if self.correlation is not None:
            if self.family is None:
                return Gaussian(self.correlation, scale_terms)
            return GEE(self.family, self.correlation, scale_terms)
        assert self.family is not None
        if not effects:
            raise InputError("re_formula has no terms. For no random effects use srm.gee.")
        if self.n_quad is not None:
            # One node is Laplace's method, for which posterior means are not the derivatives.
            check_count("n_quad", self.n_quad, 3, 101)
        most = _limits.GAUSSIAN_EFFECTS if self.family.is_linear else _limits.QUADRATURE_EFFECTS
        _limits.enforce(len(effects), most, "The number of random effects", "Simplify re_formula.")
        if self.family.is_linear:
            return Gaussian(RandomEffects(effects), scale_terms)
        if scale_terms:
            raise InputError(
                f"In srm.glmm, scale_formula needs the Gaussian family with the identity link, not "
                f"{self.family}. Leave it out, or use srm.gee."
            )
        return GLMM(self.family, RandomEffects(effects), self.n_quad)

    def to_record(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "family": self.family and self.family.to_record(),
            "cov_struct": self.correlation and self.correlation.name,
            "n_quad": self.n_quad,
            "class": self.own and type(self.own).__name__,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any], own: Any) -> "LikelihoodChoice":
        if (record["kind"] == "own") != (own is not None):
            raise InputError(
                f"This fit used a {record['class']}, and code is not saved. Pass the same one: "
                "load(path, likelihood=...)."
                if own is None
                else f"This fit is a {record['kind']} model, so load takes no likelihood."
            )
        if own is not None:
            return cls.of_user(own)
        family = record["family"] and Family.from_record(record["family"])
        correlation = record["cov_struct"] and read_correlation(record["cov_struct"])
        return cls(record["kind"], family, correlation, record["n_quad"])

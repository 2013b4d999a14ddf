"""Which likelihood the user chose, in a form that can be checked, built and saved."""

from dataclasses import dataclass, replace
from typing import Any

from .._errors import InputError, InputTypeError
from .contract import Contract
from .correlations.by_name import read_correlation
from .correlations.correlation import Correlation
from .correlations.independence import Independence
from .families import Family
from .family_options import check_attributes
from .fixed_effects import FixedEffects
from .gaussian import Gaussian
from .gee import GEE
from .mixed.choice import random_effects
from .mixed.glmm import GLMM
from .user.adapter import UserLikelihood
from .user.likelihood import Likelihood


def read_family(family: Any) -> Family:
    """The user's ``family=``, none of whose attributes is ignored in silence."""
    check_attributes(family)
    return Family.read(family)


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
        return self.kind != "glmm" and isinstance(self.correlation, Independence)

    @property
    def is_poisson(self) -> bool:
        return self.family is not None and self.family.name == "Poisson"

    def check_bars(self, random: bool, absorbed: bool) -> None:
        """Refuse a formula's random or absorbed effects if this kind of model has none."""
        if random and self.kind != "glmm":
            raise InputError("A term such as (1 | id) is a random effect. Use srm.glmm for it.")
        if absorbed and self.kind not in ("gls", "gee"):
            raise InputError(
                "A '|' outside brackets absorbs fixed effects, which srm.gls and srm.gee do. For "
                "a random effect in srm.glmm write 'y ~ x + (1 | id)'."
            )

    def without_groups(self) -> "LikelihoodChoice":
        """For a cross-section, where the default correlation of `gls` has nothing to join."""
        if self.kind == "glmm":
            raise InputError(
                "Random effects need groups=, or a term such as (1 | id). "
                "For a cross-section use srm.gee."
            )
        if self.correlation is None or self.independent_rows:
            return self
        if (self.kind, self.correlation.name) != ("gls", "exchangeable"):
            raise InputError(
                f"cov_struct={self.correlation.name!r} needs groups=, the column that says which "
                "rows are correlated. Cut one long series into blocks, such as years."
            )
        return replace(self, correlation=Independence())

    def build(
        self,
        effects: tuple[str, ...],
        scale_terms: tuple[str, ...] = (),
        blocks: dict[str, tuple[int, ...]] | None = None,
        absorbed: bool = False,
    ) -> Contract:
        """The first two name the columns of the random effects and of ``scale_formula``.

        ``blocks`` is as in `RandomEffects`; ``absorbed`` asks for a fixed effect in each cluster.
        """
        if self.own is not None:
            return self.own._contract() or UserLikelihood(self.own)
        if self.family is not None and (absorbed or self.kind == "glmm"):
            self.family.refuse_own_variance(
                "a model with fixed effects" if absorbed else "srm.glmm"
            )
        if self.kind == "glmm":
            assert self.family is not None
            structure = random_effects(self.family, effects, blocks, self.correlation, self.n_quad)
            if self.family.is_linear:
                return Gaussian(structure, scale_terms)
            if scale_terms:
                raise InputError(
                    "In srm.glmm, scale_formula needs the Gaussian family with the identity link, "
                    f"not {self.family}. Leave it out, or use srm.gee."
                )
            return GLMM(self.family, structure, self.n_quad)
        assert self.correlation is not None
        if absorbed:
            return FixedEffects(self.family, self.correlation, scale_terms)
        if self.family is None:
            return Gaussian(self.correlation, scale_terms)
        return GEE(self.family, self.correlation, scale_terms)

    def to_record(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "family": self.family and self.family.to_record(),
            "cov_struct": self.correlation and self.correlation.name,
            "highest_correlation": self.correlation and self.correlation.highest,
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
        if correlation and record.get("highest_correlation") != correlation.highest:
            correlation = correlation.as_released()
        return cls(record["kind"], family, correlation, record["n_quad"])

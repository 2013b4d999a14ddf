"""Kernel profile fits and population summaries for clustered and longitudinal data.

Examples
--------
>>> import semirep_sm as srm
>>> from semirep_sm import functionals as fn
>>> data = srm.datasets.simulate_hemoglobin(seed=1)
>>> res = srm.gls("hb ~ sex + month + pos(month-4) + s(mage)", data, groups="family").fit()
>>> res.summary_functional(fn.survival([9, 10, 11]), at={"month": [3, 6]})
"""

from . import datasets, functionals
from ._constructors import gee, glmm, gls, load
from ._design.data.visits import complete_visits
from ._design.survey import Survey
from ._errors import SemirepError, SemirepWarning
from ._likelihoods.user.likelihood import Likelihood
from ._model import SemiparametricModel
from ._population.summary import PopulationSummary
from ._results.results import SemiparametricResults
from ._version import __version__

__all__ = [
    "Likelihood",
    "PopulationSummary",
    "SemiparametricModel",
    "SemiparametricResults",
    "SemirepError",
    "SemirepWarning",
    "Survey",
    "__version__",
    "complete_visits",
    "datasets",
    "functionals",
    "gee",
    "glmm",
    "gls",
    "load",
]

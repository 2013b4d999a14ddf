"""One real data set and two simulated ones."""

from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from .._errors import check_count

__all__ = ["load_randhie", "simulate_hemoglobin", "simulate_sine"]


def load_randhie() -> pd.DataFrame:
    """The RAND Health Insurance Experiment panel: 20,190 person-years of 5,912 people.

    Returns
    -------
    DataFrame
        ``zper`` person; ``year`` study year; ``site``; ``coins`` coinsurance rate in per cent;
        ``idp`` 1 on the individual deductible plan; ``xage`` age that year; ``female``;
        ``income`` annual income; ``disea`` index of chronic diseases; ``ghindx`` general health
        index at baseline, missing in 5,223 rows; ``mdvis`` visits to a physician; ``meddol``
        medical spending in dollars, without outpatient mental care.

    Notes
    -----
    The RAND Corporation collected these data, which are in the public domain. This extract is
    that of Cameron and Trivedi (2005), *Microeconometrics: Methods and Applications*, as
    distributed with statsmodels.
    """
    with resources.files(__name__).joinpath("randhie.csv.gz").open("rb") as file:
        return pd.read_csv(file, compression="gzip")


def _exchangeable_errors(rng: np.random.Generator, n: int, size: int, rho: float) -> Any:
    shared = np.sqrt(rho) * rng.standard_normal(n)
    return np.repeat(shared, size) + np.sqrt(1 - rho) * rng.standard_normal(n * size)


def simulate_hemoglobin(seed: Any = None) -> pd.DataFrame:
    """Simulated data in the layout of the Kenya hemoglobin study.

    There are 68 families with 2 children, each seen 4 times in the first year. Only the layout
    and the form of the model follow the study; every coefficient is made up.

    Parameters
    ----------
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        ``family``; ``child``; ``hb`` hemoglobin in g/dl; ``sex`` 1 if female; ``logpden`` log of
        one plus the placental parasite density; ``month`` the child's age; ``mage`` the mother's
        age at the birth.
    """
    rng, families, visits = np.random.default_rng(seed), 68, 4
    first = 15 + 20 * rng.beta(1.6, 2.6, families)
    mage = np.column_stack([first, first + rng.uniform(1.2, 4, families)]).ravel().round(1)
    sex = rng.integers(0, 2, len(mage))
    logpden = ((rng.random(len(mage)) < 0.4) * rng.gamma(6, 0.9, len(mage))).round(2)
    month = rng.uniform([0.1, 2, 4.5, 8], [1.9, 4.4, 7.9, 11], (len(mage), visits)).ravel().round(1)
    child_level = 12.4 + 0.2 * sex - 0.08 * logpden + 0.8 * np.tanh((mage - 21) / 3)
    mean = np.repeat(child_level, visits) - 0.65 * month + 0.6 * np.maximum(month - 4, 0)
    return pd.DataFrame(
        {
            "family": np.repeat(np.arange(1, families + 1), 2 * visits),
            "child": np.tile(np.repeat([1, 2], visits), families),
            "hb": (mean + 1.4 * _exchangeable_errors(rng, families, 2 * visits, 0.25)).round(1),
            "sex": np.repeat(sex, visits),
            "logpden": np.repeat(logpden, visits),
            "month": month,
            "mage": np.repeat(mage, visits),
        }
    )


def simulate_sine(n_clusters: int = 100, seed: Any = None) -> pd.DataFrame:
    """Simulated data from section 3.2 of Maity, Apanasovich and Carroll.

    ``y = x1 + x2 + sin(8z − 1) + ε``. A cluster has six rows, three at each of two values of
    ``z``. Covariates are uniform on (0, 1); errors have variance 1 and correlation 0.4.

    Parameters
    ----------
    n_clusters : int
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        ``cluster``, ``y``, ``x1``, ``x2`` and ``z``.
    """
    rng, n = np.random.default_rng(seed), check_count("n_clusters", n_clusters, 1)
    z, (x1, x2) = np.repeat(rng.random(2 * n), 3), rng.random((2, 6 * n))
    y = x1 + x2 + np.sin(8 * z - 1) + _exchangeable_errors(rng, n, 6, 0.4)
    return pd.DataFrame({"cluster": np.repeat(np.arange(n), 6), "y": y, "x1": x1, "x2": x2, "z": z})

"""Resampling schemes, for rows that are not independent and identically distributed.

Pass one as `scheme=`. With `paired=False`, pass a list with a scheme (or None) for each sample.
"""

from jaxci._designs.scheme import Scheme as Scheme
from jaxci._schemes.blocks import Blocks
from jaxci._schemes.frequencies import Frequencies
from jaxci._schemes.grouped import Clusters, Strata
from jaxci._schemes.multiway import Multiway
from jaxci._schemes.parametric import Parametric
from jaxci._schemes.rescaled import Rescaled
from jaxci._schemes.reweighting import Bayesian, Poisson
from jaxci._schemes.subsample import Subsample
from jaxci._schemes.wild import Wild

__all__ = [
    "Bayesian", "Blocks", "Clusters", "Frequencies", "Multiway", "Parametric", "Poisson",
    "Rescaled", "Strata", "Subsample", "Wild",
]  # fmt: skip

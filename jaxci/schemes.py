"""Resampling schemes, for rows that are not independent and identically distributed.

Pass one as `scheme=`. With `paired=False`, pass a list with a scheme (or None) for each sample.
"""

from jaxci._designs.scheme import Scheme as Scheme
from jaxci._schemes.blocks import Blocks
from jaxci._schemes.frequencies import Frequencies
from jaxci._schemes.grouped import Clusters, Strata
from jaxci._schemes.parametric import Parametric
from jaxci._schemes.reweighting import Bayesian, Poisson

__all__ = ["Bayesian", "Blocks", "Clusters", "Frequencies", "Parametric", "Poisson", "Strata"]

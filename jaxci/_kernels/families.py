"""The families and links of generalised linear models, as in McCullagh and Nelder (1989)."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from jaxci._arrays import namespace
from jaxci._types import Elementwise

FamilyName: TypeAlias = Literal["binomial", "poisson", "gamma", "gaussian"]
LinkName: TypeAlias = Literal["logit", "probit", "cloglog", "log", "identity", "inverse"]
# The first link of each is its canonical one.
LINKS: dict[FamilyName, tuple[LinkName, ...]] = {
    "binomial": ("logit", "probit", "cloglog", "log", "identity"),
    "poisson": ("log", "identity"),
    "gamma": ("inverse", "log", "identity"),
    "gaussian": ("identity", "log", "inverse"),
}
# Of the predictor: within these, a chance and its complement are above zero in float32.
_FINITE = {"logit": (-80, 80), "probit": (-12, 12), "cloglog": (-80, 4)}


def _normal_tail(x: Elementwise) -> Elementwise:
    if namespace(x) is np:
        from scipy.special import ndtr

        return ndtr(-x)
    from jax.scipy.special import erfc

    # `_normal.cdf` calls JAX's `ndtr`, whose own derivative hides that it works row by row.
    return erfc(x * 0.5**0.5) / 2


@dataclass(frozen=True)
class Family:
    """A law of the response, with its link."""

    name: FamilyName
    link: LinkName

    @property
    def is_concave(self) -> bool:
        """Whether the log-likelihood is, in the predictor."""
        is_canonical = self.link == LINKS[self.name][0]
        return (
            is_canonical or self.name in ("binomial", "poisson") or self == Family("gamma", "log")
        )

    @property
    def has_edges(self) -> bool:
        """Whether some values of the predictor give a mean that the law cannot have."""
        if self.name == "binomial":
            return self.link not in _FINITE
        return self.name != "gaussian" and self.link != "log"

    def predictor(self, mean: Elementwise) -> Elementwise:
        """The link itself, but only roughly for the probit and the complementary log-log."""
        xp = namespace(mean)
        if self.link in _FINITE:
            return xp.log(mean / (1 - mean)) / (1 if self.link == "logit" else 2)
        return xp.log(mean) if self.link == "log" else 1 / mean if self.link == "inverse" else mean

    def curve(self, eta: Elementwise) -> tuple[Elementwise, Elementwise, Elementwise, Elementwise]:
        """The mean, 1 less the mean, and the mean's first two derivatives."""
        xp = namespace(eta)
        eta = xp.clip(eta, *_FINITE[self.link]) if self.link in _FINITE else eta
        if self.link == "logit":
            against = xp.exp(-eta)
            mean = 1 / (1 + against)
            rest = against * mean
            return mean, rest, mean * rest, mean * rest * (rest - mean)
        if self.link == "probit":
            density = xp.exp(-eta * eta / 2) / (2 * np.pi) ** 0.5
            return _normal_tail(-eta), _normal_tail(eta), density, -eta * density
        if self.link == "cloglog":
            rate = xp.exp(eta)
            rest = xp.exp(-rate)
            return -xp.expm1(-rate), rest, rate * rest, rate * rest * (1 - rate)
        if self.link == "log":
            mean = xp.exp(eta)
            return mean, 1 - mean, mean, mean
        if self.link == "inverse":
            return 1 / eta, 1 - 1 / eta, -(eta**-2), 2 * eta**-3
        return eta, 1 - eta, xp.ones_like(eta), xp.zeros_like(eta)

    def terms(
        self, eta: Elementwise, y: Elementwise, expected: bool = False
    ) -> tuple[Elementwise, Elementwise]:
        """A row's score in the predictor, and its observed or expected information."""
        xp = namespace(eta, y)
        if self.link == "logit":  # the commonest come first, in the fewest steps
            mean = 1 / (1 + xp.exp(-xp.maximum(eta, _FINITE["logit"][0])))
            return y - mean, mean - mean * mean
        if self == Family("poisson", "log"):
            return y - (mean := xp.exp(eta)), mean
        mean, rest, slope, bend = self.curve(eta)
        # `growth` is the slope of the variance's log, and `pull` the mean's over the variance.
        if self.name == "binomial":
            growth, pull = slope / mean - slope / rest, slope / (mean * rest)
            miss, is_inside = y * rest - (1 - y) * mean, (mean > 0) & (rest > 0)
        else:
            power = ("gaussian", "poisson", "gamma").index(self.name)
            growth, pull = power * slope / mean if power else 0 * slope, slope / mean**power
            miss, is_inside = y - mean, mean > 0
        score = xp.where(is_inside, miss * pull, np.nan) if self.has_edges else miss * pull
        return score, slope * pull - (0 if expected else score * (bend / slope - growth))

"""The parametric bootstrap, whose resamples come from a model and not from the rows."""

from dataclasses import replace

from jaxci import _options as options
from jaxci._designs import Sample, Sampling, Scheme, Units
from jaxci._glossary import with_shared_options
from jaxci._types import Function


@with_shared_options
class Parametric(Scheme):
    """Draw each data set from a fitted model.

    Parameters
    ----------
    sampler : callable
        `sampler(key, *data)` gets a JAX key and the original data. It returns new data: one item,
        or a tuple with one for each. One that draws with NumPy runs on the host, and must seed its
        generator from the key, as in `np.random.default_rng(jax.random.key_data(key).tolist())`.

    References
    ----------
    Davison and Hinkley (1997). *Bootstrap Methods and their Application*, section 2.2.

    Examples
    --------
    >>> def exponential(key, x):
    ...     return x.mean() * jax.random.exponential(key, x.shape)
    >>> model = schemes.Parametric(exponential)
    >>> result = jaxci.bootstrap(np.mean, np.ones(100), scheme=model, rng=0)
    >>> print(f"{result.standard_error:.2f}")
    0.10
    """

    mixes = False

    def __init__(self, sampler: Function) -> None:
        options.function("sampler", sampler, "sampler(key, *data)")
        self._sampler = sampler

    def sampling(self, sample: Sample) -> Sampling:
        why_not = "the acceleration and the standard errors come from the rows, not the model"
        ordinary = Sampling.ordinary(Units.each_row(sample.rows))
        return replace(ordinary, no_acceleration=why_not, sampler=self._sampler)

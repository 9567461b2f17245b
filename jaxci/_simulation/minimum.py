"""The public calls that bound a minimum: of an expectation, or over a set of distributions."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import ParamSpec, Unpack

from jaxci import _options as options
from jaxci._docstrings import sharing
from jaxci._execution import entry_point
from jaxci._glossary import FLAGS, OPTIONS
from jaxci._results.kinds import MinimumResult
from jaxci._simulation.bracket import DEFAULTS, Options, bound_minimum
from jaxci._simulation.simulators import Simulator
from jaxci._types import Array, Function

_P = ParamSpec("_P")
_SEARCH = """
    Parameters
    ----------
    gamble : callable
        `gamble(*observation)` gives one number.
    log_density : callable
        `log_density(t, *observation)` is the logarithm of the family's density at t.
    proposal_log_density : callable
        `proposal_log_density(*observation)` is that of the simulator's density.
    candidates : array_like
        The values of t, as numbers or vectors. Give either these or `bounds`.
    bounds : (low, high)
        The corners of a box in which t lies; or, as in SciPy, a list with a pair for each
        coordinate.
    n_samples : int
        The draws in a sample, which every t shares. More bring the two estimators together.
    n_replications : int
        The pairs of samples. More shrink each estimator's error.
    method : {"auto", "gradient", "kiefer-wolfowitz"}
        How a box is searched: by BFGS, or by steps along central differences. "auto" adds the
        second where the function jumps in t.
    n_starts : int
        The points from which a box is searched. Ending in a local optimum voids one end of the
        interval, so raise it for a rough function.
    upper : {"independent", "reuse"}
        The estimator that is biased away from the optimum takes the other sample's optimiser to
        this sample, or this one's to the other. "reuse" halves the searches, but the estimators can
        then cross.

    Returns
    -------
    MinimumResult
        An interval from below an estimator that is biased down to above one that is biased up.

    Raises
    ------
    TypeError
        If JAX cannot trace a function, or both or neither of `candidates` and `bounds` are given.

    References
    ----------
    Troffaes (2018). Imprecise Monte Carlo simulation and iterative importance sampling for the
    estimation of lower previsions. *International Journal of Approximate Reasoning*.
"""


def _with_settings(function: Callable[_P, MinimumResult]) -> Callable[_P, MinimumResult]:
    """Shows each of the settings in the signature, and describes them."""
    signature = inspect.signature(function)
    *own, _ = signature.parameters.values()
    keyword = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
    settings = [keyword(name, default=DEFAULTS.get(name)) for name in Options.__annotations__]
    vars(function).update(__signature__=signature.replace(parameters=[*own, *settings]))
    return sharing(_SEARCH, OPTIONS, FLAGS)(function)


@_with_settings
@entry_point
def minimum(
    objective: Function, simulator: Simulator, **settings: Unpack[Options]
) -> MinimumResult:
    """An interval for the least, over t, of the expectation of `objective(t, *observation)`.

    Parameters
    ----------
    objective : callable
        Gives one number for one t and one observation. It must be written with `jax.numpy`.

    Examples
    --------
    >>> loss = lambda t, x: (x - t) ** 2
    >>> result = jaxci.minimum(loss, jax.random.normal, bounds=(-2, 3), rng=0)
    >>> bool(result.low < 1 < result.high)
    True
    """
    options.function("objective", objective, "objective(t, *observation)")
    terms = lambda *args: [objective(*args)]
    return bound_minimum("minimum", terms, [objective], simulator, settings)


def _prevision(
    sign: int, functions: Sequence[Function], simulator: Simulator, settings: Options
) -> MinimumResult:
    gamble, log_density, proposal = functions
    options.function("gamble", gamble, "gamble(*observation)")
    options.function("log_density", log_density, "log_density(t, *observation)")
    options.function("proposal_log_density", proposal, "proposal_log_density(*observation)")

    def terms(t: Array, *row: object) -> list[Array]:
        return [sign * gamble(*row), log_density(t, *row) - proposal(*row)]

    name = "lower_prevision" if sign > 0 else "upper_prevision"
    return bound_minimum(name, terms, functions, simulator, settings)


@_with_settings
@entry_point
def lower_prevision(
    gamble: Function,
    log_density: Function,
    simulator: Simulator,
    proposal_log_density: Function,
    **settings: Unpack[Options],
) -> MinimumResult:
    """The least expectation of a gamble over a family of densities.

    Draws from the simulator are reweighted for each t, and neither density need be normalised. The
    functions must be written with `jax.numpy`.

    Examples
    --------
    >>> shifted, proposal = lambda t, x: -((x - t) ** 2) / 2, lambda x: -(x**2) / 2
    >>> result = jaxci.lower_prevision(
    ...     lambda x: x, shifted, jax.random.normal, proposal, candidates=[-0.5, 0.5], rng=0
    ... )
    >>> print(f"{result.estimate:.1f}", result.argmin)
    -0.5 -0.5
    """
    return _prevision(1, [gamble, log_density, proposal_log_density], simulator, settings)


@_with_settings
@entry_point
def upper_prevision(
    gamble: Function,
    log_density: Function,
    simulator: Simulator,
    proposal_log_density: Function,
    **settings: Unpack[Options],
) -> MinimumResult:
    """The greatest expectation of a gamble: minus the `lower_prevision` of minus the gamble.

    The result's `argmin` is then the t that gives the greatest.

    Examples
    --------
    >>> shifted, proposal = lambda t, x: -((x - t) ** 2) / 2, lambda x: -(x**2) / 2
    >>> result = jaxci.upper_prevision(
    ...     lambda x: x, shifted, jax.random.normal, proposal, candidates=[-0.5, 0.5], rng=0
    ... )
    >>> print(f"{result.estimate:.1f}", result.argmin)
    0.5 0.5
    """
    return _prevision(-1, [gamble, log_density, proposal_log_density], simulator, settings)

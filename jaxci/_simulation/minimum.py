"""The public calls that bound a minimum: of an expectation, or over a set of distributions."""

from collections.abc import Sequence
from typing import Unpack

from jaxci import _options as options
from jaxci._execution import entry_point
from jaxci._results.kinds import MinimumResult
from jaxci._simulation.bracket import Options, bound_minimum
from jaxci._simulation.simulators import Simulator
from jaxci._types import Array, Function


@entry_point
def minimum(
    objective: Function, simulator: Simulator, **settings: Unpack[Options]
) -> MinimumResult:
    """An interval for the least, over t, of the expectation of `objective(t, *observation)`.

    t ranges over `candidates`, or over the box `bounds=(low, high)`. Each of `n_replications=30`
    pairs of samples has `n_samples=1000` draws, which every t shares.

    A box is searched from `n_starts=8` points by `method="gradient"` or "kiefer-wolfowitz"; "auto"
    adds the second where the objective has a jump. `upper="reuse"` halves the searches, but its
    estimators can cross, which those of "independent" cannot.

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


@entry_point
def lower_prevision(
    gamble: Function,
    log_density: Function,
    simulator: Simulator,
    proposal_log_density: Function,
    **settings: Unpack[Options],
) -> MinimumResult:
    """The least expectation of `gamble(*observation)` over the densities `log_density(t, ...)`.

    Draws from the simulator, whose density is the proposal, are reweighted for each t. Neither
    density need be normalised. The options are those of `minimum`.

    >>> shifted, proposal = lambda t, x: -((x - t) ** 2) / 2, lambda x: -(x**2) / 2
    >>> result = jaxci.lower_prevision(
    ...     lambda x: x, shifted, jax.random.normal, proposal, candidates=[-0.5, 0.5], rng=0
    ... )
    >>> print(f"{result.estimate:.1f}", result.argmin)
    -0.5 -0.5
    """
    return _prevision(1, [gamble, log_density, proposal_log_density], simulator, settings)


@entry_point
def upper_prevision(
    gamble: Function,
    log_density: Function,
    simulator: Simulator,
    proposal_log_density: Function,
    **settings: Unpack[Options],
) -> MinimumResult:
    """The greatest expectation: minus the `lower_prevision` of minus the gamble.

    `argmin` is then the t that gives the greatest.

    >>> shifted, proposal = lambda t, x: -((x - t) ** 2) / 2, lambda x: -(x**2) / 2
    >>> result = jaxci.upper_prevision(
    ...     lambda x: x, shifted, jax.random.normal, proposal, candidates=[-0.5, 0.5], rng=0
    ... )
    >>> print(f"{result.estimate:.1f}", result.argmin)
    0.5 0.5
    """
    return _prevision(-1, [gamble, log_density, proposal_log_density], simulator, settings)

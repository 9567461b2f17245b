"""The terms on which a scheme's replicates give an interval."""

from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

from jaxci import _options as options

# With fewer degrees of freedom, the quantiles of the replicates cannot reach as far as t does. The
# percentile interval covers 82% with 4 strata of two, and 93% with 8.
LEAST_FOR_QUANTILES = 8


class Terms(NamedTuple):
    """The defaults are those of the ordinary bootstrap."""

    methods: tuple[str, ...] = ()  # the only ones that it allows, if any; "auto" is the first
    uses_t: bool = False  # in place of z, with the units less the strata
    answers: int = 0  # the `Status` flags that it is the remedy for
    is_exhaustive: bool = False  # the replicates are all that there are
    expands: bool = False  # "auto" widens its level by Student's t, with its independent pieces

    @staticmethod
    def of_all(every: Sequence["Terms"]) -> "Terms":
        """For independent samples. Of schemes that may meet, the strictest allows no more."""
        methods = min((each.methods for each in every if each.methods), key=len, default=())
        answers = reduce(or_, (each.answers for each in every))
        expands = any(each.expands for each in every)
        return Terms(methods, any(each.uses_t for each in every), answers, expands=expands)


def resolve_method(method: str, refusal: str | None = None, allowed: Sequence[str] = ()) -> str:
    """`refusal` names the scheme, and says why it allows only these, or not BCa and studentized."""
    name = options.choice("method", method, options.Resampled)
    default = allowed[0] if allowed else "percentile" if refusal else "bca+t"
    name = {"auto": default, "pivot": "basic"}.get(name, name)
    if name not in allowed if allowed else refusal and name in ("bca", "bca+t", "studentized"):
        raise ValueError(f'method={name!r} cannot be used with {refusal}. Use "{default}".')
    return str(name)

"""The result of a permutation test."""

from functools import reduce
from operator import or_
from typing import Any

import jax
import numpy as np

from jaxci import _options as options
from jaxci._arrays import is_tracer, namespace
from jaxci._results.extremeness import Ranking
from jaxci._results.interval import frozen
from jaxci._results.output import Output
from jaxci._results.status import Advice, Status, flag, report
from jaxci._results.storage import as_flags, result_type
from jaxci._results.table import optional
from jaxci._types import Flags, Kernel, Numbers, Outputs, Values, static

_ALL_TIE = Advice(
    "no permutation changes the statistic by more than rounding, so check permutation_type. "
    '"pairings" moves whole rows of each data item: pass the treatment as an item of its own'
)


@result_type
class PermutationResult:
    """The result of `permutation_test`.

    Attributes
    ----------
    statistic : float, ndarray, dict or tuple
        Its value on the data.
    pvalue : like statistic
        Each output's own, not adjusted for the others.
    null_distribution : ndarray
        The statistic on each permutation, along axis 0.
    status : Status, or like statistic
        Each output's flags.
    alternative : str
        As it was asked for.
    n_resamples : int
        The number of permutations.
    exact : bool
        Whether they were all that there are.
    seed : int or None
        `rng=seed` repeats the run.
    kernel : str
        The way in which the null distribution was computed.

    Examples
    --------
    >>> jaxci.permutation_test(lambda a, b: a.mean() - b.mean(), [5, 7, 9], [1, 2, 3, 6])
    PermutationResult(statistic=4, pvalue=0.1143, two-sided, all 35 permutations)
    """

    statistic: Numbers
    pvalue: Numbers
    null_distribution: Numbers
    status: Numbers
    alternative: options.Alternative = static()
    n_resamples: int = static()
    exact: bool = static()
    seed: int | None = static()
    kernel: Kernel = static()

    def __repr__(self) -> str:
        def shown(tree: Numbers) -> str:
            if isinstance(tree, dict):
                return "{" + ", ".join(f"{key!r}: {shown(x)}" for key, x in tree.items()) + "}"
            if any(map(is_tracer, jax.tree.leaves(tree))) or not hasattr(tree, "__array__"):
                return str(tree)
            return np.array2string(np.asarray(tree), formatter={"float": "{:.4g}".format})

        how = f"{self.alternative}, {'all ' * self.exact}{self.n_resamples:,} permutations"
        flagged = (x for x in jax.tree.leaves(self.status) if not is_tracer(x))
        if status := reduce(or_, (int(np.bitwise_or.reduce(np.ravel(x))) for x in flagged), 0):
            how += f", {Status(status).name}"
        found = f"statistic={shown(self.statistic)}, pvalue={shown(self.pvalue)}"
        return f"PermutationResult({found}, {how})"

    def to_frame(self) -> Any:
        """The result as a pandas data frame.

        Returns
        -------
        pandas.DataFrame
            With a row for each output.

        Raises
        ------
        ImportError
            If pandas is not installed.

        Examples
        --------
        >>> gap = lambda a, b: a.mean() - b.mean()
        >>> jaxci.permutation_test(gap, [5, 7, 9], [1, 2, 3, 6]).to_frame().round(3)
           statistic  pvalue  status
        0        4.0   0.114       0
        """
        output = Output.of(self.statistic)
        columns = {k: output.flatten(getattr(self, k)) for k in ("statistic", "pvalue", "status")}
        labels = output.labels()
        return optional("pandas", "to_frame").DataFrame(columns, labels if any(labels) else None)


def permutation_result(
    output: Output,
    observed: Outputs,
    values: Values,
    ranking: Ranking,
    status: Flags,
    **fields: Any,
) -> PermutationResult:
    xp = namespace(observed, values)
    failed = xp.where(xp.isnan(observed), 0, xp.isnan(values).sum(axis=0))
    status = status | flag(failed > 0, Status.FAILED_REPLICATES)
    status = status | flag(xp.isnan(observed) & (status == 0), Status.NONFINITE)
    status = status | flag(ranking.all_tie, Status.DEGENERATE)
    if xp is np and np.any(status):
        details = {Status.FAILED_REPLICATES: f"{failed.max():,} of {len(values):,}"}
        details[Status.DEGENERATE] = _ALL_TIE
        report(np.asarray(status), lambda i: output.labels()[i], details)
    pvalue = ranking.p_value(fields["alternative"], fields["exact"])
    flat = {"statistic": observed, "pvalue": pvalue, "null_distribution": values, "status": status}
    fields |= {name: output.unflatten(frozen(each)) for name, each in flat.items()}
    fields["status"] = as_flags(fields["status"])
    return PermutationResult(n_resamples=len(values), **fields)

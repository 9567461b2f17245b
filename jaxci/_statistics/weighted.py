"""The statistic that a user writes in weights on the rows."""

from collections.abc import Iterator
from functools import partial
from typing import NoReturn

import jax
import numpy as np

from jaxci import _options as options
from jaxci._analysis.analysis import analyse
from jaxci._analysis.cluster_ids import minding_ids
from jaxci._analysis.readers import Reader
from jaxci._analysis.verification import require_own_values
from jaxci._arrays import namespace
from jaxci._calling.adapters import on_real_values
from jaxci._calling.for_jax import with_either_dtype
from jaxci._calling.traces import trace_faithfully, trace_value
from jaxci._data.checked import Data
from jaxci._designs import Design
from jaxci._evaluation.by_counts import ByCounts
from jaxci._evaluation.evaluation import Evaluation, Findings, Subject
from jaxci._evaluation.host import on_host
from jaxci._execution import bound
from jaxci._glossary import with_shared_options
from jaxci._mode import mode, widest_float
from jaxci._reductions.of_weights import OfWeights
from jaxci._reductions.plan import G, LaterSteps, Plan
from jaxci._results.output import BadOutput, Output
from jaxci._statistics.declared import AsReduction, OneReduction, if_readable, require_one_sample
from jaxci._statistics.statistic import Statistic
from jaxci._tracing.marking import is_marking
from jaxci._tracing.reasons import NoRewrite
from jaxci._tracing.slopes import with_true_slopes
from jaxci._types import Array, Arrays, Function, Sizes


def _on_counts(
    constants: Arrays, _: Arrays, __: Arrays, counts: Arrays, columns: Arrays, reduction: OfWeights
) -> Array:
    return reduction.on_counts(counts[0], *columns, *constants)


class Weighted(OneReduction):
    ignores_order = False  # it sees each weight in its place

    def __init__(self, function: Function) -> None:
        self._function = function

    def __repr__(self) -> str:
        return f"weighted({getattr(self._function, '__name__', 'fn')})"

    def plain(self, *items: object) -> object:
        if is_marking():
            value, output = self.in_a_trace(None, *items)
            return output.unflatten(value)
        first = jax.tree.leaves(items)[0]
        return self._function(namespace(first).full(len(first), 1 / len(first)), *items)

    def _for_rows(self, data: Data, rows: int) -> tuple[OfWeights, Arrays, Output]:
        flat = lambda weights, *columns: self._function(weights, *data.items(columns))
        inputs = [jax.ShapeDtypeStruct((rows,), widest_float())]
        inputs += [jax.ShapeDtypeStruct((rows, *c.shape[1:]), c.dtype) for c in data.columns]
        program, output = trace_faithfully(self._function, partial(trace_value, flat, inputs, data))
        code, constants = with_true_slopes(program).opened()
        if code.outputs[0] not in code.downstream([0]):
            raise BadOutput(
                "The function given to weighted must use its first argument, the weights."
            )
        return OfWeights(code, len(data.columns)), constants, output

    def traced(self, data: Data) -> AsReduction:
        def attempt(typed: Data) -> AsReduction:
            reduction, constants, output = self._for_rows(typed, typed.sizes[0])
            return AsReduction(reduction, typed, constants, output)

        return with_either_dtype(attempt, data.numeric_part().widened())

    def _evaluation(self, data: Data, design: Design) -> ByCounts:
        """Its code is for one number of rows, so it is a later step that follows no reduction."""
        widened = data.widened()

        def resized(sizes: Sizes) -> G:
            reduction, constants, _ = self._for_rows(widened, *sizes)
            return bound(_on_counts, constants, reduction=reduction)

        reduction, constants, output = self._for_rows(widened, data.sizes[0])
        g = bound(_on_counts, constants, reduction=reduction)
        plan = Plan(lambda columns: [], (), (), g, LaterSteps(reduction.code.cost, resized))
        findings = Findings(
            reduction.rough_step(()),
            omits_effects=reduction.code.has_effects,
            may_loop=reduction.code.may_loop,
        )
        evaluation = ByCounts(Subject(data, design, output, findings), plan, [])
        if not mode().traced:
            self._verify(evaluation)
        return evaluation

    def _verify(self, evaluation: ByCounts) -> None:
        """On the data and on a resample, which reaches the function as weights too."""
        (counts,), items = evaluation.counts, evaluation.data.as_given().as_passed().items()
        drawn = np.random.default_rng(0).multinomial(len(counts), counts / counts.sum()) * 1.0
        ours = evaluation.estimate, evaluation.at([drawn])
        own = (on_real_values(self._function, [w / w.sum(), *items]) for w in (counts, drawn))
        require_own_values(list(zip(ours, own, strict=True)))

    def _evaluations(self, data: Data, design: Design) -> Iterator[Evaluation]:
        readers: list[Reader] = []
        if self.may_be_read:
            try:
                evaluation = if_readable(partial(self._evaluation, design=design), data)
            except NoRewrite as reason:
                readers.append(partial(_refuse, reason))
            else:
                yield evaluation
                yield from self.gathered(evaluation.data, design)
                yield from () if mode().traced else [on_host(self.plain, evaluation.data, design)]
                return
        yield from analyse(self.plain, data, design, readers, gets_own=False)

    def evaluations(self, data: Data, design: Design) -> Iterator[Evaluation]:
        require_one_sample(data, "weighted")
        return minding_ids(self.plain, self._evaluations(data, design))


def _refuse(reason: NoRewrite, *_: object) -> NoReturn:
    raise reason


@with_shared_options
def weighted(fn: Function) -> Statistic:
    """A statistic that is written in weights on the rows of one sample. Also a decorator.

    It needs no gathered rows, and serves every method that differentiates.

    Parameters
    ----------
    fn : callable
        `fn(w, *data)`, written with `jax.numpy`. The weights `w` sum to 1, and a table arrives as a
        dict of float columns.

    Returns
    -------
    callable
        A statistic for any method, which can also be called on data.

    References
    ----------
    Efron (1982). *The Jackknife, the Bootstrap and Other Resampling Plans*, chapter 6.

    Examples
    --------
    >>> spread = jaxci.weighted(lambda w, x: w @ (x - w @ x) ** 2)
    >>> print(f"{spread([1, 2, 3, 6]):.2f}")
    3.50
    """
    options.function("fn", fn, "fn(weights, *data)")
    return Weighted(fn)

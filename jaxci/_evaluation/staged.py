"""The form of a function that sums the rows in several stages, as a variance does."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from operator import methodcaller

import numpy as np

from jaxci._designs import Units
from jaxci._evaluation.evaluators import Evaluator
from jaxci._evaluation.form import Form, Request, Subject
from jaxci._evaluation.means import MeansForm, features_of
from jaxci._evaluation.weighted import EvaluatorForm
from jaxci._execution import Runner, compiled
from jaxci._mode import mode
from jaxci._tracing.expansion import Expansion
from jaxci._tracing.reasons import NoRewrite
from jaxci._types import Array, Kernel, Values

_LEAST_ROWS = 4096  # with fewer, weighting every row takes less time than compiling the sums
_AGREE = 1e-8  # the sums keep ten digits, or give NaN


class StagedForm(EvaluatorForm):
    """It weights the rows, except where a stream, clusters or a jackknife gain from plain sums."""

    def __init__(self, evaluator: Evaluator, subject: Subject, cost: int, plan: Expansion) -> None:
        super().__init__(evaluator, subject, cost)
        self._plan = plan

    @cached_property
    def as_sums(self) -> MeansForm | None:
        """It gives NaN wherever it would lose its digits."""
        if mode().traced:
            return None
        data, (program, sizes) = self.data.widened(), self._plan.centres()
        try:
            centres = compiled(program, *data.columns, *sizes)
            terms, combine = self._plan.around(list(map(np.asarray, centres)))
        except NoRewrite:
            return None
        if {total.sample for total in terms.sums} != set(range(terms.samples)):
            return None
        subject = Subject(data, self.design, self.output, self.findings)
        form = MeansForm(subject, partial(features_of, terms), combine, compiles_features=True)
        agrees = np.allclose(form.estimate, self.estimate, _AGREE, 0, equal_nan=True)
        return form if agrees and form.is_finite else None

    @property
    def gains_from_sums(self) -> bool:
        return sum(self.data.sizes) >= _LEAST_ROWS and self.as_sums is not None

    def _by_sums(
        self, compute: Callable[[Form], Values], otherwise: Callable[[], Values]
    ) -> Values:
        if self.gains_from_sums and self.as_sums is not None:
            values = compute(self.as_sums)
            if not np.isnan(values).any():
                return values
        return otherwise()

    def influence(self) -> Sequence[Sequence[Values]]:
        by_sums = self.as_sums if self.has_many_outputs else None  # which go in runs of rows
        return super().influence() if by_sums is None else by_sums.influence()

    def kernels(self) -> tuple[Kernel, ...]:
        own = super().kernels()
        return ("means", *own) if own and not self.design.has_rows and self.gains_from_sums else own

    def replicates(self, request: Request) -> Values:
        weighted = partial(super().replicates, replace(request, kernel="weights"))
        if request.kernel == "weights":
            return weighted()
        return self._by_sums(methodcaller("replicates", request), weighted)

    def studentized(self, request: Request) -> Array:
        weighted = partial(super().studentized, replace(request, kernel="weights"))
        if request.kernel == "weights":
            return weighted()
        return self._by_sums(methodcaller("studentized", request), weighted)

    def without_each(self, sample: int, units: Units, runner: Runner) -> Values:
        weighted = partial(super().without_each, sample, units, runner)
        if units.count * units.rows < _LEAST_ROWS**2:
            return weighted()
        return self._by_sums(methodcaller("without_each", sample, units, runner), weighted)

    def changes(self, sample: int, units: Units, runner: Runner) -> Values:
        weighted: Callable[[], Values] = lambda: (
            EvaluatorForm.without_each(self, sample, units, runner) - self.estimate
        )
        if units.count * units.rows < _LEAST_ROWS**2:
            return weighted()
        return self._by_sums(methodcaller("changes", sample, units, runner), weighted)

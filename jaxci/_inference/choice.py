"""Chooses, among a statistic's forms, the one for each job, and its kernel."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

from jaxci import _options as options
from jaxci._data.checked import Data
from jaxci._designs import Design, Schemes
from jaxci._evaluation.form import Form, HasInfluence, is_smooth
from jaxci._evaluation.weighted import EvaluatorForm
from jaxci._statistics.statistic import Statistic
from jaxci._tracing.reasons import HOST_REQUESTED, Cause, FallbackReason
from jaxci._types import Kernel, Sizes

_Offers: TypeAlias = Callable[[Form], tuple[Kernel, ...]]
_Test: TypeAlias = Callable[[Form], bool]

_MOST_WIDENING = 8  # of the data, as by an indicator for each of 16 groups
_CHANGES_WITH_SIZE = "changes its formula with the number of rows"


class Forms:
    """The forms of a statistic on given data, each built when it is first needed."""

    def __init__(self, statistic: Statistic, data: Data, design: Design) -> None:
        self.statistic, self.data = statistic, data
        self._unbuilt = statistic.forms(data, design)
        self.best = next(self._unbuilt)
        self._built = [self.best]

    def trust_only(self, form: Form) -> None:
        self.best, self._built, self._unbuilt = form, [form], iter(())

    def _all(self, sizes: Sequence[Sizes]) -> Iterator[Form]:
        """Those that hold for samples of each of these sizes."""
        for number in itertools.count():
            if number == len(self._built):
                if (form := next(self._unbuilt, None)) is None:
                    return
                self._built.append(form)
            if all(map(self._built[number].findings.holds_at, sizes)):
                yield self._built[number]

    def for_resampling(self, kernel: Kernel | None, sizes: Sequence[Sizes]) -> tuple[Form, Kernel]:
        """The form that draws replicates of these sizes, and its kernel."""
        return self._choose(kernel, sizes, lambda form: form.kernels(), _gathers_faster)

    def for_leaving_out(self, kernel: Kernel | None) -> Form:
        """The best form, or the one with this kernel's way of computing the statistic."""
        sizes = self.best.design.sizes_left()
        return self._choose(kernel, sizes, lambda f: (f.name, *f.kernels()), lambda f: False)[0]

    def _choose(
        self, forced: Kernel | None, sizes: Sequence[Sizes], offers: _Offers, is_slow: _Test
    ) -> tuple[Form, Kernel]:
        """The first form that offers the kernel or, if none is forced, has no drawback."""
        kernel = None if forced is None else options.choice("kernel", forced, Kernel)
        suited = (f for f in self._all(sizes) if not f.findings.omits_effects and not is_slow(f))
        for form in itertools.chain(() if kernel else suited, self._all(sizes)):
            if offers(form) and kernel in (None, *offers(form)):
                return form, kernel or offers(form)[0]
        raise ValueError(self._why_not(kernel, sizes))

    def _why_not(self, kernel: Kernel | None, sizes: Sequence[Sizes]) -> str:
        possible = list(dict.fromkeys(name for form in self._all(sizes) for name in form.kernels()))
        findings = self.best.findings
        reason = f" The statistic {findings.fallback.reason}." if findings.fallback else ""
        if not all(map(findings.holds_at, sizes)):
            reason = f" The statistic {_CHANGES_WITH_SIZE}."
        if possible:
            return (
                f"kernel={kernel!r} cannot compute this statistic on these data under this scheme."
                f"{reason} Use one of {possible}, or leave kernel out."
            )
        if findings.fallback == HOST_REQUESTED:
            return f"kernel={kernel!r} cannot compute this scheme's resamples: leave kernel out."
        if self.best.design.whole_counts:
            return (
                f"This scheme gives resamples of varying size, which need a weighted form under "
                f"jit.{reason} Call bootstrap outside jit, or use jaxci.weighted."
            )
        return (
            f"{str(self.best.design.refusal).partition(':')[0]} gives rows fractional weights "
            f"here, so it needs a weighted form.{reason} Write it with jaxci.weighted, or use "
            "another scheme, with expand=True if its units are few."
        )


def _gathers_faster(form: Form) -> bool:
    """A plain function runs faster on a list of rows than with its sums weighted.

    That ends where it makes each row much wider, which gathering does again for each resample.
    """
    if not isinstance(form, EvaluatorForm) or not form.findings.code or not form.design.has_rows:
        return False
    return form.findings.code.cost <= _MOST_WIDENING * sum(
        column.size for column in form.data.columns
    )


def require_smooth(form: Form, method: str) -> HasInfluence:
    if is_smooth(form):
        return form
    fallback = form.findings.fallback or FallbackReason("has none")
    if fallback.cause is Cause.HOST_REQUESTED:
        raise ValueError(
            f'{method} needs the derivative of the statistic, but kernel="host" calls it on real '
            "values alone. Leave kernel out."
        )
    if fallback.cause is Cause.TOO_LONG:
        raise ValueError(
            f"{method} must compile the statistic, but it {fallback.reason}. Write the loop as one "
            "operation on a matrix, as in X.mean(axis=0), or use bootstrap with its default method."
        )
    raise ValueError(
        f"{method} needs the derivative of the statistic, but the statistic "
        f"{fallback.with_line}. Use bootstrap with its default method, or write it with "
        "jaxci.stats, of_means, weighted or root."
    )


def smooth_form(method: str, given: Statistic, data: Data, scheme: Schemes = None) -> HasInfluence:
    """For a method that takes the derivative of the statistic, and never resamples."""
    design = Design.without_resampling(data, scheme, method)
    return require_smooth(next(given.forms(data, design)), method)


def require_same_formula(form: Form, sizes: Sequence[Sizes], method: str) -> None:
    """For a method that has no slower form to turn to."""
    for each in sizes:
        if not form.findings.holds_at(each):
            raise ValueError(
                f"The statistic {_CHANGES_WITH_SIZE}: it is not the same at {sum(each):,} as at "
                f"{sum(form.design.observations):,}, and {method} needs one formula for both. "
                "Write it with jaxci.of_means, or use bootstrap with its default method."
            )

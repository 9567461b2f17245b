"""The evaluations of a statistic on given data, and which of them can do a job."""

import itertools
from collections.abc import Callable, Iterator, Sequence

from jaxci._data.checked import Data
from jaxci._designs import Design
from jaxci._evaluation.evaluation import Evaluation
from jaxci._evaluation.of_plan import OfPlan, has_slopes, is_smooth
from jaxci._statistics.statistic import Statistic
from jaxci._tracing.advice import advice_for
from jaxci._tracing.reasons import HOST_REQUESTED, Cause, FallbackReason
from jaxci._types import Kernel, Sizes

_CHANGES_WITH_SIZE = "changes its formula with the number of rows"


class Candidates:
    """They come fastest first, and each is built when it is first needed."""

    def __init__(self, statistic: Statistic, data: Data, design: Design) -> None:
        self.statistic, self.data = statistic, data
        self._unbuilt = statistic.evaluations(data, design)
        self.best = next(self._unbuilt)
        self._built = [self.best]

    def trust_only(self, evaluation: Evaluation) -> None:
        self.best, self._built, self._unbuilt = evaluation, [evaluation], iter(())

    def prefer(self, evaluation: Evaluation) -> None:
        """Put another evaluation of the same plan in the place of the best."""
        self.best = self._built[0] = evaluation

    def _all(self, sizes: Sequence[Sizes]) -> Iterator[Evaluation]:
        """Those that hold for samples of each of these sizes."""
        for number in itertools.count():
            if number == len(self._built):
                if (evaluation := next(self._unbuilt, None)) is None:
                    return
                self._built.append(evaluation)
            if all(map(self._built[number].findings.holds_at, sizes)):
                yield self._built[number]

    def first(
        self,
        kernel: Kernel | None,
        sizes: Sequence[Sizes] = (),
        offers: Callable[[Evaluation], tuple[Kernel, ...]] = lambda each: each.kernels(),
        is_slow: Callable[[Evaluation], bool] = lambda each: False,
    ) -> tuple[Evaluation, Kernel]:
        """The first that offers this kernel or, for None, the first that has no drawback."""
        suited = (e for e in self._all(sizes) if not e.findings.omits_effects and not is_slow(e))
        for each in itertools.chain(() if kernel else suited, self._all(sizes)):
            if offers(each) and kernel in (None, *offers(each)):
                return each, kernel or offers(each)[0]
        raise ValueError(self._why_not(kernel, sizes))

    def _why_not(self, kernel: Kernel | None, sizes: Sequence[Sizes]) -> str:
        possible = list(dict.fromkeys(name for each in self._all(sizes) for name in each.kernels()))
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


def require_smooth(evaluation: Evaluation, method: str) -> OfPlan:
    if is_smooth(evaluation):
        return evaluation
    fallback = evaluation.findings.fallback or FallbackReason("has none")
    if fallback.cause is Cause.HOST_REQUESTED:
        raise ValueError(
            f'{method} needs the derivative of the statistic, but kernel="host" calls it on real '
            "values alone. Leave kernel out."
        )
    others = "bootstrap with its default method" + ", or delta" * has_slopes(evaluation)
    own_error = "Or pass its own error as standard_error=." if "studentized" in method else None
    problem = f"{method} needs the derivative of the statistic, but the statistic"
    said = f"{problem} {fallback.with_line}. Use {others}.", own_error, advice_for(fallback)
    raise ValueError(" ".join(filter(None, said)))


def require_same_formula(evaluation: Evaluation, sizes: Sequence[Sizes], method: str) -> None:
    """For a method that has no slower evaluation to turn to."""
    for each in sizes:
        if not evaluation.findings.holds_at(each):
            raise ValueError(
                f"The statistic {_CHANGES_WITH_SIZE}: it is not the same at {sum(each):,} as at "
                f"{sum(evaluation.design.observations):,}, and {method} needs one formula for "
                "both. Write it with jaxci.of_means, or use bootstrap with its default method."
            )

"""Says which kernel a call gets, and why."""

import textwrap

from jaxci import _options as options
from jaxci._analysis.verification import as_written
from jaxci._designs import Schemes
from jaxci._designs.named import with_named_labels
from jaxci._evaluation.host import ByCalling
from jaxci._evaluation.of_plan import has_slopes, is_smooth
from jaxci._evaluation.plain import OfFunction
from jaxci._execution import entry_point, require_untraced
from jaxci._glossary import with_shared_options
from jaxci._inference.choice import Need, choose
from jaxci._reading.recording import record
from jaxci._statistics.function import PlainFunction
from jaxci._statistics.recognise import as_statistic
from jaxci._tracing.advice import advice_for
from jaxci._tracing.reasons import Cause, FallbackReason, NoRewrite
from jaxci._types import Function, Item, Kernel

_WHY: dict[Kernel, str] = {
    "means": "The statistic is a function of sums over the rows, so a resample is one fused pass.",
    "order": "The statistic needs only order statistics, which are drawn from their exact law.",
    "weights": "The statistic is a function of weights on the rows, so a resample is their counts.",
    "gather": "The statistic's trace runs on the gathered rows of many resamples at once.",
    "host": "The statistic itself is called on each resample.",
}
_WILD = "The statistic is linear in a least-squares fit, so a resample costs O(clusters)."
_MERGED = "The rows are of only a few kinds, so it draws just how many there are of each."
_IN_BUCKETS = "The units are so many that it totals them in random buckets, and resamples those."


@with_shared_options
@entry_point
def explain(
    statistic: Function,
    *data: Item,
    scheme: Schemes = None,
    paired: bool = True,
    nan_policy: options.NanPolicy = "raise",
    vectorized: bool | None = None,
) -> None:
    """Print which kernel `bootstrap` gives this call and, if it is slow, what would be faster.

    It draws no resamples. It shows the line of the statistic that stops a faster kernel, and the
    length that `Blocks` chooses.

    Parameters
    ----------
    scheme : scheme or list
        As for `bootstrap`.

    Examples
    --------
    >>> jaxci.explain(lambda x: np.log(np.mean(x)), [1.0, 2.0, 4.0])
    Kernel: means
    The statistic is a function of sums over the rows, so a resample is one fused pass.
    delta and the studentized interval can use it too.
    """
    require_untraced("explain")
    recognised = as_statistic(statistic, data, "explain", vectorized)
    checked = recognised.prepare(data, paired, nan_policy)
    scheme, checked = with_named_labels(scheme, data, checked, not recognised.names_columns)
    choice = choose(recognised, checked, scheme, Need("bootstrap", "resamples"))
    evaluation, best, kernel = choice.evaluation, choice.best, choice.kernel
    if choice.fit is not None:
        return print(f"Kernel: {kernel}\n{_WILD}")
    kernel = "means" if choice.bucketing else kernel
    lines = [f"Kernel: {kernel}", _WHY[kernel], *[_MERGED] * choice.is_merged]
    lines += [_IN_BUCKETS] * (choice.bucketing is not None)
    lines += [f"A block has {n:.4g} rows." for n in evaluation.design.block_lengths().values()]
    if is_smooth(best):
        if not evaluation.design.refusal:
            lines.append("delta and the studentized interval can use it too.")
    elif has_slopes(best):
        lines += ["delta can use it too."] * (not evaluation.design.refusal)
    elif (fallback := best.findings.fallback) and not isinstance(best, OfFunction):
        lines.append(f"delta cannot use it, as it {fallback.reason}.")
    if isinstance(best, OfFunction):
        lines += _what_stopped(best, isinstance(recognised, PlainFunction))
    elif evaluation.findings.omits_effects != best.findings.omits_effects:
        lines.append("A faster kernel would leave out what it prints. Remove the print.")
    if isinstance(evaluation, ByCalling):
        lines.append(_on_host(evaluation))
    print("\n".join(line if line[0] == " " else textwrap.fill(line, 100) for line in lines))


def _what_stopped(evaluation: OfFunction, is_plain: bool) -> list[str]:
    fallback = evaluation.findings.fallback or FallbackReason("has no known structure")
    if is_plain and fallback.line is None and fallback.cause is not Cause.STATE:
        try:  # a trace by JAX keeps no lines
            own = as_written(evaluation)
            record(own.function, own.data, only_sums=True)
        except NoRewrite as reason:
            fallback = fallback._replace(line=reason.fallback.line)
    where = [f"    {fallback.line}"] if fallback.line else []
    cause = f"It gets no faster kernel than that, as it {fallback.reason}{':' if where else '.'}"
    return [cause, *where, *filter(None, [advice_for(fallback)])]


def _on_host(evaluation: ByCalling) -> str:
    if evaluation.caller.draws_numbers:
        return "It stays in this process, as workers would repeat each other's random numbers."
    if evaluation.caller.batch_axis is not None:
        return "It gets batches of resamples. If it is slow, pass workers=-1."
    return "It gets one resample at a time. If a call takes a millisecond, pass workers=-1."

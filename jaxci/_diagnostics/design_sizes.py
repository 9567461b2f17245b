"""Whether there are too few rows, clusters, or units in a stratum."""

from collections.abc import Iterator, Sequence

from jaxci._designs import Layout
from jaxci._designs.design import FEW_CLUSTERS
from jaxci._diagnostics.evidence import Estimated, Linear, Sectioned
from jaxci._diagnostics.shape import TOO_FEW_FOR_AN_ERROR
from jaxci._evaluation.totalled import Totalled
from jaxci._results.flags import in_any
from jaxci._results.status import Status
from jaxci._types import Count, Mask


def _unanswered(evidence: Estimated, status: Status) -> Iterator[Layout]:
    """The layouts whose scheme is not itself the remedy. Sections have their t, and need none."""
    evaluation = evidence.evaluation
    for layout, sampling in zip(evaluation.coarsest, evaluation.design.samplings, strict=True):
        if not evidence.sections and not sampling.terms.answers & status:
            yield layout


def has_small_strata(evidence: Estimated) -> Mask:
    stratified = (a for a in _unanswered(evidence, Status.SMALL_STRATA) if a.is_stratified)
    small = (layout.smallest_stratum < evidence.least_stratum for layout in stratified)
    return in_any(small)


def has_uneven_strata(evidence: Sectioned) -> Mask:
    """A plain function takes no weights, so a stratum's share then varies between sections."""
    stratified = (layout for layout in evidence.evaluation.layouts if layout.is_stratified)
    are_uneven = any((each.strata.sizes % evidence.sections).any() for each in stratified)
    return are_uneven and not evidence.is_weighted


def has_few_clusters(evidence: Estimated) -> Mask:
    clustered = (each for each in _unanswered(evidence, Status.FEW_CLUSTERS) if each.clustered)
    return in_any(layout.count < FEW_CLUSTERS for layout in clustered)


def are_too_few(rows: Sequence[Count], most: int = TOO_FEW_FOR_AN_ERROR) -> Mask:
    """Whether samples of so many rows leave at most so many degrees of freedom."""
    return sum(rows) - len(rows) <= most


def has_few_rows(evidence: Linear) -> Mask:
    evaluation = evidence.evaluation
    own = [layout.observations for layout in evaluation.layouts]
    rows = evaluation.n if isinstance(evaluation, Totalled) else own
    return not evidence.sections and are_too_few(rows, evidence.too_few)

"""The units' effects on the statistic, whose skewness over six is the acceleration of BCa."""

from collections.abc import Iterable, Iterator

import numpy as np
from jax.tree_util import Partial

from jaxci._arrays import eps_of, namespace
from jaxci._designs import Units
from jaxci._diagnostics.shape import Effects, Shape
from jaxci._evaluation.form import Form, HasClosedForm, HasInfluence, is_smooth
from jaxci._evaluation.means import MeansForm
from jaxci._evaluation.plain import NeedsEveryRow
from jaxci._evaluation.staged import StagedForm
from jaxci._execution import Runner, map_rows
from jaxci._inference.linear import influence_values
from jaxci._inference.rechecking import left_out
from jaxci._kernels.sums import AroundMeans
from jaxci._mode import fetch
from jaxci._types import Matrix

ROUNDINGS = 4  # of the estimate: values that agree but for these have no skewness to speak of

# Beyond its budget, a form with no shortcut leaves out random groups of units. The acceleration
# from g groups has a noise of about 0.41 / g, which at 200 is far below any that moves an end.
_LEAST_GROUPS, MOST_GROUPS = 200, 1000


def is_cheap(form: Form) -> bool:
    """Whether the acceleration costs O(n)."""
    return is_smooth(form) or all(_is_closed(form, units) for units in form.design.units)


def shape_of_effects(form: Form, budget: int, runner: Runner) -> Shape:
    """With about `budget` evaluations of the statistic at most."""
    design, few = form.design, min(budget, MOST_GROUPS)
    found = design.is_ordinary and isinstance(form, HasClosedForm) and form.distinct_changes()
    if found:
        (changes, rows), n = found, design.observations[0]
        centred = (rows[:, None] * changes).sum(axis=0) / n - changes
        return _fetched([(centred * (n - 1) / n, rows)])
    takes_long = any(u.count > few and not _is_closed(form, u) for u in design.units)
    if is_smooth(form) and takes_long and not _is_too_wide(form):
        return _fetched(_from_influence(form))
    try:
        return _fetched(_from_jackknife(form, budget, runner))
    except NeedsEveryRow:
        return Shape(*np.full((2, form.output.size), np.nan))


def _fetched(effects: Iterable[Effects]) -> Shape:
    return Shape(*map(fetch, Shape.of(effects)))


def _is_closed(form: Form, units: Units) -> bool:
    return isinstance(form, HasClosedForm) and form.is_closed_for(units)


def _is_too_wide(form: Form) -> bool:
    """Whether groups of units must be left out, as each unit's own effect would cost too much.

    The influence values of a function's sums in stages take a pass over the rows for each output.
    """
    by_passes = isinstance(form, StagedForm) and form.output.size > MOST_GROUPS
    return by_passes or form.has_many_outputs


def _from_influence(form: HasInfluence) -> Iterator[Effects]:
    for sample, rows in enumerate(influence_values(form)):
        units = form.design.units[sample]
        totals = units.total(rows + form.size_effect(sample) if units.clustered else rows)
        yield units.centred(totals) / units.observations, units.frequencies


def _from_jackknife(form: Form, budget: int, runner: Runner) -> Iterator[Effects]:
    for sample, units in enumerate(form.design.units):
        is_slow = units.count > budget and not _is_closed(form, units)
        if is_slow or (units.count > MOST_GROUPS and _is_too_wide(form)):
            units = units.in_random_groups(min(max(budget, _LEAST_GROUPS), MOST_GROUPS))
        changes = left_out(form, sample, units, runner, changes=True, is_shown=False)
        peers = units.peers()
        values = units.centred(changes) * ((1 - peers) / peers)
        if not _is_closed(form, units):
            xp = namespace(values, form.estimate)
            noise = ROUNDINGS * eps_of(values) * xp.abs(form.estimate)
            values = xp.where(xp.abs(values).max(axis=0) <= noise, 0, values)
        yield values, units.frequencies


def shape_from_sums(form: MeansForm, groups: Matrix) -> Shape:
    """From the sums of the centred features in groups of rows. The last column is the size."""
    sizes, n = groups[:, -1], groups[:, -1].sum()
    if form.findings.fallback:
        values = form.from_sums(groups.sum(axis=0) - groups)
        return Shape.of([(values.mean(axis=0) - values, None)])
    offset = groups[:, :-1].sum(axis=0) / n
    around = AroundMeans(form.combine, (form.centres[0] + offset,), (np.asarray(n),), 0)
    deviations = groups[:, :-1] - sizes[:, None] * offset
    changes = map_rows(Partial(AroundMeans.changes, around), deviations, sizes)
    return Shape.of([(changes.mean(axis=0) - changes, None)])

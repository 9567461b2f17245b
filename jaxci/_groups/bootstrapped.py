"""The bootstrap in each group."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from jaxci import _options as options
from jaxci._arrays import add_up, eps_of
from jaxci._data.checked import Data
from jaxci._designs import Groups, Schemes
from jaxci._designs.design import SMALL_STRATUM
from jaxci._diagnostics.shape import Shape, rows_beyond
from jaxci._evaluation.form import HasClosedForm, is_smooth
from jaxci._evaluation.means import MeansForm
from jaxci._evaluation.order import OrderForm
from jaxci._evaluation.weighted import WeightedForm
from jaxci._execution import Runner, Seed, make_seed
from jaxci._groups.batch import Batch
from jaxci._groups.by_order import ByOrder, quantiles_of_one_column
from jaxci._groups.by_sums import BySums
from jaxci._groups.by_weights import ByWeights
from jaxci._groups.collecting import Found
from jaxci._groups.jackknifed import MOST_LEFT_OUT
from jaxci._groups.linearised import errors_of
from jaxci._groups.split import Split
from jaxci._inference.acceleration import MOST_GROUPS, ROUNDINGS
from jaxci._inference.choice import Forms, require_smooth
from jaxci._inference.resampling import design_for, pivots_of, require_room_for_replicates, resample
from jaxci._kernels.in_groups import Seeds
from jaxci._kernels.rows import SAME_ROWS_UP_TO
from jaxci._results.bootstrap_ends import Freedom, Run
from jaxci._results.output import Output
from jaxci._results.replicates import Replicates
from jaxci._results.status import Status, flag
from jaxci._results.terms import Terms, resolve_method
from jaxci._statistics.statistic import Statistic
from jaxci._types import Kernel, Vector


def _shape(batch: Batch, budget: int) -> Shape:
    """As for one group: from leaving units out or, where that costs too much, from influence."""
    form, scores = batch.form, []
    closed = isinstance(form, HasClosedForm) and all(map(form.is_closed_for, form.design.units))
    many = np.any([nest.units.sizes > min(budget, MOST_GROUPS) for nest in batch.nests], axis=0)
    linear = many & (is_smooth(form) and not closed)
    for sample, nest in enumerate(batch.nests):
        values = nest.centred(batch.changes(sample, ~linear))
        values = nest.counted(values * nest.strata.spread(1 / nest.peers - 1), 0)
        if not closed:
            noise = ROUNDINGS * eps_of(values) * np.abs(batch.estimate.T)
            values = np.where(nest.units.spread(nest.units.max(np.abs(values)) <= noise), 0, values)
        if isinstance(batch, ByWeights) and linear.any():
            slopes = nest.centred(batch.influence(sample, linear)) / nest.units.spread(
                nest.observations
            )
            values = np.where(nest.units.spread(linear), nest.counted(slopes, 0), values)
        scores.append((nest, values))
    return Shape.in_groups(scores)


def _together(batch: Batch, method: str, seeds: Seeds, count: int) -> Found:
    found, doubts = {"estimate": batch.estimate}, batch.doubts
    status = batch.status | flag(doubts.thin, Status.SAMPLE_TOO_SMALL)
    if method == "studentized":
        assert isinstance(batch, ByWeights)
        values, errors = batch.studentized(seeds, count).transpose(2, 0, 1, 3)
        scale, status = errors_of(batch.covariance()), status | flag(doubts.tied, Status.TIES)
        pivots = pivots_of(values - batch.estimate[:, None], errors, scale[:, None])
        found |= {"replicates": values, "pivots": pivots, "scale": scale}
    else:
        found["replicates"] = batch.replicates(seeds, count)
    if method == "bca" or isinstance(batch, BySums | ByOrder) or is_smooth(batch.form):
        shape = _shape(batch, count)
        found["acceleration"] = shape.acceleration
        status = status | shape.bootstrap_flags(batch.form, batch.fewest_units[:, None])
    found["beyond"] = rows_beyond(batch.form, add_up(batch.observations))
    if isinstance(batch, BySums):
        status = status | batch.rare_event_flags()
    return found | {"status": status | np.zeros(batch.estimate.shape, np.int32)}


def _ways(
    split: Split, method: str, count: int, forced: Kernel | None
) -> list[tuple[type[Batch], WeightedForm, Vector]]:
    if (form := split.form) is None:
        return []
    if method == "studentized" and not is_smooth(form):
        return []
    sizes, units = np.array([nest.observations for nest in split.nests]), split.units
    suits = split.holds(sizes)
    if any(nest.clusters for nest in split.nests):  # whose resamples vary in size
        suits &= split.holds(-(-sizes // 2)) & split.holds(2 * sizes)
    ways: list[tuple[type[Batch], WeightedForm, Vector]] = []
    if (ranked := quantiles_of_one_column(form)) and method != "studentized":
        ways += [(ByOrder, form, suits & (forced in (None, "order")))]
    # A large group gains more from the kernels that it has to itself than a call costs.
    if isinstance(form, OrderForm | MeansForm) or form.kernels()[0] == "order":
        most = MOST_LEFT_OUT if ranked or isinstance(form, OrderForm) else SAME_ROWS_UP_TO
        suits = suits & (units <= most)
    if method == "bca" and not is_smooth(form) and not isinstance(form, MeansForm):
        suits = suits & (units <= max(count, MOST_GROUPS))
    if (means := split.means) is not None and forced in (None, "means"):
        summed = suits & (units <= SAME_ROWS_UP_TO) & means.keeps_digits_in(split.pieces)
        ways += [(BySums, means, summed & (means is form or method != "studentized"))]
    return [*ways, (ByWeights, form, suits & (forced in (None, "weights")))]


def resample_by(
    statistic: Statistic,
    data: Data,
    groups: Groups,
    scheme: Schemes,
    method: str,
    count: int,
    seed: Seed,
    forced: Kernel | None,
    runner: Runner,
) -> tuple[Run, str]:
    """And the name of the interval."""
    forced = None if forced is None else options.choice("kernel", forced, Kernel)
    split, name = Split(statistic, data, groups, scheme, runner), resolve_method(method)
    if name == "studentized" and split.trial is not None and not is_smooth(split.trial):
        require_smooth(split.form or split.trial, "The studentized bootstrap")
    known = split.form or split.trial
    width = known.output.size if known else 1
    require_room_for_replicates(count, len(groups) * width * (3 if name == "studentized" else 1))
    seeds, flags = seed.bits ^ groups.marks, split.design_flags(SMALL_STRATUM)
    kernels: Counter[Kernel] = Counter()
    allows: list[tuple[str | None, Terms]] = []
    freedom = np.ones((len(Freedom._fields), len(groups)), int)
    freedom[:, split.usable] = (
        add_up(nest.independent for nest in split.nests),
        add_up(nest.strata_in_group.sizes for nest in split.nests),
        np.min([nest.smallest_stratum for nest in split.nests], axis=0) < 2,
    )

    def together(batch: Batch, chosen: Vector) -> Found:
        found = _together(batch, name, seeds[split.usable[chosen]], count)
        kernels["weights" if name == "studentized" else batch.kernel] += len(batch)
        return found | {"status": found["status"] | flags[chosen, None]}

    def alone(group: int) -> tuple[Output, Found]:
        own, within = split.own(group)
        forms = Forms(statistic, own, design := design_for(statistic, own, within))
        forms = forms if forced else split.on_host_if_sooner(forms)
        own_name = resolve_method(method, design.refusal, design.terms.methods)
        how = own_name, count, make_seed(seeds[group]), forced, split.quiet
        run = resample(forms, *how, may_enumerate=False)  # all groups have as many replicates
        kernels[run.kernel] += 1
        allows.append((run.refusal, run.terms))
        freedom[:, group], values = run.freedom, run.replicates
        status = run.status | values.xp.zeros(run.output.size, np.int32)
        found = {"estimate": values.estimate, "replicates": values.values, "status": status}
        more = {"acceleration": run.acceleration, "pivots": run.pivots, "scale": run.pivot_scale}
        more |= {"pivoted": run.pivoted, "restricted": run.restricted, "beyond": run.rows_beyond}
        return run.output, found | {key: each for key, each in more.items() if each is not None}

    found = split.collect(_ways(split, name, count, forced), together, alone)
    names = "acceleration", "pivots", "scale", "pivoted", "restricted", "beyond"
    arrays: list[Any] = [found.flat(x) if found.has(x) else None for x in names]
    strictest = lambda each: (not each[1].methods, len(each[1].methods), not each[0])
    refusal, terms = min(allows, key=strictest, default=(None, Terms()))
    run = Run(
        found.output.of_groups(len(groups)),
        Replicates(found.flat("replicates"), found.flat("estimate"), split.data.eps),
        split.n, seed.number, kernels.most_common(1)[0][0], refusal, found.status(),
        *arrays,
    )  # fmt: skip
    degrees = Freedom(freedom[0], freedom[1], freedom[2] > 0)
    run = replace(run, freedom=degrees, terms=terms, groups=groups.named, details=found.details)
    return run, resolve_method(method, refusal, terms.methods)

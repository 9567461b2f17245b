"""The pictures of a result."""

from typing import Any

import numpy as np
import numpy.typing as npt

from jaxci._results.table import Table, label_of, optional
from jaxci._types import Array

_BLUE, _PALE, _RED, _INK = "#2166ac", "#b8d2e8", "#b2182b", "#222222"
_MOST_LABELS = 40  # that fit beside a forest plot
_LEAST_POINTS = 5  # fewer outputs than this look like separate quantities, and not like a curve
_MOST_CURVES = 10  # that the colours of one picture tell apart
_MOST_BARS = 100  # with no more distinct replicates, each has a bar of its own
_SHOWN = 0.0005, 0.9995  # of the replicates: a few wild ones must not squeeze the rest into one bar


def _axes(ax: Any, title: str, height: float) -> Any:
    if ax is None:
        pyplot = optional("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    ax.set_title(title, loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _literal(label: str) -> str:
    return label.replace("$", r"\$")  # or matplotlib would read it as mathematics


def distribution(table: Table, replicates: Array, ax: Any) -> Any:
    """A histogram of the replicates, darker inside the interval."""
    ax = _axes(ax, table.title, 3.4)
    estimate, low, high = (float(table.columns[name][0]) for name in ("estimate", "low", "high"))
    marks = [value for value in (estimate, low, high) if np.isfinite(value)]
    finite = replicates[np.isfinite(replicates)]
    if len(finite):
        reach = [*np.quantile(finite, _SHOWN), *marks]
        shown = finite[(finite >= min(reach)) & (finite <= max(reach))]
        values, counts = np.unique(shown, return_counts=True)
        if len(values) > _MOST_BARS:
            bins = int(np.clip(np.sqrt(len(finite)) / 2, 15, 90))
            counts, edges = np.histogram(values, bins, weights=counts)
            values, width = (edges[:-1] + edges[1:]) / 2, edges[1] - edges[0]
        else:
            width = (np.ptp(values) or abs(values[0]) or 1) / 110
        inside = (values >= low) & (values <= high)
        ax.bar(values, counts / len(replicates), width, color=np.where(inside, _BLUE, _PALE))
    ax.axvline(estimate, color=_INK, label=f"estimate {estimate:.4g}")
    for end, label in ((low, "low"), (high, "high")):
        if np.isfinite(end):
            ax.axvline(end, color=_RED, linestyle="--", label=f"{label} {end:.4g}")
    ax.set(xlabel=_literal(table.labels[0]) or "statistic", ylabel="share of resamples")
    ax.legend(edgecolor="none", framealpha=0.9)  # an end's line may pass behind it
    return ax


def _forest(table: Table, ax: Any) -> Any:
    """A line for each output. Flagged ones are red, and an infinite end is an arrow."""
    count = len(table)
    ax = _axes(ax, table.title, min(1.2 + 0.3 * count, 9))
    estimate, low, high = (table.columns[name] for name in ("estimate", "low", "high"))
    known = np.concatenate([estimate, low, high])
    known = known[np.isfinite(known)] if np.isfinite(known).any() else np.zeros(1)
    margin = (np.ptp(known) or 1) * 0.1
    left, right = known.min() - margin, known.max() + margin
    rows, few = np.arange(count), count <= _MOST_LABELS
    colours = np.where(table.columns["status"] != 0, _RED, _BLUE)
    ends = np.clip(low, left, right), np.clip(high, left, right)
    ax.hlines(rows, *ends, colors=colours, linewidth=2 if few else 0.5)
    ax.scatter(estimate, rows, c=colours if few else _INK, s=30 if few else 2, zorder=3)
    for end, edge, marker in ((low, left, "<"), (high, right, ">")):
        if (endless := np.isinf(end)).any():
            tips = np.full(endless.sum(), edge)
            ax.scatter(tips, rows[endless], c=colours[endless], marker=marker)
    labelled = rows[:: 1 if few else count // 15]
    ax.set_yticks(labelled, [_literal(table.name_of(row)) for row in labelled])
    ax.set(ylim=(count - 0.5, -0.5), xlabel="estimate")
    ax.grid(axis="x", alpha=0.3)
    return ax


def _curves(table: Table, x: Array, ax: Any) -> Any:
    """A line within its band for each group. A flagged point is red, and an open side is filled."""
    ax, order = _axes(ax, table.title, 3.8), np.argsort(x, kind="stable")
    names = "estimate", "low", "high", "status"
    estimate, low, high, status = (table.columns[n].reshape(-1, len(x))[:, order] for n in names)
    known = np.concatenate([estimate, low, high])
    known = known[np.isfinite(known)] if np.isfinite(known).any() else np.zeros(1)
    limits = np.array([known.min(), known.max()]) + np.array([-0.1, 0.1]) * (np.ptp(known) or 1)
    lines = []
    for group, values in enumerate(estimate):
        lines += ax.plot(x[order], values, color=None if table.keys else _BLUE)
        ends = np.clip(low[group], *limits), np.clip(high[group], *limits)
        ax.fill_between(x[order], *ends, color=lines[-1].get_color(), alpha=0.25, linewidth=0)
    if status.any():
        places = np.tile(x[order], (len(status), 1))
        ax.scatter(places[status != 0], estimate[status != 0], 12, _RED)
    if table.keys is not None and len(lines) <= _MOST_CURVES:
        ax.legend(lines, [_literal(label_of(each)) for each in table.keys.labels], frameon=False)
    ax.set(ylabel="estimate", ylim=limits)
    return ax


def _points(table: Table) -> Array | None:
    """Where the outputs lie along a curve, if they are a vector or have numbers for labels."""
    if table.output.is_array and len(table.output.shapes[0]) == 1 and not table.output.axes:
        return np.arange(table.output.size)
    try:
        return None if table.output.is_array else np.array(table.labels, float)
    except ValueError:
        return None


def of_table(table: Table, x: npt.ArrayLike | None, is_band: bool, ax: Any) -> Any:
    size = table.output.size
    if x is not None and np.shape(x) != (size,):
        raise ValueError(
            f"x must hold one point for each of the {size} outputs, not {np.shape(x)}."
        )
    if x is None and is_band and size >= _LEAST_POINTS and len(table) <= _MOST_CURVES * size:
        x = _points(table)
    return _forest(table, ax) if x is None else _curves(table, np.asarray(x), ax)

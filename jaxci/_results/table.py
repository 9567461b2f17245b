"""A result as text, HTML or a data frame."""

import html
import importlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxci._results.level import Level
from jaxci._results.status import Status
from jaxci._types import Array, Sizes

_MOST_ROWS = 12  # that fit a screen beside other output; of more, the first and last five show
_FIXED_POINT = range(-8, 7)  # powers of ten of the last digit, beyond which zeros hide the number
_METHOD_NAMES = {"bca": "BCa", "bc": "BC", "abc": "ABC", "chebyshev": "Chebyshev"}


def optional(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}: pip install {package}") from error


def counted(n: int | Sizes) -> str:
    return " and ".join(f"{each:,}" for each in (n if isinstance(n, tuple) else (n,)))


def title(method: str, level: Level) -> str:
    kind = {"two-sided": "interval", "less": "upper bound", "greater": "lower bound"}
    name = f"{100 * level.confidence:.10g}% {_METHOD_NAMES.get(method, method)}"
    return f"{name} {kind[level.alternative]}{' (Bonferroni)' if level.simultaneous else ''}"


def _formatted(values: list[float], error: float) -> list[str]:
    """Rounded at the third digit of the standard error, beyond which digits mean nothing."""
    if not 0 < error < math.inf:
        return [f"{value:.6g}" for value in values]
    last = math.floor(math.log10(error)) - 2
    if last in _FIXED_POINT:
        return [f"{round(value, -last):z.{max(-last, 0)}f}" for value in values]

    def scientific(value: float) -> str:
        if value == 0 or not math.isfinite(value):
            return f"{value:g}"
        return f"{value:.{min(max(math.floor(math.log10(abs(value))) - last, 0), 16)}e}"

    return list(map(scientific, values))


@dataclass(frozen=True)
class Table:
    title: str
    labels: list[str]
    columns: dict[str, Array]  # the last is the status

    def _cells(self) -> list[list[str]]:
        *names, _ = self.columns
        status, count = self.columns["status"], len(self.labels)
        shown = range(count) if count <= _MOST_ROWS else [*range(5), -1, *range(count - 5, count)]
        rows = [["", *(name.replace("standard_", "std. ") for name in names), "status"]]
        for i in shown:
            if i < 0:
                rows.append(["..."] * len(rows[0]))
                continue
            values = [float(self.columns[name][i]) for name in names]
            numbers = _formatted(values, float(self.columns["standard_error"][i]))
            rows.append([self.labels[i], *numbers, str(Status(int(status[i])).name)])
        first, last = (0 if any(self.labels) else 1), (None if status.any() else -1)
        return [row[first:last] for row in rows]

    def _footer(self) -> list[str]:
        if len(self.labels) <= _MOST_ROWS:
            return []
        flagged = np.count_nonzero(self.columns["status"])
        return [f"{len(self.labels):,} outputs, {flagged:,} flagged; .to_frame() has them all"]

    def text(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        sides = ["<" if heading in ("", "status") else ">" for heading in cells[0]]
        lines = ("  ".join(map("{:{}{}}".format, row, sides, widths)).rstrip() for row in cells)
        return "\n".join([self.title, *lines, *self._footer()])

    def html(self) -> str:
        def row(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        head, *body = self._cells()
        caption = html.escape("; ".join([self.title, *self._footer()]))
        return (
            f"<table><caption>{caption}</caption><thead>{row('th', head)}</thead>"
            f"<tbody>{''.join(row('td', cells) for cells in body)}</tbody></table>"
        )

    def frame(self) -> Any:
        pandas = optional("pandas", "to_frame")
        return pandas.DataFrame(self.columns, index=self.labels if any(self.labels) else None)

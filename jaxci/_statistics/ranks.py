"""The built-in statistics that depend on ranks."""

from jaxci._arrays import as_matrix
from jaxci._data.checked import Data
from jaxci._designs.design import Design
from jaxci._forms.form import Form
from jaxci._forms.order import OrderForm, QuantileForm, of_each_row
from jaxci._kernels.ranked import Quantiles, Rule
from jaxci._results.output import Output
from jaxci._statistics.builtin import Builtin
from jaxci._types import Array


class OrderStatistic(Builtin):
    def __init__(self, name: str, rule: Rule, listed: bool = False, doc: str | None = None) -> None:
        super().__init__(name, doc, own_shape=(len(rule.tails()),) if listed else ())
        self._rule, self._listed = rule, listed

    def formula(self, *arrays: Array) -> Array:
        (x,) = arrays
        values = of_each_row(self._rule, as_matrix(x).T).T
        return values.reshape(values.shape[: self._listed] + x.shape[1:])

    def fast_form(self, data: Data, design: Design, output: Output) -> Form:
        kind = QuantileForm if isinstance(self._rule, Quantiles) else OrderForm
        return kind(data, design, output, self._rule)

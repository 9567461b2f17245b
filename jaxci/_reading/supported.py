"""All that can be read, in one table. The manual lists it, and a test tries each name of it.

An entry's example is a statistic in which `{}` stands for each name in turn. In it `x` and `y` are
arrays between 1 and 2, `u` between 0 and 1, `b` booleans and `X` a matrix. `d` is a pandas frame of
those vectors, text `t`, categories `c`, dates `when` and `gaps` with NaN. `p` is a Polars frame,
and `v` is `x` in the entry's own kind of object.
"""

import math
import operator
import sys
from functools import cache, partial
from types import MethodType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxci._metrics.listing import PLANNERS
from jaxci._reading import (
    arranging,
    formulas,
    frames,
    groups,
    models,
    of_statsmodels,
    ranks,
    row_wise,
    summaries,
)
from jaxci._reading.formulas import Over
from jaxci._reading.model_table import OF_MODELS
from jaxci._reading.row_wise import entry_wise, natively
from jaxci._reading.summaries import of_estimates, reduction
from jaxci._reading.tape import Call, Value
from jaxci._reductions.weighted_quantile import weighted_quantile
from jaxci._types import Array, Foreign, Function


class Entry(NamedTuple):
    owner: str  # a module, or the kind of object whose attribute this is
    name: str
    rule: Function
    example: str


MODULES = {
    "numpy": "NumPy", "numpy.linalg": "NumPy's `linalg`", "scipy.stats": "SciPy's `stats`",
    "scipy.special": "SciPy's `special`", "pandas": "pandas", "math": "`math`",
    "sklearn.metrics": "scikit-learn's `metrics`",
    "sklearn.linear_model": "scikit-learn's `linear_model`",
    "statsmodels.regression.linear_model": "statsmodels' linear models",
    "statsmodels.discrete.discrete_model": "statsmodels' discrete models",
    "statsmodels.genmod.generalized_linear_model": "statsmodels' generalised models",
    "statsmodels.tools.tools": "statsmodels' tools",
    "builtins": "Python", "operator": "Python's operators",
}  # fmt: skip
OBJECTS = {
    "array": "arrays", "labelled": "pandas' series and frames", "groupby": "pandas' groups",
    "polars": "Polars' series and frames", "arrow": "Arrow's tables",
    "sklearn_model": "scikit-learn's fitted models", "statsmodels_model": "statsmodels' models",
    "statsmodels_result": "statsmodels' results",
    "statsmodels_margins": "statsmodels' marginal effects",
}  # fmt: skip
TABLE: list[Entry] = []


def _add(owners: str, names: str, rule: Function, example: str) -> None:
    for owner in owners.split():
        TABLE.extend(Entry(owner, name, rule, example) for name in names.split())


def _each(owners: str, names: str, rule_for: Function, example: str) -> None:
    for name in names.split():
        _add(owners, name, rule_for(name), example)


def _reduces(owner: str, name: str, arguments: Function, example: str) -> None:
    """For `models.of_reduction`. An earlier entry of that name keeps the calls that do not fit."""
    earlier = (entry.rule for entry in reversed(TABLE) if entry[:2] == (owner, name))
    _add(owner, name, models.of_reduction(arguments, next(earlier, None)), example)


_TWINS: dict[str, Function] = {
    "power": row_wise.power, "sub": jnp.subtract, "mul": jnp.multiply, "truediv": jnp.divide,
    "div": jnp.divide, "floordiv": jnp.floor_divide, "pow": row_wise.power, "neg": jnp.negative,
    "pos": jnp.positive, "eq": jnp.equal, "ne": jnp.not_equal, "lt": jnp.less, "gt": jnp.greater,
    "le": jnp.less_equal, "ge": jnp.greater_equal, "and_": jnp.bitwise_and, "or_": jnp.bitwise_or,
    "xor": jnp.bitwise_xor,
}  # fmt: skip


def _like_jax(arity: int, keeps_nan: bool = False) -> Function:
    return lambda name: entry_wise(_TWINS.get(name) or getattr(jnp, name), arity, keeps_nan)


def _special(name: str, *args: Array) -> Array:
    from jax.scipy import special

    return getattr(special, name)(*args)  # type: ignore[no-any-return]


def _of_math(name: str, arity: int = 1) -> Function:
    """NumPy gives the example, as the made-up values under `jit` may lie outside the domain."""
    special = partial(_special, name.replace("lgamma", "gammaln"))
    rule = entry_wise(_TWINS.get(name) or getattr(jnp, name, special), arity)
    real = getattr(np, name, getattr(math, name))
    return lambda call, *args: rule(Call(call.tape, call.name, real, args, {}), *args)


def _of_shape(formula: Function, name: str, **options: object) -> Function:
    """pandas 2 gives constant values a skewness and a kurtosis of 0, and pandas 3 gives NaN."""

    def rule(call: Call, /, *args: Foreign, **named: Foreign) -> Foreign:
        is_zero = bool(getattr(sys.modules["pandas"].Series(np.zeros(4)), name)() == 0)
        fixed = {"axis": 0, "bias": False, "may_be_zero": is_zero, **options}
        return reduction(formula, True, "axis", **fixed)(call, *args, **named)

    return rule


def _type_of(call: Call, /, x: Foreign) -> type:
    return type(getattr(x, "example", x))


def _is_instance(call: Call, /, x: Foreign, kinds: Foreign) -> bool:
    return isinstance(getattr(x, "example", x), kinds)


def _aggregated(call: Call, /, grouped: groups.Grouped, name: str) -> Value:
    entry = methods().get(("groupby", name)) if isinstance(name, str) else None
    if entry is None:
        call.refuse()
    real = operator.methodcaller(name)
    return entry.rule(Call(call.tape, call.name, real, (grouped,), {}), grouped)  # type: ignore[no-any-return]


# Entry by entry. Each example works on rows, on rows less an estimate, and on an estimate.
_UNARY = "{0}(u).mean() + {0}(u * u.mean()).mean() + {0}(u.mean())"
_BINARY = "({0}(x, y) * u).mean() + ({0}(x, y.mean()) * u).mean() + {0}(x.mean(), 1.25)"
_LOGICAL = "{0}(b, x > 1.5).mean() + {0}(b, x > x.mean()).mean()"
_NP_UNARY, _NP_BINARY = _UNARY.replace("{0}", "np.{0}"), _BINARY.replace("{0}", "np.{0}")
_SMOOTH = "sqrt square cbrt reciprocal exp exp2 expm1 log log2 log10 log1p sin cos tan sinh cosh"
_SMOOTH += " tanh arcsin arccos arctan arcsinh arctanh deg2rad rad2deg absolute fabs negative"
_each("numpy", _SMOOTH, _like_jax(1, keeps_nan=True), _NP_UNARY)
_each("numpy", "sign floor ceil trunc rint isnan isinf isfinite", _like_jax(1), _NP_UNARY)
_each("numpy", "add subtract multiply divide", _like_jax(2, keeps_nan=True), _NP_BINARY)
_each("numpy", "power floor_divide remainder maximum minimum fmax fmin", _like_jax(2), _NP_BINARY)
_each("numpy", "hypot arctan2 logaddexp less less_equal greater", _like_jax(2), _NP_BINARY)
_each("numpy", "greater_equal equal not_equal", _like_jax(2), _NP_BINARY)
_each("numpy", "logical_and logical_or logical_xor", _like_jax(2), _LOGICAL.format("np.{0}"))
_each("numpy", "logical_not invert", _like_jax(1), "np.{0}(b).mean() + np.{0}(x > x.mean()).mean()")
_each("numpy", "zeros_like ones_like", _like_jax(1), "(np.{0}(x) + np.{0}(x - x.mean()) + y).sum()")
_each("numpy", "nan_to_num", _like_jax(1), "np.{0}(np.log(x - 1.2)).mean() + np.{0}(x.mean())")
_add("numpy", "where", entry_wise(jnp.where, 3), "np.{0}(b, x, np.{0}(x > x.mean(), y, 0)).mean()")
_add("numpy", "clip", row_wise.clipped, "np.{0}(np.{0}(x, 1.2, None), 0, y.mean()).mean()")
_add("array labelled", "clip", row_wise.clipped, "v.{0}(1.2, 1.9).{0}(None, v.mean()).mean()")
_ROUND = entry_wise(lambda a, decimals=0: jnp.round(a, decimals))
_add("numpy", "round", _ROUND, "np.{0}(x, 1).mean() + np.{0}(x.mean(), 2)")
_add("array labelled", "round", _ROUND, "v.{0}(1).mean() + (v - v.mean()).{0}(1).mean()")
_add("builtins", "round", _ROUND, "{0}(x.mean(), 2)")
_add("numpy", "isin", natively("test_elements"), "np.{0}(np.round(x, 1), [1.2, 1.5]).mean()")

_OPERATOR = _BINARY.format("operator.{0}")
_each("operator", "add sub mul truediv", _like_jax(2, keeps_nan=True), _OPERATOR)
_each("operator", "floordiv mod pow eq ne lt le gt ge", _like_jax(2), _OPERATOR)
_each("operator", "and_ or_ xor", _like_jax(2), _LOGICAL.format("operator.{0}"))
_each("operator", "neg pos abs", _like_jax(1, keeps_nan=True), _UNARY.format("operator.{0}"))
_each("operator", "invert", _like_jax(1), "(~b).mean() + (~(x > x.mean())).mean()")
_METHOD = "d.x.{0}(d.y).mean() + d.x.{0}(d.y.mean()).mean()"
_each("labelled", "add sub mul div truediv", _like_jax(2, keeps_nan=True), _METHOD)
_each("labelled", "pow eq ne lt le gt ge", _like_jax(2), _METHOD)
_each("labelled polars", "abs", _like_jax(1, keeps_nan=True), "(v - v.mean()).{0}().mean()")
_add("labelled", "between", entry_wise(row_wise.between), "d.x.{0}(1.2, d.y.mean()).mean()")
_WHERE = entry_wise(lambda x, cond, other=np.nan: jnp.where(cond, x, other))
_add("labelled", "where", _WHERE, "d.x.{0}(d.b).mean() + d.x.{0}(d.b, d.y.mean()).mean()")
_FILL = entry_wise(lambda x, value: jnp.where(x != x, value, x))
_add("labelled", "fillna", _FILL, "d.gaps.{0}(0).mean() + d.gaps.{0}(d.gaps.mean()).var()")
_add("labelled", "isna notna isnull notnull", natively(), "d.gaps.{0}().mean()")
_add("labelled", "isin", natively("values"), "d.t.{0}(['a', 'c']).mean()")
_add("labelled", "map", natively("arg"), "d.t.{0}(dict(a=1, b=2, c=5)).mean()")
_TEXT = natively("pat", "case", "na", "regex")
_add("labelled", "str.contains str.startswith str.endswith", _TEXT, "d.t.{0}('a').mean()")
_add("labelled", "str.lower str.upper str.strip", natively(), "d.x[d.t.{0}() != 'a'].mean()")
_add("labelled", "str.len", natively(), "(d.t.{0}() * d.x).mean()")
_DATES = "dt.year dt.quarter dt.month dt.day dt.hour dt.dayofweek dt.day_of_week dt.weekday"
_add("labelled", _DATES, natively(), "(d.when.{0} * d.x).mean()")
_add("labelled", "dt.days", natively(), "(d.when - pd.Timestamp(2020, 1, 1)).{0}.mean()")
_add("labelled", "dt.total_seconds", natively(), "(d.when - pd.Timestamp(0)).{0}().mean()")

_MATH = "sqrt exp expm1 log log2 log10 log1p sin cos tan tanh asin acos atan atanh erf lgamma"
_each("math", f"{_MATH} fabs floor ceil isnan isfinite", _of_math, "math.{0}(u.mean()) + x.mean()")
_each("math", "pow hypot atan2", partial(_of_math, arity=2), "math.{0}(x.mean(), y.mean())")
_SPECIAL = lambda name: entry_wise(partial(_special, name), 1)
_each("scipy.special", "expit logit erf ndtr ndtri gammaln", _SPECIAL, "special.{0}(u.mean())")

# Types and containers.
_add("builtins", "float int bool", row_wise.converted, "{0}(10 * x.mean()) + y.mean()")
_add("numpy", "float64", row_wise.converted, "np.{0}(x.mean())")
_add("array labelled", "astype", row_wise.converted, "(4 * v / v.mean()).{0}(int).mean()")
_add("array labelled", "copy", row_wise.converted, "v.{0}().mean()")
_add("array", "item", row_wise.converted, "x.mean().{0}()")
_add("labelled", "values", row_wise.converted, "d.x.{0}.std()")
_add("labelled polars", "to_numpy", row_wise.converted, "v.{0}().std()")
_add("numpy", "array asarray", arranging.as_array, "np.{0}([np.{0}(x).std(), 1, y.mean()])")
_STACKED = "np.{0}([x, y - y.mean()]).var() + np.{0}([x.mean(), y.mean()]).ravel()"
_JOINED = lambda name: arranging.joined(getattr(jnp, name))
_each("numpy", "stack vstack column_stack", _JOINED, _STACKED)
_each("numpy", "concatenate hstack", _JOINED, "np.{0}([X.mean(axis=0), [x.mean()]])")
_add("pandas", "Series", arranging.as_series, "pd.{0}(dict(a=pd.{0}(x).std(), b=y.mean()))")
_FILLED = lambda name: arranging.filled(float(name == "ones"))
_each("numpy", "ones zeros", _FILLED, "np.c_[np.{0}(len(x[b])), x[b]].mean(axis=0)")
_add("builtins", "isinstance", _is_instance, "x.mean() * {0}(x, np.ndarray)")
_add("builtins", "type", _type_of, "x.mean() * ({0}(x) is np.ndarray)")
_add("builtins", "len", arranging.length, "x.sum() / {0}(x) + {0}(x[b]) / {0}(d)")
_add("array labelled polars arrow", "shape", arranging.shape, "x.sum() / v.{0}[0]")
_add("array labelled", "size", arranging.size, "v[v > 1.5].{0} / v.{0}")
_add("numpy", "size", arranging.size, "X.sum() / np.{0}(X)")
_add("array labelled", "ndim dtype", arranging.fact, "v.mean() + (v.{0} == 1)")
_add("labelled", "columns", arranging.fact, "[d[name].mean() for name in d.{0}[:2]]")
_add("labelled", "index", arranging.fact, "d.x.mean() * len(d.groupby('t').x.sum().{0})")

# Masks, columns and other ways to pick entries.
_PICKED = "x[b].mean() + y[x > x.mean()].mean() + X[b, 1].mean() + d[d.t == 'a']['x'].mean()"
_add("operator", "getitem", arranging.indexed, _PICKED + " + X.mean(axis=0)[-1]")
_LOCATED = "d.{0}[d.c != 'low', 'x'].mean() + d.groupby('t').x.mean().{0}['b']"
_add("labelled", "loc", arranging.indexed, _LOCATED)
_add("labelled", "iloc", arranging.indexed, "d.{0}[:, 1].mean() + d[['x', 'y']].corr().{0}[0, 1]")
_add("polars", "filter", arranging.masked, "p.{0}(p['x'] > 1.5)['y'].mean()")
_add("labelled", "dropna", arranging.without_nan, "d.{0}().x.mean() + len(d.gaps.{0}())")
_ASSIGN = lambda call, x, **new: frames.assigned(call, x, new)
_add("labelled", "assign", _ASSIGN, "d.{0}(z=d.x * d.y, w=d.x - d.y.mean())[['z', 'w']].std()")
_add("labelled", "drop", frames.dropped, "d[['x', 'y', 't']].{0}(columns='t').mean()")
_add("labelled", "select_dtypes", frames.of_types, "d[['x', 'y', 't']].{0}('number').mean()")
_add("labelled", "to_frame", frames.to_frame, "(d.x - d.y.mean()).{0}('z').z.mean()")
_add("pandas", "DataFrame", frames.as_frame, "pd.{0}(dict(a=x, b=y / y.mean(), c=1)).std()")
_add("pandas", "concat", frames.side_by_side, "pd.{0}([d[['x']], d.y / d.y.mean()], axis=1).std()")
_add("pandas", "get_dummies", frames.dummies, "pd.{0}(d[['x', 't']], drop_first=True).mean()")
_add("labelled", "query", arranging.queried, "d.{0}('t == \"a\" or (x > 1.5 and b)').y.mean()")
_add("labelled", "reset_index", arranging.renumbered, "d[d.b].{0}(drop=True).x.mean()")
_add("labelled", "to_dict", arranging.as_dict, "d.groupby('t').x.mean().{0}()")
_add("labelled", "unstack", arranging.rearranged, "d.groupby(['t', 'b']).x.mean().{0}()")
_add("array labelled", "T", arranging.transposed, "v.{0}.mean() + X.T.mean(axis=1)")
_add("array", "reshape", arranging.reshaped, "(x.{0}(-1, 1) * X).mean(axis=0).{0}(1, 3)")
_add("numpy", "ravel", arranging.reshaped, "np.{0}(x[:, None]).mean() + np.{0}(np.cov(x, y))")
_add("array", "ravel flatten", arranging.reshaped, "x[:, None].{0}().mean() + np.cov(x, y).{0}()")

# Sums and moments.
_formula: Foreign
_defaults: Foreign
_OF_NUMPY = "axis dtype out keepdims where"
_ALONG = "np.{0}(X, axis=0) + np.{0}(X) + np.{0}(X, axis=1).mean() + np.{0}(d.gaps[d.b])"
_REDUCED = "v.{0}() + v[v > 1.3].{0}()"
_OF_PANDAS = "d.gaps.{0}() + d[['x', 'y']].{0}() + d[['x', 'gaps']][d.b].{0}(axis=0).iloc[1]"
for _name, _formula in {"sum": Over.total, "mean": Over.mean}.items():
    _add("numpy", _name, reduction(_formula, None, _OF_NUMPY), _ALONG)
    _add("numpy", f"nan{_name}", reduction(_formula, True, _OF_NUMPY), _ALONG)
    _add("array", _name, reduction(_formula, False, _OF_NUMPY), _REDUCED)
    _rule = reduction(_formula, True, "axis skipna numeric_only", axis=0)
    _add("labelled", _name, _rule, _OF_PANDAS)
    _add("polars", _name, reduction(_formula, True, ""), "v.{0}()")
    _add("groupby", _name, groups.by_group(_formula), "d.groupby('c')['gaps'].{0}()")
for _name, _formula in {"var": formulas.var, "std": formulas.std}.items():
    _order = "axis dtype out ddof keepdims where"
    _add("numpy", _name, reduction(_formula, None, _order, ddof=0), _ALONG)
    _add("numpy", f"nan{_name}", reduction(_formula, True, _order, ddof=0), _ALONG)
    _add("array", _name, reduction(_formula, False, _order, ddof=0), "x.{0}() + x.{0}(ddof=1)")
    _rule = reduction(_formula, True, "axis skipna ddof numeric_only", axis=0, ddof=1)
    _add("labelled", _name, _rule, _OF_PANDAS)
    _add("polars", _name, reduction(_formula, True, "ddof", ddof=1), "v.{0}()")
    _rule = groups.by_group(_formula, ddof=1)
    _add("groupby", _name, _rule, "d.groupby(d.b)[['x', 'y']].{0}()")
for _name, _formula in {"any": formulas.any_true, "all": formulas.all_true}.items():
    _rule = reduction(_formula, False, "axis")
    _add("numpy", _name, _rule, "np.{0}(x > 1.2) + np.{0}(X > 1.5, axis=1).mean()")
    _add("array labelled", _name, _rule, "(v > 1.2).{0}() + v.mean()")
for _name, _formula in {"max": formulas.largest, "min": formulas.smallest}.items():
    _rule = reduction(_formula, None, "axis")
    _add("numpy", _name, _rule, "np.{0}(X, axis=1).mean() + np.{0}(X.mean(axis=0))")
    _add("array", _name, _rule, "X.{0}(axis=1).mean() + X.mean(axis=0).{0}()")
    _add("labelled", _name, reduction(_formula, True, "axis", axis=0), "d[['x', 'y']].mean().{0}()")
    _add("builtins", _name, summaries.extreme(_formula), "{0}(x.mean(), y.mean(), 1.5)")
_add("numpy", "argmax argmin", summaries.within_rows, "np.{0}(X, axis=1).mean()")
_add("array", "argmax argmin", summaries.within_rows, "X.{0}(-1).mean()")
_add("builtins", "sum", summaries.python_sum, "{0}(x) + {0}([x.mean(), y.mean()])")
_add("numpy", "count_nonzero", reduction(formulas.count_nonzero, False, "axis"), "np.{0}(b)")
_add("numpy", "average", summaries.average, "np.{0}(x, weights=y) + np.{0}(X, axis=0, weights=u)")
_add("numpy", "cov", summaries.cov, "np.{0}(x, y) + np.{0}(X.T)[0, 2] + np.{0}(x, ddof=0)")
_add("numpy", "corrcoef", summaries.corrcoef, "np.{0}(x, y) + np.{0}(X[b], rowvar=False)[0, 2]")
_PRODUCT = "{0}(x, y) + {0}(X.T, x) + {0}(X, [1, 2, 3]).mean() + {0}(X, X.mean(axis=0)).mean()"
_add("numpy", "dot matmul", summaries.product, _PRODUCT.format("np.{0}"))
_add("operator", "matmul", summaries.product, _PRODUCT.format("operator.{0}"))
_add("array labelled", "dot", summaries.product, "v.{0}(v)")
_add("numpy.linalg", "norm", reduction(formulas.norm, False, ""), "np.linalg.{0}(x - y)")
_add("numpy.linalg", "solve", of_estimates(jnp.linalg.solve, 2), "np.linalg.{0}(X.T @ X, X.T @ y)")
_OF_A_MATRIX = lambda name: of_estimates(getattr(jnp.linalg, name), 1)
_each("numpy.linalg", "inv det", _OF_A_MATRIX, "np.linalg.{0}(np.cov(X.T))")
_OF_ESTIMATES = lambda name: of_estimates(getattr(jnp, name), 1)
_each("numpy", "diag trace diff prod ptp", _OF_ESTIMATES, "np.{0}(np.cov(X.T))")

for _name, _formula in {"diff": jnp.subtract, "pct_change": lambda a, b: a / b - 1}.items():
    _rule = summaries.from_the_one_before(_formula)
    _add("labelled", _name, _rule, "d.groupby('t').x.mean().{0}().iloc[1:]")
_add("labelled", "count", reduction(formulas.count, True, "axis", axis=0), _OF_PANDAS)
_add("labelled", "sem", reduction(formulas.sem, True, "axis ddof", axis=0, ddof=1), _OF_PANDAS)
_add("labelled", "skew", _of_shape(formulas.skew, "skew"), _OF_PANDAS)
_add("labelled", "kurt kurtosis", _of_shape(formulas.kurtosis, "kurt", fisher=True), _OF_PANDAS)
_PAIRED = "d.x.{0}(d.gaps) + d[['x', 'y']].{0}()"
_add("labelled", "cov", summaries.pandas_cov, _PAIRED)
_add("labelled", "corr", summaries.pandas_corr, _PAIRED)
_add("labelled", "groupby", groups.grouped, "d[d.b].{0}('t').x.mean()['a'] / d.x.{0}(d.c).sum()")
_add("groupby", "count", groups.by_group(formulas.count), "d.groupby('t').gaps.{0}()")
_add("groupby", "size", groups.by_group(formulas.count, of_rows=True), "d.groupby('t').{0}()")
_add("groupby", "agg", _aggregated, "d.groupby('t').x.{0}('mean')")

_SCIPY = "stats.{0}(x) + stats.{0}(X[b]) + stats.{0}(d.gaps, nan_policy='omit')"
for _name, _formula, _order, _defaults in [
    ("skew", formulas.skew, "axis bias nan_policy", {"bias": True}),
    ("kurtosis", formulas.kurtosis, "axis fisher bias nan_policy", {"fisher": True, "bias": True}),
    ("variation", formulas.variation, "axis nan_policy ddof", {"ddof": 0}),
    ("sem", formulas.sem, "axis ddof nan_policy", {"ddof": 1}),
]:
    _add("scipy.stats", _name, reduction(_formula, False, _order, axis=0, **_defaults), _SCIPY)
_rule = reduction(formulas.moment, False, "order axis nan_policy", axis=0, order=1)
_add("scipy.stats", "moment", _rule, "stats.{0}(x, 3) + stats.{0}(X, order=2)")
_MEANS = "stats.{0}(x) + stats.{0}(X[b]) + stats.{0}(x, weights=y)"
_add("scipy.stats", "gmean", summaries.power_mean(np.log, jnp.exp), _MEANS)
_add("scipy.stats", "hmean", summaries.power_mean(np.reciprocal, jnp.reciprocal), _MEANS)
_add(
    "scipy.stats", "pearsonr", summaries.pearsonr, "stats.{0}(x, y)[0] * stats.{0}(x, u).statistic"
)
_FIT = "[(r := stats.{0}(x, y)).slope, r.intercept, r.rvalue, r.stderr, r.intercept_stderr]"
_add("scipy.stats", "linregress", models.linregress, _FIT)

# Quantiles and ranks.
_OF_RANKS = "np.{0}(x@) + np.{0}(X[b]@, axis=0) + np.{0}(d.gaps.fillna(1)@)"
for _name, _formula, _order, _level in [
    ("median", ranks.median, "axis * keepdims", ""),
    ("quantile", ranks.quantile, "q axis * method keepdims", ", 0.3"),
    ("percentile", ranks.percentile, "q axis * method keepdims", ", 90"),
]:
    _add("numpy", _name, reduction(_formula, False, _order), _OF_RANKS.replace("@", _level))
    _add("numpy", f"nan{_name}", reduction(_formula, True, _order), f"np.{{0}}(d.gaps{_level})")
_add(
    "labelled",
    "median",
    reduction(ranks.median, True, "axis skipna numeric_only", axis=0),
    _OF_PANDAS,
)
_rule = reduction(ranks.pandas_quantile, True, "q * axis interpolation numeric_only", axis=0)
_add("labelled", "quantile", _rule, "d.gaps.{0}(0.9) + d[['x', 'y']].{0}([0.2, 0.5])")
_add("polars", "median", reduction(ranks.median, True, ""), "v.{0}()")
_add(
    "polars",
    "quantile",
    reduction(ranks.polars_quantile, True, "quantile interpolation"),
    "v.{0}(0.5)",
)
_add("groupby", "median", groups.by_group(ranks.median), "d.groupby('c')['gaps'].{0}()")
_rule = groups.by_group(ranks.group_quantile, q=0.5, interpolation="linear")
_add("groupby", "quantile", _rule, "d.groupby('t')[['x', 'y']].{0}(0.9)")
_add(
    "scipy.stats",
    "iqr",
    reduction(ranks.iqr, False, "axis rng scale nan_policy interpolation"),
    "stats.{0}(x) + stats.{0}(X[b], 0, (10, 90), 'normal')",
)
_rule = reduction(ranks.median_deviation, False, "axis * scale nan_policy", axis=0)
_add("scipy.stats", "median_abs_deviation", _rule, _SCIPY)
_rule = reduction(ranks.trimmed_mean, False, "proportiontocut axis", axis=0)
_add("scipy.stats", "trim_mean", _rule, "stats.{0}(x, 0.1) + stats.{0}(X[b], 0.25)")
_add(
    "scipy.stats", "spearmanr", summaries.spearmanr, "[*stats.{0}(x, y), stats.{0}(x[b], u[b])[0]]"
)

# Models.
_add("numpy", "polyfit", models.polyfit, "np.{0}(x, y, 2) + np.{0}(x[b], y[b], 0, w=u[b])")
_add("numpy", "polyval", of_estimates(jnp.polyval, 2), "np.{0}(np.polyfit(x, y, 1), [0, 2])")
_add("numpy.linalg", "lstsq", models.lstsq, "list(np.linalg.{0}(X, y))")
for _name, _planner in PLANNERS.items():
    _given = "b, u" if "scores" in _planner.__module__ else "b, u > 0.5"
    _add(
        "sklearn.metrics",
        _name,
        models.planned(_planner),
        f"metrics.{{0}}({_given}, sample_weight=x)",
    )

for _row in OF_MODELS:
    _add(*_row)


def _with_weights(
    a: Foreign, q: Foreign, axis: int | None = None, *, weights: Foreign, method: str
) -> tuple[Foreign, ...]:
    """It serves vectors alone, whose every axis is that of the rows."""
    if method != "inverted_cdf":
        raise ValueError(f"Only the method 'inverted_cdf' takes weights, not {method!r}.")
    return weighted_quantile(q), a, weights


_reduces("numpy", "quantile", _with_weights, "np.{}(x, 0.3, weights=u, method='inverted_cdf')")


@cache
def methods() -> dict[tuple[str, str], Entry]:
    return {(entry.owner, entry.name): entry for entry in TABLE if entry.owner in OBJECTS}


def entry_for(function: object) -> tuple[Entry, Function] | None:
    """With the function that gives its examples. It is known by identity, never by its name."""
    known = _by_identity(tuple(filter(sys.modules.__contains__, MODULES)))
    if type(function) is MethodType and function.__name__ == "from_formula":
        found = known.get(id(function.__self__))
        return found and (found[0]._replace(rule=of_statsmodels.by_formula), function)
    return known.get(id(function))


@cache
def _by_identity(imported: tuple[str, ...]) -> dict[int, tuple[Entry, Function]]:
    found = {}
    for entry in TABLE:
        if entry.owner in imported:
            if (real := getattr(sys.modules[entry.owner], entry.name, None)) is None:
                continue  # in an older version
            found[id(real)] = entry, real
            if entry.owner == "numpy" and hasattr(jnp, entry.name):
                found[id(getattr(jnp, entry.name))] = entry, real
    return found

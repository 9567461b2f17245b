"""python -m bench.coverage [--experiments N] [--out DIRECTORY]: the true coverage of each method.

Prints a table of coverage. With --out, also writes every cell's figures and a plot.
"""

import argparse
import csv
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jax.scipy.special import log_ndtr

import jaxci
from jaxci import stats

RESAMPLES = 999
SIZES = (20, 200, 2000)
LAWS = {
    "normal": scipy.stats.norm(4),
    "exponential": scipy.stats.expon(),
    "lognormal": scipy.stats.lognorm(1),
}
STATISTICS = {
    "mean": stats.mean,
    "ratio": stats.ratio,
    "variance": stats.var,
    "correlation": stats.corr,
    "median": stats.median,
    "0.99-quantile": stats.quantile(0.99),
}
RESAMPLED = ("bca", "bc", "percentile", "basic", "normal", "studentized")
METHODS = (
    *RESAMPLED,
    "abc",
    "delta",
    "jackknife",
    "sections",
    "sectioning",
    "t",
    "chebyshev",
    "order",
    "maxima",
    "scipy",
)


def simulator(law):
    """Pairs with that law, joined by a normal copula of correlation 1/2."""
    chosen = np.array([name == law for name in LAWS])  # a value, so all laws share compiled code

    def draw(key):
        a, b = jax.random.normal(key, (2,))
        z = jnp.stack([a, a / 2 + b * 0.75**0.5])
        return tuple(chosen @ jnp.stack([4 + z, -log_ndtr(-z), jnp.exp(z)]))

    return draw


def truth(name, law):
    if name != "correlation":
        values = law.mean(), 1.0, law.var(), None, law.median(), law.ppf(0.99)
        return dict(zip(STATISTICS, values, strict=True))[name]
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    x, y = (
        np.where(z < 0, law.ppf(scipy.stats.norm.cdf(z)), law.isf(scipy.stats.norm.sf(z)))
        for z in (nodes[:, None], nodes[:, None] / 2 + nodes * 0.75**0.5)
    )
    return (weights @ ((x - law.mean()) * (y - law.mean())) @ weights) / (2 * np.pi) / law.var()


def intervals(name, key, x, y):
    """Every method that makes sense for the statistic, on one data set."""
    statistic, n = STATISTICS[name], len(x)
    data = (x, y) if name in ("ratio", "correlation") else (x,)
    run = jaxci.bootstrap(statistic, *data, n_resamples=RESAMPLES, method="studentized", rng=key)
    found = {method: run.interval(method) for method in RESAMPLED}
    found["delta"] = jaxci.delta(statistic, *data)
    found["jackknife"] = jaxci.jackknife(statistic, *data)
    found["sections"] = jaxci.jackknife(statistic, *data, sections=10)
    found["sectioning"] = jaxci.sectioning(statistic, *data, sections=5 if n == 20 else 10)
    if name in ("median", "0.99-quantile"):
        found["order"] = jaxci.quantile_interval(x, 0.5 if name == "median" else 0.99)
    else:
        found["abc"] = jaxci.abc(statistic, *data)
    if name == "mean":
        found |= {method: jaxci.mean_interval(x, method) for method in ("t", "chebyshev")}
    if name == "0.99-quantile" and n == 2000:
        found["maxima"] = jaxci.extreme_quantile(x, 0.99, block=50)
    return {m: r.low for m, r in found.items()}, {m: r.high for m, r in found.items()}


def scipy_bca(function, key, x, y):
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    low, high = scipy.stats.bootstrap(
        (np.asarray(x),), function, n_resamples=RESAMPLES, rng=rng
    ).confidence_interval
    return {"scipy": low}, {"scipy": high}


def cells(experiments):
    for name in STATISTICS:
        for n in SIZES[name == "0.99-quantile" :]:  # 20 rows say nothing of a 0.99-quantile
            for law in LAWS:
                procedures = [partial(intervals, name)]
                if n == 20 and name in ("mean", "variance"):
                    procedures.append(
                        partial(scipy_bca, np.mean if name == "mean" else partial(np.var, ddof=1))
                    )
                options = {
                    "truth": truth(name, LAWS[law]),
                    "n": n,
                    "n_experiments": experiments,
                    "rng": n,
                }
                for procedure in procedures:
                    result = jaxci.coverage(procedure, simulator(law), **options)
                    for method in result.estimate:
                        figures = {
                            "coverage": result.estimate, "error": result.standard_error,
                            "miss_low": result.miss_low, "miss_high": result.miss_high,
                            "mean_width": result.mean_width, "failed": result.n_failed,
                        }  # fmt: skip
                        cell = {"statistic": name, "law": law, "n": n, "method": method}
                        yield cell | {k: float(f"{v[method]:.4g}") for k, v in figures.items()}
        jax.clear_caches()


def table(rows):
    lines = [
        "| statistic | data | n | " + " | ".join(METHODS) + " |",
        "|---|---|" + "--:|" * (1 + len(METHODS)),
    ]
    cases = {}
    for row in rows:
        cases.setdefault((row["statistic"], row["law"], row["n"]), {})[row["method"]] = row
    for case in sorted(
        cases, key=lambda c: (list(STATISTICS).index(c[0]), list(LAWS).index(c[1]), c[2])
    ):
        shown = (
            f"{100 * cases[case][m]['coverage']:.1f}" if m in cases[case] else "" for m in METHODS
        )
        lines.append("| " + " | ".join([*map(str, case), *shown]) + " |")
    return "\n".join(lines)


def plot(rows, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        2, 3, figsize=(10, 7), sharex=True, sharey=True, layout="constrained"
    )
    shown = METHODS[:11]
    for ax, name in zip(axes.flat, STATISTICS, strict=True):
        for offset, n, colour in zip(
            (-0.27, 0, 0.27), SIZES, ("#c6dbef", "#6baed6", "#08519c"), strict=True
        ):
            mine = [
                r
                for r in rows
                if (r["statistic"], r["law"], r["n"]) == (name, "lognormal", n)
                and r["method"] in shown
            ]
            below, above = (
                np.array([100 * r[side] for r in mine]) for side in ("miss_low", "miss_high")
            )
            places = [shown.index(r["method"]) + offset for r in mine]
            ax.barh(places, below + above, 0.27, left=-below, color=colour, label=f"n = {n:,}")
        for edge, style in ((-2.5, "--"), (0, "-"), (2.5, "--")):
            ax.axvline(edge, color="#b2182b" if edge else "black", linestyle=style, linewidth=0.8)
        ax.set(
            title=name,
            yticks=range(len(shown)),
            yticklabels=shown,
            xlim=(-20, 40),
            ylim=(len(shown) - 0.5, -0.5),
        )
        ax.xaxis.set_major_formatter(lambda value, _: f"{abs(value):.0f}%")
    axes[0, 1].legend(frameon=False, loc="upper right")
    figure.supxlabel(
        "Misses on lognormal data: truth below the interval (left) and above it (right). "
        "Dashes mark 2.5%; bars are cut at the frame.",
        fontsize="medium",
    )
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--experiments", type=int, default=10_000)
    parser.add_argument("--out", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    from tqdm import tqdm

    rows = list(tqdm(cells(arguments.experiments), unit=" cells"))
    print(table(rows))
    if arguments.out:
        with open(arguments.out / "coverage.csv", "w", newline="") as file:
            writer = csv.DictWriter(file, rows[0], lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
        plot(rows, arguments.out / "coverage.png")


if __name__ == "__main__":
    main()

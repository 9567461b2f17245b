"""python -m bench.coverage [words …] [--out DIRECTORY]: each method's coverage, and its flags.

Prints a table of coverage, and holds the default and the flags to their goals. With --out, also
writes every cell's figures and a plot.
"""

import argparse
import csv
import dataclasses
import itertools
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats

import jaxci
from jaxci import metrics, stats

RESAMPLES = 999
EXPERIMENTS = {10: 5000, 20: 5000, 50: 5000, 200: 4000, 2000: 1000}  # for each n
BRIEF_EXPERIMENTS = {10: 4000, 20: 4000, 50: 2000, 200: 1000, 2000: 400}
SIZES = tuple(EXPERIMENTS)
LAWS = {
    "normal": scipy.stats.norm(4),
    "uniform": scipy.stats.uniform(1, 2),
    "t(5)": scipy.stats.t(5, 6),
    "exponential": scipy.stats.expon(),
    "gamma(½)": scipy.stats.gamma(0.5),
    "lognormal": scipy.stats.lognorm(1),
    "Laplace": scipy.stats.laplace(8),
    "Pareto(5)": scipy.stats.pareto(5),
}
LIGHT = "normal", "uniform"
SCORES = np.linspace(-6.5, 6.5, 2**14)  # at which each law's quantiles are tabulated
RESAMPLED = ("bca", "bc", "percentile", "basic", "normal", "studentized")
PLOTTED = "auto", *RESAMPLED, "abc", "delta", "jackknife", "sections", "sectioning"
SHOWN = (
    "auto",
    "bca",
    "percentile",
    "basic",
    "studentized",
    "abc",
    "delta",
    "jackknife",
    "sectioning",
)
# The goals: a cell that covers under WEAK is flagged in MOSTLY of its runs, and one of normal data
# from 200 rows that covers SOUND in under HARDLY.
WEAK, MOSTLY, SOUND, HARDLY = 0.88, 0.7, 0.94, 0.05


def at_score(law, z):
    return np.where(z < 0, law.ppf(scipy.stats.norm.cdf(z)), law.isf(scipy.stats.norm.sf(z)))


def correlation(law):
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    x, y = (at_score(law, z) for z in (nodes[:, None], nodes[:, None] / 2 + nodes * 0.75**0.5))
    return (weights @ ((x - law.mean()) * (y - law.mean())) @ weights) / (2 * np.pi) / law.var()


def mad(law):
    within = lambda reach: law.cdf(law.median() + reach) - law.cdf(law.median() - reach) - 0.5
    return scipy.optimize.brentq(within, 0, 10)


def gini(law):
    return law.expect(lambda x: x * (2 * law.cdf(x) - 1)) / law.mean()


@dataclasses.dataclass
class Studied:
    statistic: object
    truth: object  # of a law
    data: object = lambda x, y: (x,)
    transform: str = "log"
    sizes: tuple = SIZES
    laws: tuple = tuple(LAWS)
    brief: bool = False
    quantile: float | None = None


def both(x, y):
    return x, y


# Statistics that take long to compile and to run get the main methods, in smaller samples.
BRIEFLY = {"sizes": SIZES[:4], "laws": ("normal", "lognormal"), "brief": True}
ANY_LAW = BRIEFLY | {"laws": ("normal",)}  # ranks are the same under all
STATISTICS = {
    "mean": Studied(stats.mean, lambda law: law.mean()),
    "ratio": Studied(stats.ratio, lambda law: 1.0, both),
    "variance": Studied(stats.var, lambda law: law.var()),
    "correlation": Studied(stats.corr, correlation, both, "fisher"),
    "median": Studied(stats.median, lambda law: law.median(), quantile=0.5),
    # 50 rows say nothing of it.
    "0.99-quantile": Studied(
        stats.quantile(0.99), lambda law: law.ppf(0.99), sizes=SIZES[3:], quantile=0.99
    ),
    "MAD": Studied(stats.mad, mad, **BRIEFLY),
    "Gini": Studied(stats.gini, gini, **BRIEFLY),
    # As both have one law, the slope is their correlation.
    "slope": Studied(
        lambda design, y: stats.ols(design, y)[1],
        correlation,
        lambda x, y: (jnp.stack([jnp.ones_like(x), x], axis=1), y),
        laws=("normal", "t(5)", "lognormal", "Pareto(5)"),
        brief=True,
    ),
    "Spearman": Studied(
        stats.spearman, lambda law: 6 / np.pi * np.arcsin(0.25), both, "fisher", **ANY_LAW
    ),
    # Of x as a score for whether y is above its median.
    "AUC": Studied(
        metrics.roc_auc_score,
        lambda law: 0.5 + 2 / np.pi * np.arcsin(0.5**1.5),
        lambda x, y: (y > 4, x),
        **ANY_LAW,
    ),
}


def simulator(laws):
    """Pairs joined by a normal copula of correlation 1/2, with an entry for each of these laws."""
    table = np.array([at_score(LAWS[law], SCORES) for law in laws]).T

    def draw(key):
        a, b = jax.random.normal(key, (2,))
        z = jnp.clip(jnp.stack([a, a / 2 + b * 0.75**0.5]), SCORES[0], SCORES[-2])
        place, rest = jnp.divmod((z - SCORES[0]) / (SCORES[1] - SCORES[0]), 1)
        below, above = (jnp.asarray(table)[place.astype(int) + step] for step in (0, 1))
        return tuple(below + rest[:, None] * (above - below))

    return draw


def intervals(name, key, x, y):
    """Every method that makes sense for the statistic, on one data set, as one result."""
    own = STATISTICS[name]
    given = own.statistic, *own.data(x, y)
    run = jaxci.bootstrap(*given, n_resamples=RESAMPLES, method="studentized", rng=key)
    found = {method: run.interval(method) for method in ("auto", *RESAMPLED)}
    found["delta"] = jaxci.delta(*given)
    if not own.quantile and name != "MAD":
        found["jackknife"] = jaxci.jackknife(*given)
    if not own.brief:
        found |= further_intervals(name, given, run)
    fields = {f: {m: getattr(r, f) for m, r in found.items()} for f in ("low", "high", "status")}
    return dataclasses.replace(found["delta"], **fields)


def further_intervals(name, given, run):
    own, x = STATISTICS[name], given[1]
    n, found = len(x), {"bca+expand": run.interval("bca", expand=True)}
    found["studentized+transform"] = run.interval("studentized", transform=own.transform)
    found["delta+transform"] = jaxci.delta(*given, transform=own.transform)
    found["sections"] = jaxci.jackknife(*given, sections=10)
    if n > 10:
        found["sectioning"] = jaxci.sectioning(*given, sections=5 if n == 20 else 10)
    if own.quantile:
        found["order"] = jaxci.quantile_interval(x, own.quantile)
    else:
        found["abc"] = jaxci.abc(*given)
    if name == "mean":
        found |= {method: jaxci.mean_interval(x, method) for method in ("t", "chebyshev")}
    if name == "0.99-quantile" and n == 2000:
        found["maxima"] = jaxci.extreme_quantile(x, 0.99, block=50)
    return found


def under_each_law(name, truths, key, x, y):
    """The ends less the truth. All laws share one trace, which takes longer than most runs."""

    def errors(own):
        result = intervals(name, key, *own[1:])
        ends = {
            f: {m: end - own[0] for m, end in getattr(result, f).items()} for f in ("low", "high")
        }
        return dataclasses.replace(result, **ends)

    return jax.lax.map(errors, (truths, x.T, y.T))


def scipy_bca(name, truths, key, x, y):
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    found = scipy.stats.bootstrap((np.asarray(x),), np.mean, n_resamples=RESAMPLES, rng=rng)
    return [{"scipy": end - truths} for end in found.confidence_interval]


def studied(name, n, laws, procedure, count):
    truths = np.array([STATISTICS[name].truth(LAWS[law]) for law in laws])
    options = {"truth": 0, "n": n, "n_experiments": count, "rng": n}
    result = jaxci.coverage(partial(procedure, name, truths), simulator(laws), **options)
    for (place, law), method in itertools.product(enumerate(laws), result.estimate):
        figures = {
            "coverage": result.estimate[method],
            "flagged": result.n_flagged[method] / count,
            "miss_low": result.miss_low[method],
            "miss_high": result.miss_high[method],
            "mean_width": result.mean_width[method],
            "failed": result.n_failed[method] / count,
        }
        cell = {"statistic": name, "law": law, "n": n, "method": method}
        yield cell | {k: float(f"{v[place]:.4g}") for k, v in figures.items()}


def cells(names, share):
    for name in names:
        own = STATISTICS[name]
        for n in own.sizes:
            count = int(share * (EXPERIMENTS | (BRIEF_EXPERIMENTS if own.brief else {}))[n])
            yield from studied(name, n, own.laws, under_each_law, count)
            if n == 20 and name == "mean":
                yield from studied(name, n, ["normal", "lognormal"], scipy_bca, count)
        jax.clear_caches()


def remedy(row):
    """The method and the n that the cell's warning tells a user to turn to."""
    own, method, n = STATISTICS[row["statistic"]], row["method"], row["n"]
    if method == "auto" or (own.quantile == 0.99 and n == 200):
        return "auto", min(size for size in SIZES if size >= min(10 * n, SIZES[-1]))
    return "auto", n


def with_remedies(rows):
    covers = {(r["statistic"], r["law"], r["method"], r["n"]): r["coverage"] for r in rows}
    for row in rows:
        is_weak = row["coverage"] < WEAK and row["method"] != "scipy"
        method, n = remedy(row) if is_weak else ("", row["n"])
        better = covers.get((row["statistic"], row["law"], method, n), "")
        yield row | {
            "remedy": method if n == row["n"] else f"{method}, n = {n}",
            "remedied": better,
        }


def by_case(rows):
    cases = {}
    for row in rows:
        cases.setdefault((row["statistic"], row["law"], row["n"]), {})[row["method"]] = row
    return cases


def misses_of_default(rows):
    """The targets that it misses, in each case."""
    for (name, law, n), own in by_case(rows).items():
        covers, width = (
            own["auto"]["coverage"],
            own["auto"]["mean_width"] / own["bca"]["mean_width"],
        )
        best = max(own[method]["coverage"] for method in RESAMPLED)
        is_plain = name in ("mean", "ratio", "correlation", "slope") and n >= 20
        missed = {
            f"is over a point under {min(best, 0.95):.1%}": covers < min(best, 0.95) - 0.01,
            "is under 92%": is_plain and covers < 0.92,
            "is over 97.5%": law == "normal" and covers > 0.975,
            f"is {width:.3f} times as wide as BCa": (
                width > 1.2 if (name, law, n) == ("mean", "normal", 20)
                else law in LIGHT and n >= 2000 and width > 1.02
            ),
        }  # fmt: skip
        yield from (
            f"  {name}, {law}, {n}: {covers:.1%} {k}" for k, is_so in missed.items() if is_so
        )


def verdict(rows):
    yield f"Of {len(by_case(rows))} cases, the default misses a target in these:"
    yield from misses_of_default(rows)
    weak = [r for r in rows if r["remedy"]]
    normal = (r for r in rows if r["law"] == "normal" and r["n"] >= 200)
    sound = [r for r in normal if r["coverage"] >= SOUND]
    goals = {
        f"cells under {WEAK:.0%} are flagged in {MOSTLY:.0%} of runs": (
            weak, lambda r: r["flagged"] >= MOSTLY
        ),
        "of them have a better remedy": (weak, lambda r: (r["remedied"] or 0) > r["coverage"]),
        f"sound cells of normal data are flagged in under {HARDLY:.0%}": (
            sound, lambda r: r["flagged"] < HARDLY
        ),
    }  # fmt: skip
    shown = "statistic", "law", "n", "method", "coverage", "flagged", "remedy", "remedied"
    for goal, (among, holds) in goals.items():
        yield f"{sum(map(holds, among))} of {len(among)} {goal}."
        yield from ("  Not " + " ".join(str(r[k]) for k in shown) for r in among if not holds(r))


def table(rows):
    lines = [
        "| statistic | data | n | " + " | ".join(SHOWN) + " |",
        "|---|---|" + "--:|" * (1 + len(SHOWN)),
    ]
    cases = by_case(rows)
    for case in sorted(
        cases, key=lambda c: (list(STATISTICS).index(c[0]), list(LAWS).index(c[1]), c[2])
    ):
        shown = (
            f"{100 * row['coverage']:.1f} ({100 * row['flagged']:.0f})" if row else ""
            for row in map(cases[case].get, SHOWN)
        )
        lines.append("| " + " | ".join([*map(str, case), *shown]) + " |")
    return "\n".join(lines)


def plot(rows, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        2, 3, figsize=(10, 7), sharex=True, sharey=True, layout="constrained"
    )
    shown = PLOTTED
    for ax, name in zip(axes.flat, STATISTICS, strict=False):
        for offset, n, colour in zip(
            (-0.27, 0, 0.27), (20, 200, 2000), ("#c6dbef", "#6baed6", "#08519c"), strict=True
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


def report(found, folder):
    rows = list(with_remedies(found))
    print(table(rows), *verdict(rows), sep="\n")
    if folder:
        with open(folder / "coverage.csv", "w", newline="") as file:
            writer = csv.DictWriter(file, rows[0], lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
        plot(rows, folder / "coverage.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="the statistics to study; by default all")
    parser.add_argument("--share", type=float, default=1, help="of the experiments, to save time")
    parser.add_argument("--out", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    from tqdm import tqdm

    names = arguments.words or STATISTICS
    report(list(tqdm(cells(names, arguments.share), unit=" cells")), arguments.out)


if __name__ == "__main__":
    main()

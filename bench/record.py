"""The timings that the manual rests on: a row for each contender in each piece of work."""

import csv
from pathlib import Path

PATH = Path(__file__).parents[1] / "docs" / "benchmark.csv"
COLUMNS = ["suite", "work", "contender", "first_s", "warm_s", "ratio", "gap", "peak_mb", "machine"]


def read(path=PATH):
    if not path.exists():
        return []
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def write(suite, work, machine, found, path=PATH):
    """Put one piece of work in the file, in place of its last measurement."""
    figure = lambda value: "" if value is None else f"{value:.4g}"
    new = [
        {
            "suite": suite,
            "work": work,
            "contender": name,
            "first_s": figure(each["first"]),
            "warm_s": figure(each["warm"]),
            "ratio": figure(each["warm"] / found["jaxci"]["warm"]),
            "gap": figure(each.get("gap")),
            "peak_mb": figure(each.get("mb")),
            "machine": machine,
        }
        for name, each in found.items()
    ]
    works = {}
    for row in read(path):
        works.setdefault((row["suite"], row["work"]), []).append(row)
    works[suite, work] = new
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(row for rows in works.values() for row in rows)

"""The timings that the manual rests on: a row for each contender in each piece of work."""

import csv
from operator import itemgetter
from pathlib import Path

PATH = Path(__file__).parents[1] / "docs" / "benchmark.csv"
FIRST_CALLS = PATH.with_name("first_call.csv")


def figure(value):
    return "" if value is None else f"{value:.4g}"


def read(path=PATH):
    if not path.exists():
        return []
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def write(suite, work, machine, found, path=PATH):
    """Put one piece of work in the file, in place of its last measurement."""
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
    replace(new, ["suite", "work"], path)


def replace(new, key, path):
    """Put rows in a file, in place of those that agree with them in the `key` columns."""
    works, key_of = {}, itemgetter(*key)
    for row in read(path):
        works.setdefault(key_of(row), []).append(row)
    works[key_of(new[0])] = new
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(new[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(row for rows in works.values() for row in rows)

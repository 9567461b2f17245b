"""python -m bench [words …]: time the cases whose titles hold a word, each in a fresh process.

With --record, here and in the other timed suites, the figures also go to docs/benchmark.csv.
"""

import compileall
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from bench import machine, record
from jaxci._execution.disk import VARIABLE

WARM_SECONDS = 2  # for each contender; at least one call


def peak_mb():
    if sys.platform == "linux":  # ru_maxrss would include the parent's
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def timed(call):
    start = time.perf_counter()
    answer = call()
    return time.perf_counter() - start, np.array(answer, float)


def measure(case):
    """First and warm times. Warm calls take turns, so that all meet the same noise."""
    warnings.simplefilter("ignore")
    ours, set_ups = case.build()
    first, answer = timed(ours)
    found = {"jaxci": {"first": first, "mb": peak_mb()}}
    calls = {"jaxci": ours}
    for name, set_up in set_ups.items():
        calls[name] = set_up()
        first, theirs = timed(calls[name])
        gap = None
        if theirs.size:
            gap = float(np.median(np.abs(theirs - answer) / (answer[1] - answer[0])))
        found[name] = {"first": first, "gap": gap}
    times = {name: [] for name in calls}
    for turn in range(1, 6):
        for name, call in calls.items():
            time.sleep(0.2)  # until the threads of the one before have stopped spinning
            while sum(times[name]) < WARM_SECONDS * turn / 5:
                times[name].append(timed(call)[0])
                if len(times[name]) >= 40 * turn:
                    break
    return {name: {**found[name], "warm": float(np.median(times[name]))} for name in calls}


def in_a_fresh_process(module, *words, cache=None):
    """Unless it is given a folder of compiled kernels, it starts with an empty one."""
    command = [sys.executable, "-m", module, *map(str, words)]
    with tempfile.TemporaryDirectory() as empty:
        printed = subprocess.check_output(command, env={**os.environ, VARIABLE: cache or empty})
    return json.loads(printed.splitlines()[-1])


def measured(module, cases, words):
    """The number, the case and the figures of each case that the words pick."""
    wanted = [word.lower() for word in words if word != "--record"]
    for number, case in enumerate(cases):
        if not wanted or any(word in case.title.lower() for word in wanted):
            found = in_a_fresh_process(module, "--case", number)
            if "--record" in words:
                record.write(module, case.title, machine.described(), found)
            yield number, case, found


def asks_for(word, words):
    return word in words or not set(words) - {"--record"}


def seconds(value):
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


def print_against_one_peer(module, cases, words, gap_format):
    print(f"{machine.described()}.\n")
    print("| Work | First call | Warm | Peer | Its time | Ratio | Gap |")
    print("|---|--:|--:|---|--:|--:|--:|")
    for _, case, found in measured(module, cases, words):
        own, (name, peer) = found.pop("jaxci"), found.popitem()
        ratio = peer["warm"] / own["warm"]
        verdict = f"{ratio:.3g}×" + " **missed**" * (ratio < case.targets)
        gap = "" if peer["gap"] is None else format(peer["gap"], gap_format)
        times = seconds(own["first"]), seconds(own["warm"]), name, seconds(peer["warm"])
        print("|", " | ".join([case.title, *times, verdict, gap]), "|", flush=True)


def rows(case, found):
    ours = found.pop("jaxci")
    memory = f"{ours['mb']:.0f} MB" + (" **over**" if ours["mb"] > case.most_mb else "")
    first = seconds(ours["first"]) + " **over**" * (ours["first"] > case.most_first)
    lead = [case.title, first, seconds(ours["warm"]), memory]
    for name, peer in found.items():
        ratio, target = peer["warm"] / ours["warm"], case.targets.get(name)
        verdict = "" if target is None else f"{target:.2g}×" if target < 10 else f"{target}×"
        verdict += " **missed**" if target and ratio < target else ""
        gap = (
            ""
            if peer["gap"] is None
            else "no answer"
            if np.isnan(peer["gap"])
            else f"{peer['gap']:.1%}"
        )
        shown = f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×"
        yield [*lead, name, seconds(peer["warm"]), shown, verdict, gap]
        lead = [""] * len(lead)


def import_seconds():
    compileall.compile_dir(Path(find_spec("jaxci").origin).parent, quiet=1)  # as pip does
    code = "import time, jax; t = time.perf_counter(); import jaxci; print(time.perf_counter() - t)"
    return np.median(
        [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)]
    )


def main(words):
    from bench.cases import CASES

    if words[:1] == ["--case"]:
        print(json.dumps(measure(CASES[int(words[1])])))
        return
    packages = ", ".join(f"{p} {version(p)}" for p in ("numpy", "scipy", "foostrap", "arch"))
    print(f"{machine.described()}; {packages}.")
    print(f"`import jaxci` adds {seconds(import_seconds())} to `import jax`.\n")
    print("| Work | First call | Warm | Peak memory | Peer | Its time | Ratio | Target | Gap |")
    print("|---|--:|--:|--:|---|--:|--:|--:|--:|")
    for _, case, found in measured("bench", CASES, words):
        for row in rows(case, found):
            print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

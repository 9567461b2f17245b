"""python -m bench.gpu [words …]: check and time jaxci on the default device, within nine minutes.

With no accelerator, it rehearses the same code at tiny sizes, on a CPU device that plays one.
"""

import argparse
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from queue import SimpleQueue

from joblib.externals.loky import ProcessPoolExecutor

from bench import record
from bench.gpu import checks, timings, worker
from jaxci._execution.memory import cpu_count

ROOT = Path(__file__).parents[2]
# Seconds: by which the checks end, and all rows; and that one row may take.
CHECKS_END, END, LONGEST_ROW = 180, 525, 90
MOST_CHECKERS = 8  # processes that share the card, each with a twentieth of its memory
# With no kernels on disk, a first call is the first on this machine.
ENVIRONMENT = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAXCI_CACHE_DIR": "off"}
COLUMNS = {
    "work": "Work", "contender": "Contender", "first_s": "First call, s", "warm_s": "Warm, s",
    "ratio": "Times jaxci's", "gap": "Gap", "note": "Note", "verdict": "Verdict",
}  # fmt: skip


class Process:
    """A worker, which is replaced if a row kills it or runs out of time."""

    def __init__(self, **environment):
        self._environment = ENVIRONMENT | environment
        self._pool = None

    def call(self, function, seconds):
        if self._pool is None:
            self._pool = ProcessPoolExecutor(
                1, env={"JAX_NUM_CPU_DEVICES": "2"} | self._environment
            )
        try:
            return self._pool.submit(worker.run, function).result(seconds)
        except BaseException:
            self.close()
            raise

    def close(self):
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
        self._pool = None


class Table:
    """Prints each row and records it, as soon as it ends."""

    def __init__(self, machine, path):
        self._machine, self._path, self._lock = machine, path, threading.Lock()
        self.verdicts = []
        path.parent.mkdir(parents=True, exist_ok=True)
        print(f"{machine}. The rows also go to {path}.\n")
        print("|", " | ".join(COLUMNS.values()), "|\n|" + "---|" * len(COLUMNS), flush=True)

    def add(self, work, found):
        blank = dict.fromkeys(COLUMNS, "")
        rows = [blank | each | {"work": work, "machine": self._machine} for each in found]
        with self._lock:
            if rows[0]["verdict"] != "not run":  # which must not displace an earlier run's figures
                record.replace(rows, ["machine", "work"], self._path)
            for row in rows:
                print("|", " | ".join(str(row[name]) for name in COLUMNS), "|", flush=True)
                self.verdicts.append(row["verdict"])


def run_rows(rows, table, end, longest, processes):
    """Each row is a name, and a function that gives the cells of each of its contenders."""
    idle = SimpleQueue()
    for process in processes:
        idle.put(process)

    def run(name, function):
        process, left = idle.get(), min(end - time.monotonic(), longest)
        try:
            found = process.call(function, left) if left > 0 else [{"verdict": "not run"}]
        except TimeoutError:
            found = [{"verdict": "failed" if left == longest else "not run", "note": "out of time"}]
        except Exception as error:
            found = [worker.failure(error)]
        idle.put(process)
        table.add(name, found)

    try:
        with ThreadPoolExecutor(len(processes)) as threads:
            list(threads.map(run, rows.keys(), rows.values()))
    finally:
        for process in processes:
            process.close()


def main(arguments=None):
    start = time.monotonic()
    parser = argparse.ArgumentParser("python -m bench.gpu", description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the rows whose names hold one of these")
    parser.add_argument("--to", type=Path, help="the CSV file; docs/gpu.csv, unless it rehearses")
    given = parser.parse_args(arguments)
    with closing(Process()) as process:  # so that this process never opens the device
        machine, rehearses = process.call(worker.machine, LONGEST_ROW)

    def picked(rows):
        words = [word.lower() for word in given.words] or [""]
        return {name: row for name, row in rows.items() if any(w in name.lower() for w in words)}

    checked, timed = picked(checks.rows()), picked(timings.rows(rehearses))
    if not checked and not timed:
        parser.error(f"no row's name holds any of {given.words}")
    table = Table(
        machine, given.to or ROOT / ("build/rehearsal.csv" if rehearses else "docs/gpu.csv")
    )
    patience = 10 if rehearses else 1  # a rehearsal must reach every row, on any processor
    longest, many = patience * LONGEST_ROW, min(cpu_count(), MOST_CHECKERS)
    checkers = [Process(XLA_PYTHON_CLIENT_MEM_FRACTION="0.05") for _ in range(many)]
    run_rows(checked, table, start + patience * CHECKS_END, longest, checkers)
    is_checked = "not run" not in table.verdicts
    timers = [Process() for _ in range(many if rehearses else 1)]  # a timing has the card alone
    run_rows(timed, table, start + patience * END, longest, timers)
    counts = (f"{table.verdicts.count(each)} {each}" for each in sorted({*table.verdicts} - {""}))
    print(f"\n{', '.join(counts)}, in {time.monotonic() - start:.0f} s.")
    return int("failed" in table.verdicts or not is_checked)


if __name__ == "__main__":
    sys.exit(main())

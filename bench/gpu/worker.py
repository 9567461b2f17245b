"""What a process that runs rows knows of its device."""

import contextlib
import warnings
from dataclasses import replace
from importlib.metadata import version

import jax

import jaxci
from bench.gpu.rehearsal import rehearsal
from jaxci._execution.memory import cpu_count
from jaxci._mode import Mode, in_mode
from jaxci.selftest import in_one_cell


def rehearses():
    return jax.default_backend() == "cpu"


def card():
    """The default device or, in a rehearsal, a CPU device other than the host's."""
    return jax.devices()[-1 if rehearses() else 0]


def run(function):
    with (
        rehearsal(card()) if rehearses() else contextlib.nullcontext(),
        warnings.catch_warnings(action="ignore", category=jaxci.IntervalWarning),
    ):
        return function()


def insisting():
    """Sends work of any size to the device."""
    return in_mode(replace(Mode.decide(), insists=True))


def machine():
    """Its description, and whether this is a rehearsal."""
    name = "a rehearsal on the CPU" if rehearses() else card().device_kind
    return f"{name}, jax {version('jax')}, {cpu_count()} cores", rehearses()


def failure(error):
    return {"verdict": "failed", "note": in_one_cell(error)}


def contended(contender, measure):
    """The cells that `measure` gives. If it fails, or its library is missing, the rest go on."""
    try:
        return {"contender": contender} | measure()
    except ModuleNotFoundError as error:
        return {"contender": contender, "verdict": "skipped", "note": f"no {error.name}"}
    except Exception as error:
        return {"contender": contender} | failure(error)


def in_jax(array):
    with jax.enable_x64(True):
        return jax.device_put(array, card()).block_until_ready()


def in_torch(array):
    import torch

    return torch.tensor(array, device="cpu" if rehearses() else "cuda")


def in_cupy(array):
    import cupy

    return cupy.asarray(array)


@contextlib.contextmanager
def compilations():
    """Yields a list, which gets the name of each program that JAX compiles."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)

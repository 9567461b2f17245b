"""Each private name of JAX that the package leans on. A failure here means that JAX has changed."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback

from jaxci import _jax_internals as internals

TRANSFORMATIONS = [jax.jit, jax.vmap, jax.jacfwd, jax.jacrev, jax.make_jaxpr]


def seen_under(transformation, look):
    seen = []
    transformation(lambda x: (seen.append(look(x)), x)[1])(jnp.ones(2))
    return seen[0]


@pytest.mark.parametrize("transformation", TRANSFORMATIONS)
def test_a_trace_is_told_from_an_ordinary_call(transformation):
    assert not internals.is_tracing()
    assert seen_under(transformation, lambda x: internals.is_tracing())


@pytest.mark.parametrize("transformation", TRANSFORMATIONS)
def test_a_tracer_shows_in_its_text(transformation):
    text = seen_under(transformation, repr)
    assert any(part in text for part in internals.TEXT_OF_A_TRACER)


def test_a_backend_shows_once_it_has_started():
    script = (
        "import jax; from jaxci._jax_internals import has_started; "
        "before = has_started(); jax.devices(); print(before, has_started())"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=120)
    assert printed.split() == ["False", "True"]


def test_the_check_of_varying_axes_can_be_switched_off():
    def body(x):
        assert jax.typeof(x + 1).manual_axis_type.varying
        with internals.unchecked():
            assert not jax.typeof(x[None]).manual_axis_type.varying
        return x

    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], ["i"]), jax.P("i")
    jax.make_jaxpr(jax.shard_map(body, mesh=mesh, in_specs=spec, out_specs=spec))(np.ones(2))


def test_a_compilation_is_announced():
    events = []
    listener = lambda event, *_, **__: events.append(event)
    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        jax.jit(lambda x: x + 1)(1.0)
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert internals.BEFORE_COMPILING in events


@pytest.mark.parametrize(
    ("function", "is_visible"),
    [
        (lambda x: jax.debug.print("{}", x), True),
        (lambda x: jax.debug.callback(print, x, ordered=True), True),
        (lambda x: io_callback(print, None, x), True),
        (jnp.sin, False),
    ],
)
def test_effects_are_known_by_their_names(function, is_visible):
    assert internals.has_visible_effects(jax.make_jaxpr(function)(1.0)) == is_visible


def with_forward_rule(x):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (primals[0], tangents[0]))
    return function(x)


def with_reverse_rule(x):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
    return function(x)


@pytest.mark.parametrize(
    ("function", "is_fixed"),
    [(with_forward_rule, False), (with_reverse_rule, False), (jnp.i0, True)],
)
def test_a_derivative_rule_is_found_with_its_source(function, is_fixed):
    with jax.disable_jit():
        (equation,) = jax.make_jaxpr(function)(0.5).eqns
    closures = {name for name, value in equation.params.items() if hasattr(value, "call_wrapped")}
    assert closures and closures <= internals.RULES
    source = internals.source_of_rule(equation.params)
    assert bool(internals.FIXED_SOURCE.search(source)) == is_fixed
    assert is_fixed or __file__ in source

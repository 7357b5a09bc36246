import json
import pathlib
import shutil
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose, assert_array_equal

import jaxstrang as js
from tests import reference
from tests.helpers import sharding

pytestmark = pytest.mark.usefixtures("quick_compilation")

GRID = js.Grid((8, 6))
U0 = reference.rough(GRID.shape)
SMALL = {"a": np.linspace(0, 1, 5), "n": [1, 2, 3]}


def powers(a, n):
    return {"value": a ** n.astype(a.dtype), "pair": jnp.stack([n, -n])}


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def test_members_are_labelled_and_compiled_once(compilations):
    def run(eps, seed):
        def final(eps):
            u0 = U0 * jax.random.uniform(jax.random.key(seed))
            return js.solve(js.AllenCahn(eps=eps), GRID, u0, [0, 0.2], dt=0.1).final

        return {
            "u": final(eps),
            "slope": jax.grad(lambda e: final(e)[0, 0])(eps),
            "seed2": 2 * seed,
        }

    parameters = {"seed": [5, 7], "eps": [0.75, 0.85, -1, 0.8, 0.9]}
    for expected_compilations in (1, 0):
        compilations.clear()
        with pytest.warns(js.JaxstrangWarning, match="2 of 10 members") as caught:
            dataset = js.sweep(run, parameters, batch_size=4)
        assert (len(compilations), len(caught)) == (expected_compilations, 1)
    assert dataset["u"].dims == ("seed", "eps", "u_dim_0", "u_dim_1")
    assert dataset["seed2"].dtype == dataset["seed"].dtype == int
    assert_array_equal(dataset["ok"], [[True, True, False, True, True]] * 2)

    def expected(eps):
        return reference.strang(
            GRID, U0 * float(jax.random.uniform(jax.random.key(7))), eps, 0.1, 2
        )

    last = dataset.sel(seed=7, eps=0.9)
    assert_allclose(last["u"], expected(0.9), atol=1e-14)
    assert_allclose(last["slope"], (expected(0.9 + 1e-6) - expected(0.9 - 1e-6))[0, 0] / 2e-6, 1e-6)


def test_ten_thousand_members_and_a_returned_ok(capsys):
    with pytest.warns(js.JaxstrangWarning, match="100 of 10000"):
        dataset = js.sweep(
            lambda a, b: {"sum": 100 * a + b, "ok": a > 0},
            {"a": range(100), "b": range(100)},
            progress=True,
        )
    assert_array_equal(dataset["sum"].values.ravel(), np.arange(10_000))
    assert "10000/10000" in capsys.readouterr().err


def test_every_device_runs_members():
    seen = []

    def run(a):
        jax.debug.callback(lambda a: seen.append(float(a)), a)
        return {"a2": 2 * a}

    assert_array_equal(js.sweep(run, {"a": [1.0, 2.0]}, batch_size=1)["a2"], [2, 4])
    jax.effects_barrier()
    assert len(seen) == jax.device_count() == 4


def test_members_may_be_sharded_themselves():
    grid = js.Grid(GRID.shape, sharding=sharding((4,), P("a")))
    dataset = js.sweep(
        lambda eps: {"u": js.step(js.AllenCahn(eps=eps), grid, U0, 0.1)}, {"eps": [1, 2]}
    )
    assert_allclose(dataset["u"][1], reference.strang(GRID, U0, 2, 0.1, 1), atol=1e-14)


def test_a_variable_that_run_reads_is_never_stale():
    gain = [1.0]

    def run(a):
        return {"value": gain[0] * a}

    assert js.sweep(run, {"a": [2.0]})["value"] == 2
    gain[0] = 3.0
    assert js.sweep(run, {"a": [2.0]})["value"] == 6


def test_a_store_is_reused_at_any_batch_size_and_mended(tmp_path):
    whole = js.sweep(powers, SMALL, batch_size=4, store=tmp_path)
    first, second, *_ = sorted(tmp_path.glob("batch-*"))
    first.unlink()
    second.write_bytes(second.read_bytes()[:-40])

    def negated(a, n):
        return powers(a, n) | {"value": -powers(a, n)["value"]}

    with pytest.warns(js.JaxstrangWarning) as caught:
        resumed = js.sweep(negated, SMALL, batch_size=8, store=tmp_path)
    assert "damaged" in str(caught[0].message)
    assert str(caught[1].message).startswith("7 members")
    assert_array_equal(
        resumed["value"].values.ravel(), whole["value"].values.ravel() * np.repeat([-1, 1], [8, 7])
    )
    with pytest.warns(js.JaxstrangWarning, match="^8 members .* another program"):
        xarray.testing.assert_identical(js.sweep(powers, SMALL, store=tmp_path), resumed)


def test_a_store_notices_a_changed_array_that_run_reads(tmp_path):
    gains = np.ones(3)
    for _ in range(2):
        js.sweep(lambda a: {"value": a * gains}, {"a": [2.0]}, store=tmp_path)
    gains = np.arange(3.0)
    with pytest.warns(js.JaxstrangWarning, match="another program"):
        js.sweep(lambda a: {"value": a * gains}, {"a": [2.0]}, store=tmp_path)


STORED_SOLVE = """
import sys, jaxstrang as js

def run(theta):
    grid, method = js.Grid(4, boundary="neumann"), js.Strang(reaction=js.PRRK(tabulate=False))
    equation = js.AllenCahn(eps=2, potential=js.Logarithmic(theta=theta), source=lambda t, x: t)
    return {"u": js.solve(equation, grid, [0, 0.5, 0, 0], [0, 1], dt=0.1, method=method).final}

js.sweep(run, {"theta": [0.5]}, store=sys.argv[1])
"""


@pytest.mark.validation
def test_another_process_knows_the_same_program(tmp_path):
    command = [sys.executable, "-c", STORED_SOLVE, str(tmp_path)]
    for _ in range(2):
        assert b"another program" not in subprocess.check_output(command, stderr=subprocess.STDOUT)


def test_a_store_of_format_1_still_opens(tmp_path):
    shutil.copytree(pathlib.Path(__file__).parent / "data/sweep-format-1", tmp_path / "store")
    dataset = js.sweep(lambda a, n: powers(0 * a, 0 * n), SMALL, store=tmp_path / "store")
    assert_allclose(dataset["value"], SMALL["a"][:, None] ** SMALL["n"])
    assert_array_equal(dataset["pair"][0], [[1, -1], [2, -2], [3, -3]])


@pytest.mark.parametrize(
    ("message", "run", "parameters", "manifest"),
    [
        ("other parameters", powers, SMALL | {"n": [1, 2, 4]}, {}),
        ("other parameters", powers, dict(reversed(SMALL.items())), {}),
        ("other outputs", lambda a, n: {"value": a}, SMALL, {}),
        ("format 2.*Upgrade", powers, SMALL, {"version": 2}),
        ("not a sweep's manifest", powers, SMALL, {"format": "other"}),
        ("holds other files", powers, SMALL, None),
    ],
)
def test_another_sweeps_store_is_refused_untouched(message, run, parameters, manifest, tmp_path):
    js.sweep(powers, SMALL, store=tmp_path)
    path = tmp_path / "sweep.json"
    if manifest is None:
        path.unlink()
    else:
        path.write_text(json.dumps(json.loads(path.read_text()) | manifest))
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        js.sweep(run, parameters, store=tmp_path)
    assert contents(tmp_path) == before


SLOW_SWEEP = """
import resource, signal, sys, time, jax, jaxstrang as js
jax.config.update("jax_enable_x64", True)
signal.signal(signal.SIGINT, signal.default_int_handler)
calls = []

def pause():
    calls.append(time.sleep(0.05))
    if sys.argv[2] == "full" and len(calls) == 4:
        resource.setrlimit(resource.RLIMIT_FSIZE, (300, 300))

def run(a):
    jax.debug.callback(pause)
    return {"root": a**0.5 * jax.numpy.ones(100)}

js.sweep(run, {"a": [float(a) for a in range(2000)]}, batch_size=4, store=sys.argv[1])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
@pytest.mark.parametrize("end", ["SIGKILL", "SIGINT", "full"])
@pytest.mark.slow
def test_an_interrupted_sweep_goes_on_to_the_same_dataset(end, tmp_path):
    command = [sys.executable, "-c", SLOW_SWEEP, str(tmp_path), end]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        while len(list(tmp_path.glob("batch-*"))) < 3 and process.poll() is None:
            time.sleep(0.02)
        if end != "full":
            process.send_signal(getattr(signal, end))
        complaint = process.communicate()[1]
    assert process.returncode != 0
    assert end != "full" or b"File too large" in complaint
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("batch-*")}
    assert 3 <= len(kept) < 500

    def run(a):
        return {"root": a**0.5 * jnp.ones(100)}

    parameters = {"a": np.arange(2000.0)}
    with pytest.warns(js.JaxstrangWarning, match="another program"):  # This one does not pause.
        resumed = js.sweep(run, parameters, store=tmp_path)
    xarray.testing.assert_identical(resumed, js.sweep(run, parameters))
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(
    ("message", "run", "parameters"),
    [
        ("nothing to sweep", powers, {}),
        ("1-D list", powers, {"a": 0.1}),
        ("1-D list", powers, {"a": []}),
        (r"parameters\['a'\].*str", powers, {"a": ["x"]}),
        ("shape cannot be traced", lambda n: js.Grid((n, n)), {"n": [8, 16]}),
        ("dict of arrays", lambda a: a, {"a": [1]}),
        ("array for 'x'", lambda a: {"x": {"y": a}}, {"a": [1]}),
        ("one boolean", lambda a: {"ok": a}, {"a": [1]}),
        (r"\['a'\] would name two", lambda a: {"a": a}, {"a": [1]}),
        ("GiB", lambda a: {"x": jnp.full((2**20, 2**20), a)}, {"a": range(100)}),
    ],
)
def test_bad_input_is_refused_by_name(message, run, parameters):
    with pytest.raises(ValueError, match=message):
        js.sweep(run, parameters)


def test_a_seed_that_32_bits_would_change_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="does not fit int32"):
        js.sweep(lambda seed: {"x": seed}, {"seed": [2**40]})

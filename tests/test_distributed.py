"""Two real processes with two devices each, joined over loopback. They run this file."""

import os
import pathlib
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec as P
from numpy.testing import assert_allclose

import jaxstrang as js
from tests import reference

pytestmark = [pytest.mark.validation, pytest.mark.usefixtures("quick_compilation")]


def work(address, rank, store):
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    grid = js.Grid((16, 6), sharding=NamedSharding(jax.make_mesh((4,), ("x",)), P("x")))
    u0, method = reference.rough(grid.shape), js.Strang(diffusion="stencil")

    def expected(eps):
        return reference.strang(grid, u0, eps, 0.1, 2)

    def solve(eps, u0, grid=grid):
        return js.solve(js.AllenCahn(eps=eps), grid, u0, [0, 0.2], dt=0.1, method=method)

    for eps in (0.7, 3.0):
        solution = solve(eps, u0).check()
        assert len(solution.final.addressable_shards) == 2
        for shard in solution.final.addressable_shards:
            assert_allclose(shard.data, expected(eps)[shard.index], atol=1e-14)

    slope = jax.jit(jax.grad(lambda eps, u0: (solve(eps, u0).final ** 2).sum()))(
        0.7, solution.us[0]
    )
    assert_allclose(
        slope, np.sum(expected(0.7 + 1e-6) ** 2 - expected(0.7 - 1e-6) ** 2) / 2e-6, 1e-6
    )

    ran_here, local = [], jnp.asarray(u0)

    def member(eps):
        jax.debug.callback(lambda eps: ran_here.append(float(eps)), eps)
        return {"u": solve(eps, local, js.Grid(grid.shape)).final}

    values = np.linspace(0.7, 1.4, 8)
    for share in (4, 0):
        ran_here.clear()
        dataset = js.sweep(member, {"eps": values}, batch_size=4, store=store)
        jax.effects_barrier()
        assert len(ran_here) == share
        assert_allclose(dataset["u"], [expected(eps) for eps in values], atol=1e-14)
    jax.distributed.shutdown()


def test_a_field_and_a_sweep_across_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    direct = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    root = pathlib.Path(__file__).parent.parent
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", __name__, address, rank, tmp_path], cwd=root, env=direct
        )
        for rank in "01"
    ]
    try:
        assert [process.wait(timeout=200) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    assert len(list(tmp_path.glob("batch-*"))) == 2


if __name__ == "__main__":
    work(sys.argv[1], int(sys.argv[2]), sys.argv[3])

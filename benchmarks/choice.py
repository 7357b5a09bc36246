"""Whether diffusion="auto" picks the faster way, and what the stencil gains on wide kernels."""

import functools
import itertools
import math

import jax
import numpy as np

import jaxstrang as js
from benchmarks.matrix import DT, eps_for, field
from benchmarks.timing import heading, race, row

GRIDS = [
    *map(js.Grid, [512, (32, 32), (128, 128), (127, 127), (512, 512), (1024, 1024)]),
    *map(js.Grid, [(32, 32, 32), (128, 128, 128)]),
    js.Grid((256, 256), boundary="neumann"),
]
# One r = ε² dt/h² for each width of the stencil.
RATIOS = {"float64": [0.0066, 0.1, 0.66, 3.3], "float32": [0.0066, 0.66, 3.3, 13]}


@jax.jit(static_argnums=(0, 1, 2))
def run(choice, grid, steps, u0, eps):
    method = js.Strang(diffusion=choice)
    return js.solve(js.AllenCahn(eps=eps), grid, u0, [0, steps * DT], dt=DT, method=method).final


def times(grid, dtype, ratio):
    steps = int(np.clip(2**23 // math.prod(grid.shape), 12, 2048))
    arguments = grid, steps, field(grid.shape, dtype), eps_for(ratio, grid)
    return race([functools.partial(run, way, *arguments) for way in ("auto", "stencil", "fft")], 9)


if __name__ == "__main__":
    heading(
        "Double-well steps, for each width of the stencil from the narrowest",
        *("Grid", "walls", "type", "FFT over stencil", "auto over the faster"),
    )
    for grid, dtype in itertools.product(GRIDS, RATIOS):
        auto, stencil, fft = np.transpose([times(grid, dtype, ratio) for ratio in RATIOS[dtype]])
        columns = fft / stencil, auto / np.minimum(stencil, fft)
        lists = [", ".join(f"{ratio:.2f}" for ratio in column) for column in columns]
        row(grid.shape, grid.boundary[0], dtype, *lists)

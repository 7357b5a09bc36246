"""How time and memory grow with ten times the cells, and with ten times the steps."""

import functools
import math

import jax
import numpy as np

from benchmarks.matrix import field, final, passes
from benchmarks.timing import heading, race, row

SHAPES, STEPS = [(320, 320), (1024, 1000), (3200, 3200)], 48


def program(shape, steps, ratio, reverse):
    """A compiled run, and the bytes that it holds."""

    def loss(u0, parameters):
        return (final(u0, *parameters, steps=steps) ** 2).mean()

    eps = 10 * ratio**0.5 * 2 * math.pi / shape[0]
    arguments = field(shape, "float64"), (eps, 0.25)
    compiled = jax.jit(jax.grad(loss, 1) if reverse else loss).lower(*arguments).compile()
    return functools.partial(compiled, *arguments), compiled.memory_analysis().temp_size_in_bytes


def growth(values):
    return f"{values[1] / values[0]:.1f}, {values[2] / values[1]:.1f}"


if __name__ == "__main__":
    heading(
        f"Factors of growth: {STEPS} logarithmic steps on 10⁵, 10⁶ and 10⁷ cells; "
        "then ten and a hundred times those steps on 10⁵",
        *("Run", "time, by cells", "memory, by cells", "time, by steps", "memory, by steps"),
    )
    bare = [functools.partial(passes, field(shape, "float64"), 8 * STEPS, 0.5) for shape in SHAPES]
    row("passes that only read and write", growth(race(bare)), "", "", "")
    sizes = [(shape, STEPS) for shape in SHAPES] + [(SHAPES[0], k * STEPS) for k in (10, 100)]
    for name, *kind in [
        ("forward, stencil", 0.0066, False),
        ("forward, FFT", 20, False),
        ("reverse, stencil", 0.0066, True),
    ]:
        calls, held = zip(*(program(*size, *kind) for size in sizes), strict=True)
        series = np.array([race(calls, rounds=3), held])
        row(name, *map(growth, series[:, :3]), *map(growth, series[:, [0, 3, 4]]))

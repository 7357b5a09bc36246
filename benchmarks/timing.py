"""A clock and a table printer."""

import functools
import statistics
import time

import jax


def seconds(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(calls, rounds=7):
    """The median time of each call. They take turns, so a busy spell slows all alike.

    One run of each comes first and is not counted, which leaves compilation out.
    """
    times = [[seconds(call) for call in calls] for _ in range(rounds + 1)]
    return [statistics.median(column) for column in zip(*times[1:], strict=True)]


def at_its_best(function, *arguments):
    """A call of a compiled function. As an eager `solve` does, it uses one core if that pays."""
    lowered, one_core = jax.jit(function).lower(*arguments), "cpu-parallel-task-assigner"
    is_small = all(x.nbytes <= 2**18 for x in arguments)
    options = {"xla_disable_hlo_passes": one_core} if is_small else None
    return functools.partial(lowered.compile(options), *arguments)


def time_and_error(contenders, exact):
    """Print the time and the root-mean-square error of each named call. Brief ones take turns."""
    times, errors = [], []
    for call in contenders.values():
        found = []
        times.append(seconds(lambda call=call, found=found: found.append(call()) or found))
        errors.append(float(((found[0] - exact) ** 2).mean() ** 0.5))
    brief = {name: call for (name, call), x in zip(contenders.items(), times, strict=True) if x < 9}
    medians = dict(zip(brief, race(list(brief.values()), 3) if brief else (), strict=True))
    for name, first, error in zip(contenders, times, errors, strict=True):
        row(name, medians.get(name, first), error)


def heading(title, *columns, file=None):
    print(f"\n{title}\n", file=file)
    row(*columns, file=file)
    row(*["---"] * len(columns), file=file)


def row(*cells, file=None):
    shown = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(shown), "|", file=file, flush=True)

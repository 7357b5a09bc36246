"""A clock and a table printer."""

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


def heading(title, *columns, file=None):
    print(f"\n{title}\n", file=file)
    row(*columns, file=file)
    row(*["---"] * len(columns), file=file)


def row(*cells, file=None):
    shown = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(shown), "|", file=file, flush=True)

"""Run each benchmark in a process of its own, after the versions and the hardware."""

import importlib.metadata
import os
import pathlib
import platform
import re
import subprocess
import sys

BENCHMARKS = [
    *["fast_path", "matrix", "choice", "scaling", "gradients", "sweeps", "large"],
    *["work_precision", "adaptive", "cahn_hilliard", "systems", "voxels", "defaults"],
    *["samples", "blend", "crystals", "equilibria"],
    *["keywords", "explorer", "coverage", "blurred", "network"],
]
PEERS = "exponax", "diffrax", "py-pde", "pystencils", "evoxels"
PACKAGES = {"jaxstrang", "jax", "jaxlib", "numpy", *PEERS}


def processor():
    info = pathlib.Path("/proc/cpuinfo")
    name = info.exists() and re.search(r"model name\s*: (.*)", info.read_text())
    return name[1] if name else platform.processor()


if __name__ == "__main__":
    installed = {d.name: d.version for d in importlib.metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in sorted(PACKAGES & set(installed)))
    print(f"Python {platform.python_version()}, {versions}")
    print(f"{processor()}, {os.cpu_count()} cores", flush=True)
    # That of the GPU runs alone, and takes arguments.
    alone = sys.argv[1:2] == ["gpu"]
    for name, *arguments in [sys.argv[1:]] if alone else zip(sys.argv[1:] or BENCHMARKS):
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *arguments], check=True)

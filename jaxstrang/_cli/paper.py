"""`jaxstrang paper`."""

import argparse
import pathlib
from typing import Any

import jaxstrang as js

_EXPERIMENTS = ("double-well", "logarithmic", "seven-circles")
_EXAMPLES = """\
examples:
  jaxstrang paper seven-circles
  jaxstrang paper double-well --size 128 --out quick-look
"""


def add_command(commands: Any) -> None:
    """Add the command and its flags."""
    summary = "reproduce the tables and figures of Li, Quan and Xu"
    parser = commands.add_parser("paper", help=summary, description=summary, epilog=_EXAMPLES)
    add = parser.add_argument
    add("experiment", nargs="?", default="all", choices=[*_EXPERIMENTS, "all"], help="default: all")
    add("--size", type=int, default=512, metavar="N", help="N x N nodes (512)")
    add("--out", type=pathlib.Path, default="figures", metavar="DIR", help="for figures (figures)")
    parser.set_defaults(command=_run)


def _run(options: argparse.Namespace) -> None:
    if options.size < 4:
        raise ValueError(f"--size must be 4 or more, got {options.size}.")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in _EXPERIMENTS if options.experiment == "all" else [options.experiment]:
        report = getattr(js.paper, name.replace("-", "_"))(options.size, progress=True)
        print(report, end="\n\n")
        for path in report.save_figures(options.out):
            print(f"wrote {path}")
        print(flush=True)

"""The `jaxstrang` command."""

import argparse
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import jax
import platformdirs

import jaxstrang as js
from jaxstrang._cli import paper, run

_EXPECTED = ValueError, OSError, MemoryError, ImportError, js.SolveError, jax.errors.JaxRuntimeError


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=formatter, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxstrang: error: {message} (see {self.prog} --help)\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    parser = _Parser(prog="jaxstrang", description="A differentiable phase-field solver.")
    parser.add_argument("--version", action="version", version=f"jaxstrang {js.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    paper.add_command(commands)
    run.add_command(commands)
    # argparse takes -1e-3 for a flag, unless a space comes first.
    words = sys.argv[1:] if arguments is None else arguments
    options = parser.parse_args([re.sub(r"^(?=-[\d.]+[eE][-+]?\d+$)", " ", word) for word in words])
    if arguments is None:  # A program that calls this keeps its own settings.
        _keep_compiled_programs()
    said = set()

    def show_once(message: Warning | str, *_: object, **__: object) -> None:
        # A failed run is about to be reported as an error.
        if str(message) not in said and not str(message).startswith("The run failed"):
            said.add(str(message))
            _say("warning", message)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_once
            options.command(options)
    except OverflowError as error:
        _say("error", f"A number among the flags is too large to compute with ({error}).")
        return 1
    except _EXPECTED as error:
        _say("error", error)
        return 1
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    return 0


def _keep_compiled_programs() -> None:
    """Turn on JAX's persistent cache, unless the user has set it up."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", platformdirs.user_cache_dir("jaxstrang"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _say(kind: str, message: object) -> None:
    print(f"jaxstrang: {kind}:", *str(message).split(), file=sys.stderr)

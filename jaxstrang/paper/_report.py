"""What an experiment returns."""

import dataclasses
import os
import pathlib
from collections.abc import Callable, Mapping

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import jaxstrang as js


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class ErrorTable:
    """L² errors against a converged solution, as the step is halved.

    Attributes:
        title: The problem and the method.
        dts: The step lengths.
        errors: The errors computed here.
        published: The paper's errors, which are for 512²; None if it has none.
    """

    title: str
    dts: tuple[float, ...]
    errors: tuple[float, ...]
    published: tuple[float, ...] | None

    @property
    def orders(self) -> tuple[float, ...]:
        """The observed order between each step length and the next."""
        return tuple((np.diff(np.log(self.errors)) / np.diff(np.log(self.dts))).tolist())

    def __repr__(self) -> str:
        beside = f"{'paper, 512^2':>14}{'difference':>12}" if self.published else ""
        lines = [self.title, f"{'dt':>8}{'error':>12}{'order':>8}{beside}"]
        for row, (dt, error) in enumerate(zip(self.dts, self.errors, strict=True)):
            order = f"{self.orders[row - 1]:.3f}" if row else ""
            if self.published:
                beside = f"{self.published[row]:14.3e}{error / self.published[row] - 1:+12.3%}"
            lines.append(f"{f'1/{1 / dt:g}':>8}{error:12.3e}{order:>8}{beside}")
        return "\n".join(lines)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Report:
    """The outcome of one experiment. Printing it gives its tables.

    Attributes:
        name: The experiment, as the command line spells it.
        tables: Its error tables.
        solution: Its run at dt = 0.01, with `"energy"`, `"modified_energy"` and `"max_abs"`
            observed.
    """

    name: str
    tables: tuple[ErrorTable, ...]
    solution: js.Solution
    _drawings: Mapping[str, Callable[[], object]]

    def figures(self) -> dict[str, Figure]:
        """Draw the experiment's figures, by name."""
        with jax.enable_x64(True):
            return {name: np.array(draw()).item(0).figure for name, draw in self._drawings.items()}

    def save_figures(self, directory: str | os.PathLike[str]) -> list[pathlib.Path]:
        """Write each figure as `<name>-<figure>.png`, and return the paths."""
        pathlib.Path(directory).mkdir(parents=True, exist_ok=True)
        paths = []
        for label, figure in self.figures().items():
            paths.append(pathlib.Path(directory, f"{self.name}-{label}.png"))
            figure.savefig(paths[-1], dpi=130)
            plt.close(figure)
        return paths

    def __repr__(self) -> str:
        energies, ts = np.asarray(self.solution.observed["energy"]), np.asarray(self.solution.ts)
        size = self.solution.grid.shape[0]
        summary = (
            f"{self.name} at {size}^2: the energy goes from {energies[0]:.4f} to "
            f"{energies[-1]:.4f} by t = {ts[-1]:g}"
        )
        return "\n\n".join([summary, *map(repr, self.tables)])

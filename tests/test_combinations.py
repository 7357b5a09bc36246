"""The manual's table of the keywords and methods that combine is true."""

import pathlib
import re

import jax
import numpy as np
import pytest

import jaxstrang as js

pytestmark = pytest.mark.slow

PAGE = (pathlib.Path(__file__).parent.parent / "docs/choosing.md").read_text("utf-8")
SECTION = PAGE.split("## What combines")[1].split("\n## ")[0]
HEADER, _, *ROWS = (re.split(r" ?\| ?", x)[1:-1] for x in SECTION.splitlines() if x[:1] == "|")
SHAPE = 6, 4


def grid(**options):
    return js.Grid(SHAPE, **{"bounds": (0, 3), "boundary": "neumann"} | options)


def one_field(on=None, kind=js.AllenCahn, **options):
    return kind(eps=1.0, **options), on or grid(), np.zeros(SHAPE)


def system(rates=None, **options):
    field = js.Field(**{"count": 2, "kappa": 1.0} | options)
    equation = js.System(fields={"c": field}, density=lambda u: (u["c"] ** 2).sum(0), rates=rates)
    return equation, grid(), {"c": np.full((2, *SHAPE), 0.3)}


PROBLEMS = {
    "`AllenCahn`, with any potential": one_field(potential=js.Logarithmic(theta=0.8)),
    "`conserve`": one_field(conserve="interface"),
    "`CahnHilliard`": one_field(kind=js.CahnHilliard),
    "`CahnHilliard` with a mobility function": one_field(
        kind=js.CahnHilliard, mobility=lambda u: 1 - u**2
    ),
    "`Dirichlet` walls": one_field(grid(boundary=js.Dirichlet(0.5, None))),
    "`domain`": one_field(grid(domain=np.full(SHAPE, 0.5))),
    "`symmetry`": one_field(grid(symmetry="cylindrical")),
    "`contact_angle`": one_field(contact_angle=1.0),
    "`operator`": one_field(operator=js.Symbol(lambda k2: k2**2)),
    "`anisotropy`": one_field(anisotropy=lambda nx, ny: 1 + nx**2 / 10),
    "`source`": one_field(source=lambda t, x, y: x),
    "`noise`, which needs `dt`": one_field(noise=0.1),
    "A `System`, with numbers or vectors as coefficients": system(kappa=[1.0, 2.0]),
    "A conserved `Field`": system(conserved=True),
    "A matrix as a coefficient": system(kappa=[[2.0, 1.0], [1.0, 2.0]]),
    "A `Field` with a mobility function": system(mobility=lambda u: u["c"][0]),
    "`entropy`": system(entropy=1.0),
    "`rates`": system(rates=lambda t, u: u),
}


def outcome(column, problem):
    def call():
        if column == "equilibrium":
            return js.equilibrium(*problem).u
        options = {"dt": 0.001, "method": getattr(js, column)(), "key": jax.random.key(0)}
        return js.solve(*problem, [0, 0.001], **options).final

    try:
        jax.eval_shape(call)
    except ValueError:
        return "No"
    return "Yes"


def test_the_table_has_every_problem():
    assert [row[0] for row in ROWS] == list(PROBLEMS)


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore:Extrapolated is unlikely to reach")
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_a_row_says_what_is_taken_and_what_is_refused(row):
    assert [outcome(name.strip("`"), PROBLEMS[row[0]]) for name in HEADER[1:]] == row[1:]

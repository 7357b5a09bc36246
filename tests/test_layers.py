"""What the source may import."""

import ast
import graphlib
import pathlib
import re

import pytest

import jaxstrang
from jaxstrang._equations.protocol import Equation

ROOT = pathlib.Path(jaxstrang.__file__).parent
SOURCES = sorted(ROOT.rglob("*.py"))
LAYERS = [
    {"_base"},
    {"_tracing"},
    {"_numerics"},
    {"_host"},
    {"_space", "_potentials"},
    {"_model"},
    {"_equations"},
    {"_methods"},
    {"_solver", "_equilibria"},
    {"_studies", "calculus", "elastic", "initial", "measure"},
    {"_files", "plot"},
    {"paper", "_cli"},
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}
PARTS = sorted(
    {path.stem for path in ROOT.glob("*.py")} | {p.parent.name for p in ROOT.glob("*/*.py")}
)


def imports_in(path):
    """Every dotted name that a file imports, anywhere in it."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
    return names


def imports_of(part):
    paths = [*ROOT.glob(f"{part}.py"), *ROOT.glob(f"{part}/**/*.py")]
    return set().union(*map(imports_in, paths))


def parts_used_by(part):
    """The empty name stands for the public interface, which holds every layer."""
    dotted = (f"{name}.".split(".") for name in imports_of(part))
    return {names[1] for names in dotted if names[0] == "jaxstrang"} - {part}


def test_every_part_has_a_layer():
    assert set(PARTS) - {"__init__", "__main__"} == set(DEPTH)


@pytest.mark.parametrize("part", sorted(set(DEPTH) - LAYERS[-1]))
def test_a_layer_imports_only_those_above_it(part):
    assert parts_used_by(part) <= {other for other in DEPTH if DEPTH[other] < DEPTH[part]}


@pytest.mark.parametrize("part", sorted(LAYERS[-1]))
def test_the_last_layer_uses_the_solver_as_a_user_would(part):
    assert parts_used_by(part) <= {"", "_base", "_host"}


def test_no_files_import_each_other_in_a_cycle():
    def name_of(path):
        parts = path.relative_to(ROOT.parent).with_suffix("").parts
        return ".".join(parts).removesuffix(".__init__")

    modules = {name_of(path): path for path in SOURCES}
    graph = {
        module: {x if x in modules else x.rpartition(".")[0] for x in imports_in(path)} & {*modules}
        for module, path in modules.items()
    }
    assert "jaxstrang._model.kinetics" in graph["jaxstrang._model.model"]
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(modules)


def test_no_method_asks_what_kind_of_equation_it_runs():
    parts = re.compile(r"jaxstrang\._model\.(component|density|gradient|kinetics)|.*\.Pointwise")
    assert any(map(parts.match, imports_of("_equations")))
    assert not any(map(parts.match, imports_of("_methods") | imports_of("_solver")))
    used = {name for path in ROOT.glob("_methods/*.py") for name in names_in(path)}
    assert not used & {"bulk", "components", "kinetics", "rates", "source", "conserves"}


def test_only_axes_compare_the_names_of_boundaries():
    def compares(path):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        within = (x for node in nodes if isinstance(node, ast.Compare) for x in ast.walk(node))
        return any(getattr(x, "value", None) in ("periodic", "neumann") for x in within)

    assert {path.name for path in SOURCES if compares(path)} <= {"axis.py"}


def test_the_solver_names_no_method():
    used = {
        name for name in imports_of("_solver") if re.match(r"jaxstrang._methods.(?!prot)", name)
    }
    assert {name.split(".")[-1] for name in used} == {"method_for", "Noisy"}


def names_in(path):
    """Every name in the code of a file, but not in its texts."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        yield from (getattr(node, kind) for kind in ("id", "attr", "name") if hasattr(node, kind))


def test_only_its_layer_the_paper_and_the_flags_name_an_equation():
    classes = {n: x for n in jaxstrang.__all__ if isinstance(x := getattr(jaxstrang, n), type)}
    equations = {name for name, cls in classes.items() if issubclass(cls, Equation)}
    naming = {str(p.relative_to(ROOT)) for p in SOURCES if equations & set(names_in(p))}
    elsewhere = {path for path in naming if not path.startswith(("_equations", "paper"))}
    assert elsewhere == {"__init__.py", "_cli/run_flags.py"}


def test_methods_and_equations_meet_no_quirk_of_jax():
    assert "quirks" not in " ".join(
        set().union(*map(imports_of, ["_model", "_equations", "_methods"]))
    )
    dated = [p.name for p in SOURCES if re.search(r"(?i)jax(lib)? 0\.\d", p.read_text("utf-8"))]
    assert dated == ["quirks.py"]


def foreign_private_names(path):
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    defined |= {node.id for node in nodes if isinstance(node, ast.Name)}
    used = {
        node.attr
        for node in nodes
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "self"
    }
    imported = {node.name for node in nodes if isinstance(node, ast.alias)}
    return {name for name in (used - defined) | imported if re.match("_[a-z]", name)}


def test_an_underscore_is_private_to_the_module_that_defines_it():
    # These are a public method of named tuples, and a module.
    assert set().union(*map(foreign_private_names, SOURCES)) == {"_replace", "_functions"}


def test_no_private_part_of_a_library_is_used():
    source = "\n".join(path.read_text("utf-8") for path in SOURCES)
    dotted = re.findall(r"\b(?:jax|jnp|lax|np|optax|xarray)(?:\.\w+)+", source)
    imported = (name for part in DEPTH for name in imports_of(part))
    foreign = {name for name in [*dotted, *imported] if not name.startswith("jaxstrang")}
    internal = re.compile(r"\._[a-z]|^jax\.(core|lib|interpreters)\b")
    # JAX documents this one, and has no other way to tell a traced value.
    assert set(filter(internal.search, foreign)) == {"jax.core.Tracer"}

"""Write api.md from the docstrings. Run `make api` after changing one."""

import dataclasses
import enum
import inspect
import pathlib
import re
import textwrap

import jaxstrang as js

PAGE = pathlib.Path(__file__).with_name("api.md")
TOPICS = {
    "The problem": "Grid Dirichlet AllenCahn CahnHilliard DoubleWell Logarithmic CustomPotential "
    "Symbol Kernel System Field",
    "Methods": "Strang PRRK ExactFlow Extrapolated ETDRK4 Implicit",
    "Solving": "solve step Solution energy chemical_potential modified_energy Status SolveError "
    "JaxstrangWarning",
    "Studies": "fit Fit sweep",
    "Files": "to_xarray save load read_field",
}
MODULES = {
    "Calculus": "calculus",
    "Starting fields": "initial",
    "Measures": "measure",
    "Figures": "plot",
    "The paper": "paper",
}
RESULTS = (js.Solution, js.Fit, js.paper.Report, js.paper.ErrorTable)  # Users do not build these.
INTRODUCTION = """\
# API reference

Drawn from the docstrings by `make api`. What is listed here will keep working in later versions.
The examples assume `import jax, jax.numpy as jnp, numpy as np, jaxstrang as js` and 64-bit mode.
"""


def topics():
    """For each topic, its public objects by name."""
    found = {
        title: {name: getattr(js, name) for name in names.split()}
        for title, names in TOPICS.items()
    }
    for title, name in MODULES.items():
        module = getattr(js, name)
        found[title] = {f"{name}.{member}": getattr(module, member) for member in module.__all__}
    return found


def members(thing):
    """The public methods and properties of a class."""
    own = vars(thing).items() if inspect.isclass(thing) else ()
    return {
        name: value
        for name, value in own
        if not name.startswith("_") and (inspect.isfunction(value) or isinstance(value, property))
    }


def signature(name, thing):
    """How it is called, without annotations."""
    is_class = inspect.isclass(thing)
    if thing in RESULTS or isinstance(thing, property):
        return name
    if is_class and not dataclasses.is_dataclass(thing):
        return name
    fields = dataclasses.fields(thing) if is_class else ()
    made = {f.name: f.default_factory() for f in fields if callable(f.default_factory)}
    parameters = [
        p.replace(annotation=p.empty, default=made.get(p.name, p.default))
        for p in inspect.signature(thing).parameters.values()
        if p.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


def as_markdown(docstring):
    """Sections become lists and examples. Indented formulas are code blocks already."""
    parts = re.split(r"^(\w+):\n", inspect.cleandoc(docstring), flags=re.MULTILINE)
    blocks = [as_text(parts[0].strip())]
    for title, body in zip(parts[1::2], parts[2::2], strict=True):
        body = textwrap.dedent(body).strip()
        if title == "Example":
            blocks.append(f"```pycon\n{body}\n```")
        elif title == "Returns":
            blocks.append(f"Returns: {as_text(body)}")
        else:
            items = re.sub(r"^(\S[^:]*):", r"- `\1`:", re.sub(r"\n +", " ", body), flags=re.M)
            blocks.append(("" if title == "Args" else f"{title}:\n\n") + as_text(items))
    return "\n\n".join(blocks)


def as_text(prose):
    """Keep the star of u* from starting italics."""
    pieces = re.split(r"(`[^`]*`|^    .*)", prose, flags=re.MULTILINE)
    return "".join(p if i % 2 else p.replace("*", r"\*") for i, p in enumerate(pieces))


def entry(name, thing):
    call = textwrap.fill(signature(name, thing), 100, subsequent_indent="    ")
    blocks = [f"### `{name}`", *[f"```text\n{call}\n```"] * (call != name)]
    blocks.append(as_markdown(thing.__doc__))
    if isinstance(thing, enum.EnumType):
        blocks.append(", ".join(f"`{member.name}` = {member.value}" for member in thing) + ".")
    blocks += [
        f"**`.{signature(member, value)}`** {as_markdown(value.__doc__)}"
        for member, value in members(thing).items()
    ]
    return "\n\n".join(blocks)


def page():
    contents, sections = ["| Topic | Names |", "| --- | --- |"], []
    for title, things in topics().items():
        link = f"[{title}](#{title.lower().replace(' ', '-')})"
        contents.append(f"| {link} | {', '.join(f'`{name}`' for name in things)} |")
        sections.append(f"## {title}")
        if title in MODULES:
            sections.append(as_markdown(getattr(js, MODULES[title]).__doc__))
        sections += [entry(name, thing) for name, thing in things.items()]
    return "\n".join([INTRODUCTION, *contents, "", "\n\n".join(sections), ""])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

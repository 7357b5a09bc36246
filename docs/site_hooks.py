"""What MkDocs needs beyond this folder: the README, the examples, the notebooks and MathML."""

import pathlib
import re

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = pathlib.Path(__file__).parent.parent


class HideDefaults(griffe.Extension):
    """An inspected default, such as 1.0, would be listed with the docstring of its type."""

    def on_attribute_instance(self, *, attr, **_):
        if "property" not in attr.labels:
            attr.docstring = None


def on_files(files, config):
    pages = {"index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")}
    for path in ROOT.glob("examples/*.py"):
        code = path.read_text("utf-8")
        pages[f"examples/{path.stem}.md"] = f"# `{path.name}`\n\n```python\n{code}```\n"
    for path in ROOT.glob("notebooks/*.ipynb"):
        pages[f"notebooks/{path.name}"] = path.read_text("utf-8")
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown, **_):
    markdown = re.sub(r"\]\((?:\.\./)?(examples/\w+)\.py\)", r"](\1.md)", markdown)
    markdown = markdown.replace("](../notebooks/", "](notebooks/")
    formulas = re.compile(r"^```math\n(.*?)^```", re.DOTALL | re.MULTILINE)
    return formulas.sub(lambda found: convert(found[1], display="block"), markdown)

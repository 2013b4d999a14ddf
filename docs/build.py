"""MkDocs hooks: the README as the first page, the API from docstrings, and the examples' output.

Run as a script, it redraws the pictures that the README and the tutorial show.
"""

import contextlib
import io
import re
import runpy
import shutil
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
plt.switch_backend("Agg")

API = {
    "Models": ["gls", "gee", "glmm", "SemiparametricModel", "Survey", "complete_visits", "load"],
    "Results": ["SemiparametricResults", "PopulationSummary"],
    "Functionals and data": ["functionals", "datasets"],
    "Likelihoods of your own": ["Likelihood", "ppl.NumPyroLikelihood"],
    "Errors": ["SemirepError", "SemirepWarning"],
}


def run_example(path):
    """Its docstring, what it prints, and the pictures that it saves."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            module = runpy.run_path(str(path))
            module["main"]()
        pictures = {found.name: found.read_bytes() for found in sorted(Path().glob("output/*.png"))}
    plt.close("all")
    return module["__doc__"], printed.getvalue(), pictures


def _pages():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    yield "index.md", readme.replace("](docs/", "](")
    yield "LICENSE", (ROOT / "LICENSE").read_text(encoding="utf-8")
    sections = (
        "\n\n".join([f"## {title}", *(f"::: semirep_sm.{name}" for name in names)])
        for title, names in API.items()
    )
    yield "api.md", "\n\n".join(["# API", *sections])
    parts = ["# Examples"]
    for path in sorted(ROOT.glob("examples/*.py")):
        about, printed, pictures = run_example(path)
        code = path.read_text(encoding="utf-8").split('"""', 2)[2].strip()
        parts += [f"## {path.name}", about, f"```python\n{code}\n```", f"```text\n{printed}```"]
        parts += [f"![{name}](examples/{name})" for name in pictures]
        yield from ((f"examples/{name}", picture) for name, picture in pictures.items())
    yield "examples.md", "\n\n".join(parts)


def on_files(files, config):
    from mkdocs.structure.files import File

    for name, content in _pages():
        files.append(File.generated(config, name, content=content))
    return files


def draw():
    (DOCS / "demo.png").write_bytes(run_example(ROOT / "examples/demo.py")[2]["demo.png"])
    tutorial = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", tutorial, re.S | re.M)), {})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS / "tutorial")


if __name__ == "__main__":
    draw()

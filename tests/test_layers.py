import ast
from pathlib import Path

import semirep_sm as srm

#: Each part may import only the parts before it.
ORDER = [
    "_version",
    "_errors",
    "_limits",
    "_numeric",
    "_threads",
    "_plotting",
    "_rows",
    "datasets",
    "_design",
    "_likelihoods",
    "_smoothing",
    "_fitting",
    "_inference",
    "_functionals",
    "functionals",
    "_population",
    "_weights",
    "_estimators",
    "_checks",
    "_summarise",
    "_storage",
    "_results",
    "_model",
    "_constructors",
    "ppl",
    "__init__",
]
UNAWARE = {
    "_smoothing": {"_likelihoods", "_design"},
    "_likelihoods": {"_design"},
    "_fitting": {"_design"},
    "_inference": {"_design"},
}


def test_imports_run_one_way():
    root = Path(srm.__file__).parent
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = [node.module.split(".")[0]] if node.module else [a.name for a in node.names]
                for name in names:
                    assert ORDER.index(name) < ORDER.index(parts[0]), (path, name)
                    assert name not in UNAWARE.get(parts[0], ()), (path, name)


def test_only_the_fitting_layer_looks_inside_a_fit():
    root = Path(srm.__file__).parent
    for path in set(root.rglob("*.py")) - set(root.glob("_fitting/*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            assert not (isinstance(node, ast.Attribute) and node.attr in ("problem", "point")), path

"""A factor's text as Python code that says in which form it wants each column.

Arithmetic and NumPy get floats, which neither overflow nor lose digits. Whatever depends on a
column's type gets the user's own: a comparison, a method, an index, ``C()``, a pandas function.
"""

import ast
from dataclasses import dataclass, field
from functools import lru_cache
from types import CodeType

from ..data.foreign import decoded

COLUMN, CALL = "_semirep_column_", "_semirep_call_"
_WHOLE_OPERATORS = (ast.Mod, ast.FloorDiv, ast.BitAnd, ast.BitOr, ast.BitXor, ast.RShift)
#: Other methods of a date or duration work on its days.
_TIME_METHODS = ("dt", "isin", "between", "eq", "ne", "map")


@dataclass
class Code:
    """In ``compiled``, call number k is ``CALL(k, function, ...)`` and each name is a key below."""

    compiled: CodeType = field(init=False)
    #: For each occurrence: the column's number, and whether it wants its own form if it is a
    #: number, and if it is a time.
    columns: dict[str, tuple[int, bool, bool]] = field(default_factory=dict)
    #: The other names, and whether each is called.
    objects: dict[str, tuple[str, bool]] = field(default_factory=dict)
    #: The text of each function that is called.
    calls: list[str] = field(default_factory=list)
    #: The calls whose first argument is a column as it stands.
    on_column: set[int] = field(default_factory=set)
    #: Whether it has no method or subscript of a column, which could look at other rows.
    plain: bool = True


@lru_cache(maxsize=1024)
def translate(text: str, pandas_names: frozenset[str]) -> Code:
    """In ``text`` column number j is spelt ``COLUMN`` and j."""
    code, tree = Code(), ast.parse(text.strip(), mode="eval")
    bound = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    bound |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
    called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]

    def visit(node: ast.AST, own: bool, own_time: bool) -> None:
        if isinstance(node, ast.Name) and node.id.startswith(COLUMN):
            number = int(node.id.removeprefix(COLUMN))
            node.id += f"_{own:d}{own_time:d}"
            code.columns[node.id] = number, own, own_time
        elif isinstance(node, ast.Name) and node.id not in bound:
            name, node.id = (
                node.id,
                f"_semirep_{'function' if node in called else 'value'}_{node.id}",
            )
            code.objects[node.id] = name, node in called
        elif isinstance(node, ast.Constant):
            node.value = decoded(node.value)
        elif isinstance(node, ast.Call):
            visit_call(node)
        elif isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            days = any(isinstance(getattr(side, "value", None), int | float) for side in sides)
            for side in sides:
                visit(side, True, not days)
        else:
            if isinstance(node, ast.Attribute | ast.Subscript):
                code.plain &= COLUMN not in ast.unparse(node)
                own, own_time = True, getattr(node, "attr", None) in _TIME_METHODS
            elif isinstance(node, ast.BinOp):
                code.plain &= not isinstance(node.op, ast.MatMult)
                own |= isinstance(node.op, _WHOLE_OPERATORS)
            code.plain &= not isinstance(node, ast.comprehension)
            for child in ast.iter_child_nodes(node):
                visit(child, own, own_time)

    def visit_call(node: ast.Call) -> None:
        function, site = ast.unparse(node.func), len(code.calls)
        code.calls.append(function)
        if node.args and getattr(node.args[0], "id", "").startswith(COLUMN):
            code.on_column.add(site)
        own = function == "C" or COLUMN in function or function.split(".")[0] in pandas_names
        for child in (node.func, *node.args, *node.keywords):
            visit(child, own, function == "C")
        node.args = [ast.Constant(site), node.func, *node.args]
        node.func = ast.Name(CALL, ast.Load())

    visit(tree, False, False)
    code.compiled = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
    return code

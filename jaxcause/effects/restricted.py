"""The part of the formula language that cannot run code, for the command line."""

import ast

from jaxcause.effects.formula import python_parts
from jaxcause.effects.transforms import ELEMENTWISE
from jaxcause.errors import InputError

ALLOWED = (
    *("C", "Treatment", "I", "Q", "center", "scale", "standardize", "poly", "bs", "cr", "cc"),
    *ELEMENTWISE,
)

_FUNCTIONS = {*ALLOWED, *(f"np.{name}" for name in ELEMENTWISE), "contr.treatment", "contr.sum"}
_PLAIN_NODES = (
    *(ast.Name, ast.Load, ast.Constant, ast.List, ast.keyword, ast.Compare, ast.UnaryOp),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
    *(ast.USub, ast.UAdd, ast.Invert, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)


def check_restricted(formula: str) -> None:
    """Refuse anything but columns, constants, arithmetic, comparisons and `ALLOWED`."""
    try:
        refused = [part for each in python_parts(formula) for part in _refused(each.body)]
    except Exception as error:  # The tokenizer and Python's parser raise many kinds.
        reason = str(error).split("\n")[0].rstrip(".")
        raise InputError(f"The formula {formula!r} cannot be read: {reason}.") from None
    if refused:
        raise InputError(
            f"A formula on the command line cannot use {refused[0]!r}. It may use columns,"
            f" arithmetic on them, comparisons, and {', '.join(ALLOWED)}. For anything else,"
            " add a column to the file or call jaxcause.fit_effects in Python."
        )


def _refused(node: ast.AST) -> list[str]:
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        is_allowed, children = ast.unparse(node.func) in _FUNCTIONS, [*node.args, *node.keywords]
    elif isinstance(node, ast.BinOp):
        # Arithmetic on constants alone can be made to run for ever, as in 9 ** 9 ** 9.
        is_fraction = isinstance(node.op, ast.Div)
        is_allowed = isinstance(node.op, _PLAIN_NODES) and (is_fraction or _has_column(node))
    else:
        is_allowed = isinstance(node, _PLAIN_NODES) or ast.unparse(node) in _FUNCTIONS
    if not is_allowed:
        return [ast.unparse(node) or type(node).__name__]
    return [part for child in children for part in _refused(child)]


def _has_column(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) == "Q" or any(map(_has_column, node.args))
    return isinstance(node, ast.Name) or any(map(_has_column, ast.iter_child_nodes(node)))

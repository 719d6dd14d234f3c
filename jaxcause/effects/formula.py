"""Reading a formula: its outcomes, its terms, and the columns that each factor uses."""

import ast
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import formulaic
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.sanitize_tokens import sanitize_python_code
from formulaic.parser.algos.tokenize import tokenize
from formulaic.utils.code import sanitize_variable_names

from jaxcause.effects.transforms import TRANSFORMS
from jaxcause.errors import InputError
from jaxcause.options import listing, suggestion

MAX_OUTCOMES = 100
MAX_TERMS = 100_000  # Before repeats are removed.


@dataclass(frozen=True)
class Factor:
    """A column (`is_column`) or a Python expression. A stateful one learns from all rows."""

    text: str
    columns: tuple[str, ...]
    is_column: bool = False
    is_stateful: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether its values are those of one column, unchanged."""
        name = self.columns[0] if len(self.columns) == 1 else None
        return self.is_column or (name is not None and self.text in (f"C({name})", f"C(`{name}`)"))


@dataclass(frozen=True)
class Formula:
    text: str
    outcomes: tuple[Factor, ...]
    factors: tuple[Factor, ...]
    terms: formulaic.SimpleFormula

    @property
    def predictors(self) -> list[str]:
        return columns_of(self.factors)


def columns_of(factors: Iterable[Factor]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors for name in factor.columns))


def read_formula(
    text: Any, columns: Iterable[Any], context: Mapping[str, Any] | None, *, is_fitted: bool = False
) -> Formula:
    """With `is_fitted` the outcome need not exist. Without a `context`, no name is checked."""
    if not isinstance(text, str):
        raise InputError(f"formula must be text such as 'y ~ arm * x', not {type(text).__name__}.")
    names = [name for name in columns if isinstance(name, str)]
    left, right = _sides(text, tuple(names))
    outcomes = [factor for term in left for factor in term.factors]
    if not is_fitted and not 0 < len(outcomes) == len(left) <= MAX_OUTCOMES:
        raise InputError(
            f"The formula {text!r} needs an outcome, or up to {MAX_OUTCOMES} joined by +, before ~."
        )
    predictors = dict.fromkeys(factor for term in right for factor in term.factors)
    return Formula(
        text,
        tuple(_describe(each, names, context or {}, is_optional=is_fitted) for each in outcomes),
        tuple(
            _describe(each, names, context or {}, is_optional=context is None)
            for each in predictors
            if each.eval_method.value != "literal"
        ),
        right,
    )


def syntax_tree(expression: str) -> ast.Expression:
    """A factor's syntax, in which a name in `backticks` is one name, whatever it holds."""
    aliases: dict[str, str] = {}
    code = sanitize_variable_names(expression, {}, aliases, template="_quoted_{}")
    tree = ast.parse(code, mode="eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = aliases.get(node.id, node.id)
    return tree


def without_backticks(expression: str) -> tuple[str, dict[str, str]]:
    """A factor as Python, and the columns that stand behind the names made for it.

    Formulaic's own names are random where they would clash, so its transforms forget their state.
    """
    if "`" not in expression:
        return expression, {}
    tree, aliases = syntax_tree(expression), {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and not node.id.isidentifier():
            name, node.id = node.id, f"_quoted_{node.id.encode().hex()}"
            aliases[node.id] = name
    return ast.unparse(tree), aliases


def python_parts(text: str) -> list[ast.Expression]:
    """The code in a formula, read from its tokens: formulaic's parser evaluates some of it."""
    return [syntax_tree(t.token) for t in tokenize(text) if t.kind and t.kind.value == "python"]


@lru_cache(maxsize=32)
def _sides(text: str, names: tuple[str, ...]) -> tuple[Any, formulaic.SimpleFormula]:
    context = {"__formulaic_variables_available__": names}
    try:
        _check_backticks(text)
        tree = DefaultFormulaParser().get_ast(text, context=context)
        is_small = _count_terms(tree, len(names)) <= MAX_TERMS
        parsed = formulaic.Formula(text, _context=context) if is_small else None
    except InputError:
        raise
    except Exception as error:  # The parser raises errors of many kinds, all about the text.
        reason = str(error).split("\n")[0].rstrip(".") or type(error).__name__
        raise InputError(
            f"The formula {text!r} cannot be read: {reason}. Put a column name that has spaces or"
            " signs in backticks, as in `unit price`."
        ) from None
    if parsed is None:
        raise InputError(f"The formula {text!r} has too many interactions to write out. Use fewer.")
    if isinstance(parsed, formulaic.SimpleFormula):
        return (), parsed
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if isinstance(left, formulaic.SimpleFormula) and isinstance(right, formulaic.SimpleFormula):
        return left, right
    raise InputError(
        f"The formula {text!r} has parts joined by |. Name fixed effects in absorb=, or write them"
        " as terms: + C(group)."
    )


def _check_backticks(text: str) -> None:
    """Formulaic puts backticks back by replacing text, and knows a factor by its text alone."""
    quoted, others = set(), {"1", "."}
    for token in tokenize(text) if "`" in text else ():
        kind, written = token.kind and token.kind.value, token.token
        if kind == "name":
            quoted.add(written)
        elif kind == "value":
            others.add(written)
        elif kind == "python":
            others.add(parsed := sanitize_python_code(written))
            if not _is_same_code(written, parsed):
                raise InputError(
                    f"In {written}, one name in backticks is part of other text, and would be"
                    " misread. Write it as Q('name')."
                )
    for name in quoted & others:
        if not name.isidentifier():
            raise InputError(f"The column `{name}` would be read as a term. Write Q({name!r}).")


def _is_same_code(written: str, parsed: str) -> bool:
    try:
        return ast.dump(syntax_tree(written)) == ast.dump(syntax_tree(parsed))
    except SyntaxError:
        return False


def _count_terms(node: Any, num_columns: int) -> float:
    """How many terms expanding the parsed formula would go through."""
    total = 0.0
    while (symbol := getattr(getattr(node, "operator", None), "symbol", "")) in ("+", "-", "~"):
        node, *others = node.args  # A loop, since a long sum nests deeper than Python recurses.
        total += sum(_count_terms(other, num_columns) for other in others)
    parts = [_count_terms(part, num_columns) for part in getattr(node, "args", ())]
    if symbol in ("**", "^") and str(node.args[1]).isdigit():
        return total + max(parts[0], 2) ** min(int(str(node.args[1])), 20)
    if symbol in ("*", ":"):
        return total + math.prod(part + (symbol == "*") for part in parts)
    return total + (num_columns if symbol == "." else max(sum(parts), 1))


def _describe(
    factor: Any, names: list[str], context: Mapping[str, Any], is_optional: bool
) -> Factor:
    is_column, is_stateful = factor.eval_method.value != "python", False
    known: Mapping[str, Any] = {} if is_column else {**TRANSFORMS, **context}
    if is_column:
        used = [factor.expr]
    else:
        used, called = _names_in(factor.expr)
        if not is_optional and re.search(r"\^ -?\d", re.sub(r"`.*?`|'.*?'", "", factor.expr)):
            raise InputError(
                f"In {factor.expr}, ^ is Python's exclusive or. For a power, write **."
            )
        for name in called:
            if name not in known and not is_optional:
                raise InputError(
                    f"The formula calls {name!r}, which is not a known transform."
                    f"{suggestion(name, known)} Pass a function of your own in context=."
                )
        is_stateful = any(
            name != "Q" and hasattr(known.get(name), "__is_stateful_transform__") for name in called
        )
    for name in used:
        if name not in names and name not in known and not is_optional:
            raise InputError(
                f"The formula uses {name!r}, but there is no such column.{suggestion(name, names)}"
                f" The columns are {listing(names, 20)}."
            )
    columns = tuple(dict.fromkeys(name for name in used if name in names))
    return Factor(factor.expr, columns, is_column, is_stateful)


def _names_in(expression: str) -> tuple[list[str], list[str]]:
    """The names that an expression reads, and those that it calls."""
    nodes = list(ast.walk(syntax_tree(expression)))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = [call.func for call in calls if isinstance(call.func, ast.Name)]
    read = [node for node in nodes if isinstance(node, ast.Name) and node not in functions]
    quoted = [
        str(call.args[0].value)
        for call in calls
        if ast.unparse(call.func) == "Q" and call.args and isinstance(call.args[0], ast.Constant)
    ]
    return [node.id for node in read] + quoted, [function.id for function in functions]

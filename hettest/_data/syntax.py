"""What a formula says, read without running any of it."""

import ast
import keyword
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from patsy import ModelDesc, PatsyError
from patsy.parse_formula import parse_formula

from hettest.exceptions import InputError, Note, doubt

# The methods that read a row's neighbours, and leave the first rows missing.
LAG_METHODS = {"shift", "diff", "pct_change", "rolling"}
_MOST_TERMS = 100_000
_STRING_OR_BACKTICKS = re.compile(r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|`([^`]*)`""")
_STRING_OR_NUMBER_WORD = re.compile(
    rf"{_STRING_OR_BACKTICKS.pattern}|(?<![\w.])(inf|infinity|nan)(?![\w.(\[])", re.IGNORECASE
)


@dataclass
class Names:
    """The names in a formula, by the part that they play."""

    variables: dict[str, None] = field(default_factory=dict)
    functions: dict[str, None] = field(default_factory=dict)
    labels: set[str] = field(default_factory=set)  # Variables that C() makes categorical
    quoted: set[str] = field(default_factory=set)  # Variables named in Q()
    methods: set[str] = field(default_factory=set)
    members: set[tuple[str, str]] = field(default_factory=set)  # (df, x) for df.x or df["x"]

    @property
    def has_lags(self) -> bool:
        """Whether one of the methods is a lag."""
        return bool(self.methods & LAG_METHODS)


def expand_backticks(formula: str) -> str:
    """Write each name in backticks as the ``Q()`` call that patsy understands.

    So too a term such as ``inf``, for inflation, which patsy would take for a number.
    """

    def expand(match: re.Match[str]) -> str:
        return match[1] or f"Q({match[2]!r})"

    def quote(match: re.Match[str]) -> str:
        before = _STRING_OR_BACKTICKS.sub("", match.string[: match.start()])
        is_term = sum(map(before.count, "([{")) == sum(map(before.count, ")]}"))
        return f"Q({match[3]!r})" if match[3] and is_term else match[0]

    return _STRING_OR_NUMBER_WORD.sub(quote, _STRING_OR_BACKTICKS.sub(expand, formula))


def parse(formula: str, columns: Iterable[Any] = ()) -> ModelDesc:
    """The terms of a formula. `columns` serve only to word an error."""
    if _has_bar(formula):
        raise InputError(
            f"The formula {formula!r} has a |, which does not mark fixed effects here. Name them "
            'with absorb=, as in absorb="firm". For a logical or, write I(a | b).'
        )
    try:
        tree = parse_formula(expand_backticks(formula))
        if _count_terms(tree) > _MOST_TERMS:
            raise InputError(f"The formula {formula!r} expands to over {_MOST_TERMS:,} terms.")
        description = ModelDesc.from_formula(tree)
        for code in factor_codes(description):
            ast.parse(code, mode="eval")
    except InputError:
        raise
    except Exception as error:  # Python's tokenizer and patsy each have several kinds.
        cause = error.message if isinstance(error, PatsyError) else "invalid syntax"
        raise InputError(
            f"Cannot read the formula {formula!r}: {cause}. {syntax_hint(formula, columns)}"
        ) from None
    return description


def _has_bar(formula: str) -> bool:
    """Whether a | stands outside all brackets, as fixest's formulas have it."""
    bare, depth = _STRING_OR_BACKTICKS.sub("", formula), 0
    for character in bare:
        depth += (character in "([{") - (character in ")]}")
        if character == "|" and not depth:
            return True
    return False


def syntax_hint(formula: str, columns: Iterable[Any]) -> str:
    """The likeliest way out of a formula that does not read or does not run."""
    if hint := quoting_hint(formula, columns):
        return hint
    bare = _STRING_OR_BACKTICKS.sub("", formula)
    if "^" in bare:
        return "For a power, write I(x**2), not x^2."
    if re.search(r"[~+]\s*\.\s*($|[-+])", bare):
        return "A dot does not stand for the other columns: list them."
    return 'A formula looks like "y ~ x + np.log(z) + C(group)".'


def quoting_hint(formula: str, columns: Iterable[Any]) -> str | None:
    """How to write an awkward column name that the formula holds unquoted, if it holds one."""
    bare = _STRING_OR_BACKTICKS.sub("", formula)
    for column in sorted(map(str, columns), key=len, reverse=True):
        if as_term(column) != column and re.search(rf"(?<!\w){re.escape(column)}(?!\w)", bare):
            return f'Write the column {column!r} as Q("{column}") or in backticks, `{column}`.'
    return None


def as_term(column: str) -> str:
    """A column's name as a formula must spell it."""
    return column if column.isidentifier() and not keyword.iskeyword(column) else f"Q({column!r})"


def factor_codes(description: ModelDesc) -> list[str]:
    """The Python expressions in a formula, once each."""
    terms = description.lhs_termlist + description.rhs_termlist
    return list(dict.fromkeys(factor.code for term in terms for factor in term.factors))


def names_in(codes: Iterable[str]) -> Names:
    """The names that the expressions use."""
    names = Names()

    def visit(node: ast.AST) -> None:
        variable = _variable(node)
        if variable is not None:
            names.variables[variable] = None
            if isinstance(node, ast.Call):
                names.quoted.add(variable)
            return
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Attribute):
            names.methods.add(node.attr)
        match node:
            case (
                ast.Attribute(value=ast.Name(id=owner), attr=member)
                | ast.Subscript(value=ast.Name(id=owner), slice=ast.Constant(value=str(member)))
            ):
                names.members.add((owner, member))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            names.functions[node.func.id] = None
            children.remove(node.func)
            if node.func.id == "C" and node.args and (label := _variable(node.args[0])):
                names.labels.add(label)
        for child in children:
            visit(child)
        if isinstance(node, ast.arg):
            bound.add(node.arg)
        elif isinstance(node, ast.comprehension):
            bound.update(n.id for n in ast.walk(node.target) if isinstance(n, ast.Name))

    bound: set[str] = set()
    for code in codes:
        visit(ast.parse(code, mode="eval"))
    names.variables = {name: None for name in names.variables if name not in bound}
    return names


def bare_variable(code: str) -> str | None:
    """The column that an expression consists of, if it is no more than that."""
    return _variable(ast.parse(code, mode="eval").body)


def _variable(node: ast.AST) -> str | None:
    match node:
        case ast.Name(id=name):
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
            return name
    return None


def _count_terms(node: Any) -> int:
    """An upper bound on the terms that a parse tree expands to."""
    counts = [_count_terms(child) for child in node.args]
    if len(counts) < 2:
        return counts[0] if counts else 1
    left, right = counts
    if node.type == "**" and node.args[1].type in ("ONE", "NUMBER") and left <= _MOST_TERMS:
        power = min(int(float(node.args[1].token.extra)), left, 30)
        return sum(math.comb(left, k) for k in range(1, power + 1))
    return {"*": left + right + left * right, ":": left * right}.get(node.type, left + right)


def idle_powers(formula: str) -> list[Note]:
    """Warn of each ``age**2``, which patsy reads as plain ``age``, and return the notes."""
    notes = []
    pending = [parse_formula(expand_backticks(formula))]
    while pending:
        node = pending.pop()
        pending += node.args
        if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
            base, power = (child.token.extra for child in node.args)
            notes.append(
                doubt(
                    f"In a formula {base}**{power} means {base} alone. "
                    f"For the power, write I({base}**{power}).",
                    "idle-power",
                )
            )
    return notes

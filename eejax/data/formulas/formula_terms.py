"""The terms of a formula and the columns that they use, as formulaic parses them."""

import ast
import builtins
import itertools
import math
import re
from collections.abc import Collection
from typing import Any, NamedTuple

import formulaic
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from eejax.data.tables.table import Table
from eejax.runtime.errors import DataError, few

MOST_TERMS = 1000  # once a formula has been multiplied out
QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_FACTOR = "Write C(column) for a factor."
_SPLINE = "Write cr(column, df=3, constraints='center') for a natural spline, or bs(column, df=3)."
# Functions of R's formulas, and our spelling of each.
ELSEWHERE = {
    "strata": "Pass the column as strata= if the model has that, or else make it a term.",
    "cluster": "Pass the column as the keyword cluster=.",
    "frailty": "Use ee.fit_frailty, or allow for the dependence with the keyword cluster=.",
    "offset": "Pass the column as the keyword offset= of fit_rates or fit_counts.",
    "factor": _FACTOR,
    "as.factor": _FACTOR,
    "relevel": "Write C(column, contr.treatment('level')) to choose the reference level.",
    **dict.fromkeys(("ns", "rcs", "pspline"), _SPLINE),
    "Surv": "The times and events belong to EventData, not to the formula.",
    "tt": "Use events.split() at chosen times, and cross the term with C(period).",
}


class Factor(NamedTuple):
    """What terms are products of: a column, or Python code."""

    code: str
    computed: bool
    columns: tuple[str, ...]
    coded: str | None  # the column, if the code is C(column, ...)


class ParsedTerms(NamedTuple):
    """formulaic's terms, with the table's columns that each one reads."""

    parsed: Any  # formulaic's
    factors: dict[str, list[Factor]]  # of each term
    intercept: bool = True  # as it was written; `parsed` has one in any case

    def columns(self, term: str) -> set[str]:
        return {name for factor in self.factors[term] for name in factor.columns}

    @property
    def all_factors(self) -> list[Factor]:
        return list(dict.fromkeys(x for factors in self.factors.values() for x in factors))

    def with_main_effects(
        self, fixed: set[str], factors: set[str]
    ) -> tuple["ParsedTerms", list[str]]:
        """For columns that are `fixed` within strata, and are crossed with others.

        The strata stand in for their main effects, so the interactions must be coded as if those
        were there. Returns terms that have them, and the names of the terms to leave out again.
        """
        needed: dict[str, Any] = {}
        crossed: set[str] = set()
        for term in self.parsed:
            columns = self.columns(str(term))
            if columns & fixed and columns - fixed and len(self.factors[str(term)]) > 1:
                crossed |= columns & fixed
                variables = [x for x in term.factors if x.eval_method.value != "literal"]
                pairs = zip(variables, self.factors[str(term)], strict=True)
                own = [
                    (x, y) for x, y in pairs if set(y.columns) <= fixed and factors & set(y.columns)
                ]
                for size in range(1, len(own) + 1):
                    for part in itertools.combinations(own, size):
                        main = Term([x for x, _ in part])
                        needed[str(main)] = main, [y for _, y in part]
        added = [main for main, _ in needed.values() if main not in self.parsed]
        terms = ParsedTerms(
            formulaic.SimpleFormula([*self.parsed, *added]),
            self.factors | {str(main): needed[str(main)][1] for main in added},
        )
        return terms, [x for x in terms.factors if set() < terms.columns(x) <= crossed]


def unusable(text: str, error: Exception) -> DataError:
    reason = re.sub(r"\x1b\[[\d;]*m", "", str(error))
    return DataError(f"The formula {text!r:.200} cannot be used: {reason:.400}")


def read_terms(text: str, table: Table) -> ParsedTerms:
    """Parses a formula, and words the usual slips: R's functions, and names without backticks."""
    columns = [name for name in table.names if isinstance(name, str)]
    bare = re.sub(QUOTED, "", text)
    for name, spelling in ELSEWHERE.items():
        if re.search(rf"(?<![\w.]){re.escape(name)}\(", bare):
            raise DataError(f"There is no function {name}(). {spelling}")
    try:
        return _parse(text, _with_dots_quoted(text, columns), table)
    except (formulaic.errors.FormulaicError, SyntaxError, RecursionError, DataError) as error:
        odd = [x for x in columns if x in bare and not re.fullmatch(r"[\w.]*", x)]
        if odd:
            name = max(odd, key=len)
            raise DataError(f"In a formula, the name {name!r} needs backticks: `{name}`.") from None
        raise error if isinstance(error, DataError) else unusable(text, error) from None


def _with_dots_quoted(text: str, columns: Collection[str]) -> str:
    """Python would read the column t.start as an attribute of t."""
    dotted = sorted((x for x in columns if re.fullmatch(r"[^\W\d]\w*\.[\w.]*", x)), key=len)
    if not dotted:
        return text
    names = "|".join(map(re.escape, reversed(dotted)))
    pattern = rf"{QUOTED}|(?<![\w.])({names})(?!\w|\s*\()"
    return re.sub(pattern, lambda found: f"`{found[1]}`" if found[1] else found[0], text)


def _parse(text: str, code: str, table: Table) -> ParsedTerms:
    if _most_terms(DefaultFormulaParser().get_ast(code)) > MOST_TERMS:
        raise DataError(
            f"The formula {text!r:.200} would expand to more than the limit of {MOST_TERMS:,} "
            "terms. Join terms with +, or write (a + b + c)**2 for the pairs only."
        )
    if not isinstance(written := formulaic.Formula(code), formulaic.SimpleFormula):
        raise DataError(f"The formula {text!r} has several parts. Join its terms with +.")
    # The baseline is the intercept, so factors are always coded against a reference.
    parsed: Any = formulaic.Formula(f"1 + ({code}) + 1")
    factors = {
        str(term): [_factor(x, table) for x in term.factors if x.eval_method.value != "literal"]
        for term in parsed
    }
    return ParsedTerms(parsed, factors, "1" in map(str, written))


def _most_terms(node: Any) -> int:
    """Counted without expanding them. A power above the limit counts as just above it."""
    if not hasattr(node, "operator"):
        return 1
    sizes, symbol = [_most_terms(x) for x in node.args], node.operator.symbol
    if symbol == "*":
        count = math.prod(size + 1 for size in sizes) - 1
    elif symbol == ":":
        count = math.prod(sizes)
    elif symbol in ("**", "^"):
        # formulaic forms every ordered choice before it removes the repeats.
        power = int(str(node.args[1])) if str(node.args[1]).isdigit() else 1
        distinct = sum(math.comb(sizes[0], k) for k in range(1, min(power, sizes[0]) + 1))
        count = max(distinct, max(2, sizes[0]) ** min(power, 64) // 100)
    else:
        count = sum(sizes)
    return min(count, MOST_TERMS + 1)


def _factor(factor: Any, table: Table) -> Factor:
    """Finds the columns in a factor's code, and refuses unknown names before anything runs."""
    if factor.eval_method.value == "lookup":
        table.column(factor.expr, "formula")
        return Factor(code=factor.expr, computed=False, columns=(factor.expr,), coded=None)
    aliases: dict[str, str] = {}
    tree = ast.parse(sanitize_variable_names(factor.expr, {}, aliases), mode="eval").body
    functions = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    known = table.names
    for name in map(ast.unparse, functions):
        if name.isidentifier() and not _is_function(name):
            offered = f"Formulas know np and {few(sorted(set(TRANSFORMS) - {'np'}), 30)}."
            raise DataError(f"There is no function {name}(). {offered}")

    def column(node: ast.AST | None) -> str | None:
        if isinstance(node, ast.Name) and node not in functions:
            return aliases.get(node.id, node.id)
        return getattr(_argument_of("Q", node), "value", None)

    bound = {
        x.id for x in ast.walk(tree) if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Store)
    }
    bound |= {x.arg for x in ast.walk(tree) if isinstance(x, ast.arg)}
    names = [x for x in dict.fromkeys(map(column, ast.walk(tree))) if x and x not in bound]
    names = [x for x in names if x in known or not _is_function(x)]
    for name in names:
        table.column(name, "formula")
    coded = column(_argument_of("C", tree))
    return Factor(code=factor.expr, computed=True, columns=tuple(names), coded=coded)


def _argument_of(function: str, node: ast.AST | None) -> ast.AST | None:
    """The first one, if the node is a call of that function."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) == function and node.args:
        return node.args[0]
    return None


def _is_function(name: str) -> bool:
    return name in TRANSFORMS or hasattr(builtins, name)

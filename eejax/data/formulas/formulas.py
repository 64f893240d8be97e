"""Formulas, and the columns that they read."""

import dataclasses
import re
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from eejax.data.tables.arguments import FormulaSpec, Missing
from eejax.data.tables.table import Table
from eejax.data.tables.values import covariate, is_text, warn_of_codes
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few

if TYPE_CHECKING:
    from eejax.data.formulas.formula_terms import ParsedTerms

Values: TypeAlias = dict[str, NDArray | pd.Categorical]

PLAIN_TERM = re.compile(r"`([^`]*)`|([^\W\d][\w. ]*)")


def quote(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def split_terms(text: str) -> list[str]:
    """The pieces between the plus signs that are outside brackets and quotes."""
    pieces, depth = [""], 0
    for token in re.findall(r"`[^`]*`|\"[^\"]*\"|'[^']*'|.", text, re.DOTALL):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "+" and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += token
    return [piece.strip() for piece in pieces]


@dataclasses.dataclass(frozen=True)
class Formula:
    """A formula whose columns are known to be in the table.

    A sum of columns is coded without formulaic, whose import takes longer than a first small fit.
    """

    text: str
    variables: tuple[str, ...]
    terms: "ParsedTerms | None" = None  # unless it is a sum of columns

    @classmethod
    def parse(cls, formula: FormulaSpec | None, table: Table, argument: str) -> "Formula":
        parsed = cls._parse(formula, table, argument)
        table.caution(parsed.variables)
        return parsed

    @classmethod
    def _parse(cls, formula: FormulaSpec | None, table: Table, argument: str) -> "Formula":
        if formula is None:
            return cls("", ())
        if isinstance(formula, list | tuple) and all(isinstance(term, str) for term in formula):
            formula = " + ".join(quote(x) if x in table.names else x for x in formula)
        if not isinstance(formula, str):
            raise DataError(
                f"{argument} must be a formula such as 'age + sex'; got {formula!r:.60}."
            )
        text = formula.strip().removeprefix("~").strip()
        if "~" in re.sub(r"`[^`]*`|\"[^\"]*\"|'[^']*'", "", text):
            raise DataError(f"{argument} takes a formula without a left side, such as 'age + sex'.")
        if text in ("", "1"):
            return cls("", ())
        columns = set(table.names)
        if text in columns and not re.search(r"[+*:]", text):
            return cls(quote(text), (text,))
        pieces = [PLAIN_TERM.fullmatch(piece) for piece in split_terms(text)]
        if all(pieces):
            names = tuple(dict.fromkeys(piece[1] or piece[2] for piece in pieces if piece))
            for name in names:
                table.column(name, argument)
            return cls(text, names)
        from eejax.data.formulas.formula_terms import read_terms  # formulaic is slow to import

        terms = read_terms(text, table)
        used = (name for factor in terms.all_factors for name in factor.columns)
        return cls(text, tuple(dict.fromkeys(used)), terms)

    @property
    def has_intercept(self) -> bool:
        """Unless it was written with `0 +` or `- 1`."""
        return self.terms is None or self.terms.intercept

    def recodes(self, column: str) -> bool:
        """Whether a term, such as C(column), stands in for this column."""
        terms = self.terms
        if terms is None or column in terms.factors:
            return False
        return any(terms.columns(term) == {column} for term in terms.factors)

    def read(self, table: Table, rows: NDArray) -> Values:
        """Its columns at these rows. Numbers that appear only inside C() are read as levels."""
        factors = [] if self.terms is None else self.terms.all_factors
        coded = {factor.coded for factor in factors}
        bare = {name for factor in factors for name in factor.columns if name != factor.coded}
        values: Values = {}
        for name in self.variables:
            column = table.column(name, "data", rows)
            as_factor = name in coded and (name not in bare or is_text(column.values))
            values[name] = found = covariate(column, as_factor=as_factor)
            if isinstance(found, np.ndarray):
                warn_of_codes(column, found)
        return values


def incomplete_rows(
    formulas: list[Formula], table: Table, rows: NDArray, missing: Missing, remedy: str = ""
) -> tuple[NDArray, str]:
    """The rows that lack a covariate, and which covariates. Refuses unless `missing` is "drop"."""
    found = table.lacking((name for formula in formulas for name in formula.variables), rows)
    if found and missing != "drop":
        name, absent = next(iter(found.items()))
        remedy = remedy or "Fill them in, or pass missing='drop' to leave those rows out."
        table.column(name, "data", rows).refuse(absent, "has missing values", remedy)
    return np.any([np.zeros(len(rows), bool), *found.values()], axis=0), few(list(found))

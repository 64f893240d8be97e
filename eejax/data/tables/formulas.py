"""Formulas to design matrices without an intercept."""

import dataclasses
import re
import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from eejax.arguments import FormulaSpec, Missing
from eejax.arrays import NDArray
from eejax.data.tables.table import Table
from eejax.data.tables.values import Column, complete_labels, covariate, is_missing, numbers
from eejax.errors import DataError, few, require_memory

Values: TypeAlias = dict[str, NDArray | pd.Categorical]

# Quoted text, a quoted name, or a bare name that is not called and not a keyword argument.
TOKEN = re.compile(
    r"""("[^"]*"|'[^']*')|`([^`]*)`|(?<![\w.])([^\W\d][\w.]*)(?![\w.]|\s*\(|\s*=[^=])"""
)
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
    text: str
    variables: tuple[str, ...]
    is_plain: bool  # a sum of columns, which needs no evaluation

    @classmethod
    def parse(cls, formula: FormulaSpec | None, table: Table, argument: str) -> "Formula":
        if formula is None:
            return cls("", (), True)
        if isinstance(formula, list | tuple) and all(isinstance(term, str) for term in formula):
            formula = " + ".join(quote(x) if x in table.frame.columns else x for x in formula)
        if not isinstance(formula, str):
            raise DataError(
                f"{argument} must be a formula such as 'age + sex'; got {formula!r:.60}."
            )
        text = formula.strip().removeprefix("~").strip()
        if "~" in re.sub(r"`[^`]*`|\"[^\"]*\"|'[^']*'", "", text):
            raise DataError(f"{argument} takes a formula without a left side, such as 'age + sex'.")
        if text in ("", "1"):
            return cls("", (), True)
        columns = set(table.frame.columns)
        pieces = [PLAIN_TERM.fullmatch(piece) for piece in split_terms(text)]
        if text in columns and not re.search(r"[+*:]", text):
            return cls(quote(text), (text,), True)
        if all(pieces):
            names = tuple(dict.fromkeys(piece[1] or piece[2] for piece in pieces if piece))
            for name in names:
                table.column(name, argument)
            return cls(text, names, True)
        used = [match[2] or match[3] for match in TOKEN.finditer(text)]
        return cls(text, tuple(name for name in dict.fromkeys(used) if name in columns), False)

    def missing(self, table: Table, rows: NDArray) -> dict[str, NDArray]:
        """For each variable that lacks values, which of the rows lack it."""
        found = {name: is_missing(table.column(name, "data").values) for name in self.variables}
        found = {name: absent[rows] for name, absent in found.items() if absent.any()}
        return {name: absent for name, absent in found.items() if absent.any()}

    def read(self, table: Table, rows: NDArray) -> Values:
        def as_factor(name: str) -> bool:
            return re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", self.text) is not None

        return {
            name: covariate(table.column(name, "data", rows), as_factor=as_factor(name))
            for name in self.variables
        }


def incomplete_rows(
    formulas: list[Formula], table: Table, rows: NDArray, missing: Missing, remedy: str = ""
) -> tuple[NDArray, str]:
    """The rows that lack a covariate, and which covariates. Refuses unless `missing` is "drop"."""
    found = {name: x for formula in formulas for name, x in formula.missing(table, rows).items()}
    if found and missing != "drop":
        name, absent = next(iter(found.items()))
        remedy = remedy or "Fill them in, or pass missing='drop' to leave those rows out."
        table.column(name, "data", rows).refuse(absent, "has missing values", remedy)
    return np.any([np.zeros(len(rows), bool), *found.values()], axis=0), few(list(found))


@dataclasses.dataclass(frozen=True)
class Design:
    """A formula with the coding that it was given on the data."""

    formula: Formula
    names: list[str]
    terms: list[str]  # the term of each column
    levels: Mapping[str, pd.Index | None]  # None for numbers
    spec: Any = None  # formulaic's

    @classmethod
    def fit(cls, formula: Formula, table: Table, rows: NDArray) -> tuple["Design", NDArray]:
        return cls.fit_values(formula, formula.read(table, rows), table, rows)

    @classmethod
    def fit_values(
        cls, formula: Formula, values: Values, table: Table, rows: NDArray
    ) -> tuple["Design", NDArray]:
        levels = {
            name: column.categories if isinstance(column, pd.Categorical) else None
            for name, column in values.items()
        }
        for name, known in levels.items():
            if known is not None and len(known) < 2:
                raise DataError(
                    f"The term {name!r} is constant: it is always {few(known)}. Remove it."
                )
        width = sum(1 if known is None else len(known) - 1 for known in levels.values())
        require_memory(
            width * (3.0 * len(rows) + width),
            f"The formula {formula.text!r}, with {width:,} columns,",
            "Merge levels, or make the factor a stratum",
        )
        if formula.is_plain:
            labelled = [
                (name, label)
                for name, known in levels.items()
                for label in ([name] if known is None else [f"{name}[T.{x}]" for x in known[1:]])
            ]
            design = cls(
                formula=formula,
                names=[x[1] for x in labelled],
                terms=[x[0] for x in labelled],
                levels=levels,
            )
            return design, design.matrix(values, len(rows))
        spec, matrix = _evaluate(formula, values, len(rows), table)
        terms = [str(term) for term, columns in spec.term_indices.items() for _ in columns]
        design = cls(
            formula=formula,
            names=list(spec.column_names[1:]),
            terms=terms[1:],
            levels=levels,
            spec=spec,
        )
        design._require_finite(matrix, table, rows)
        return design, matrix

    @property
    def members(self) -> dict[str, list[str]]:
        """The columns under each term."""
        pairs = list(zip(self.terms, self.names, strict=True))
        return {term: [name for own, name in pairs if own == term] for term in self.terms}

    def matrix(self, values: Values, count: int) -> NDArray:
        """(count, columns), stored column by column."""
        if self.spec is not None:
            return _evaluate(self.formula, values, count, None, self.spec)[1]
        matrix = np.empty((count, len(self.names)), order="F")
        column = 0
        for name in self.formula.variables:
            value = values[name]
            if isinstance(value, pd.Categorical):
                for code in range(1, len(value.categories)):
                    matrix[:, column] = value.codes == code
                    column += 1
            else:
                matrix[:, column] = value
                column += 1
        return matrix

    def encode(self, table: Table) -> NDArray:
        """The matrix for new rows, such as profiles to predict."""
        values: Values = {}
        for name, known in self.levels.items():
            column = table.column(name, "profiles")
            values[name] = numbers(column) if known is None else match_levels(column, known)
        matrix = self.matrix(values, len(table))
        self._require_finite(matrix, table, np.arange(len(table)))
        return matrix

    def _require_finite(self, matrix: NDArray, table: Table, rows: NDArray) -> None:
        for name, values in zip(self.names, matrix.T, strict=True):
            if not np.isfinite(values).all():
                raise DataError(
                    f"The term {name!r} is NaN or infinite "
                    f"({table.locate(rows[~np.isfinite(values)])}). Change the transformation."
                )


def match_levels(column: Column, known: pd.Index) -> pd.Categorical:
    codes, levels = complete_labels(column)
    found = pd.Index(known.map(str)).get_indexer(levels.map(str))[codes]
    if (found < 0).any():
        column.refuse_values(found < 0, "has levels that were not fitted", f"Use {few(known, 12)}.")
    return pd.Categorical.from_codes(found, known.rename(None))


def _evaluate(
    formula: Formula, values: Values, count: int, table: Table | None, spec: Any = None
) -> tuple[Any, NDArray]:
    import formulaic

    def quoted(match: re.Match[str]) -> str:
        return quote(match[3]) if match[3] in values else match[0]

    frame = pd.DataFrame(values, pd.RangeIndex(count))
    try:
        # Values that a transformation spoils are reported afterwards, with their subjects.
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            if spec is None:
                # The baseline is the intercept, so factors are always coded against a reference.
                parsed = formulaic.Formula(f"1 + ({TOKEN.sub(quoted, formula.text)}) + 1")
                spec = formulaic.ModelSpec(formula=parsed, output="numpy", na_action="ignore")
            matrix = spec.get_model_matrix(frame, context={})
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError, TypeError) as error:
        unknown = re.search(r"name '([^']+)' is not defined|`([^`]+)` is not present", str(error))
        if unknown and table is not None:
            name = unknown[1] or unknown[2]
            raise DataError(f"There is no column {name!r}. {table.explain_absence(name)}") from None
        plain_text = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        raise DataError(f"The formula {formula.text!r} cannot be used: {plain_text}") from error
    return matrix.model_spec, np.asfortranarray(np.asarray(matrix, np.float64)[:, 1:])

"""Formulas, the columns that they read, and their design matrices, which have no intercept."""

import dataclasses
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from eejax.data.formulas.meanings import Meaning, meanings
from eejax.data.tables.arguments import FormulaSpec, Missing
from eejax.data.tables.table import Table
from eejax.data.tables.values import (
    Column,
    Locate,
    complete_labels,
    covariate,
    is_text,
    numbers,
    warn_of_codes,
)
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few, require_memory

if TYPE_CHECKING:
    from eejax.data.formulas.expansion import Expansion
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


@dataclasses.dataclass(frozen=True)
class Design:
    """A formula with the coding that it was given on the data."""

    formula: Formula
    names: list[str]
    terms: list[str]  # the term of each column
    levels: Mapping[str, pd.Index | None]  # None for numbers
    expansion: "Expansion | None" = None  # unless it is a sum of columns
    absorbed: tuple[str, ...] = ()  # the expansion's columns that the strata stand in for

    @classmethod
    def fit(
        cls, formula: Formula, table: Table, rows: NDArray, stratum: NDArray | None = None
    ) -> tuple["Design", NDArray]:
        """With each row's `stratum`, the main effects in `treatment * stratum` are left to them."""
        values = formula.read(table, rows)
        levels = {
            name: column.categories if isinstance(column, pd.Categorical) else None
            for name, column in values.items()
        }
        for name, known in levels.items():
            if known is not None and len(known) < 2:
                raise DataError(
                    f"The term {name!r} is constant: it is always {few(known)}. Remove it."
                )

        def locate(bad: NDArray) -> str:
            return table.locate(rows[bad])

        if formula.terms is None:
            design = cls._of_columns(formula, levels, len(rows))
            return design, design.matrix(values, len(rows), locate)
        from eejax.data.formulas.expansion import Expansion  # formulaic is slow to import

        frame = pd.DataFrame(values, pd.RangeIndex(len(rows)))
        fixed = set() if stratum is None else _constant_within(frame, stratum)
        factors = {name for name in fixed if levels[name] is not None}
        parsed, absorbed = formula.terms.with_main_effects(fixed, factors)
        expansion, matrix = Expansion.fit(formula.text, parsed, frame, locate)
        spec = expansion.spec
        terms = [str(term) for term, columns in spec.term_indices.items() for _ in columns]
        design = cls(
            formula=formula,
            names=list(spec.column_names[1:]),
            terms=terms[1:],
            levels=levels,
            expansion=expansion,
        )
        if (left_out := np.isin(design.terms, absorbed)).any():
            design, matrix = design._without(left_out), np.asfortranarray(matrix[:, ~left_out])
        return design, design._finite(matrix, locate)

    @classmethod
    def _of_columns(
        cls, formula: Formula, levels: Mapping[str, pd.Index | None], rows: int
    ) -> "Design":
        """For a sum of columns, with the names that formulaic would give."""
        width = sum(1 if known is None else len(known) - 1 for known in levels.values())
        require_memory(
            width * (3.0 * rows + width),
            f"The formula {formula.text!r}, with {width:,} columns,",
            "Merge levels, or make the factor a stratum",
        )
        labelled = [
            (name, label)
            for name, known in levels.items()
            for label in ([name] if known is None else [f"{name}[T.{x}]" for x in known][1:])
        ]
        names, terms = [x[1] for x in labelled], [x[0] for x in labelled]
        return cls(formula=formula, names=names, terms=terms, levels=levels)

    @property
    def members(self) -> dict[str, list[str]]:
        """The columns under each term."""
        pairs = list(zip(self.terms, self.names, strict=True))
        return {term: [name for own, name in pairs if own == term] for term in self.terms}

    @property
    def labels(self) -> dict[str, Meaning]:
        factors = {name: list(known) for name, known in self.levels.items() if known is not None}
        codes = list(self.levels)
        if self.expansion is not None:
            states = self.expansion.spec.encoder_state.items()
            factors = {name: own["categories"] for name, (_, own) in states if "categories" in own}
            codes = [x.code for x in self.expansion.terms.all_factors]
        return meanings(self.names, factors, (x for x in codes if x not in factors))

    def reference_first(self, levels: pd.Index) -> pd.Index:
        """A column's levels, named after it, with the one that the formula compares the rest with.

        That level is coded as 0, as by `contr.treatment('b')` or `I(arm != 'b')`. A coding that has
        no such level, such as `contr.sum`, leaves the factor's first level first.
        """
        name = str(levels.name)
        if self.expansion is None or name not in self.levels:
            return levels
        orders = self.expansion.level_orders(name, levels)
        if len(firsts := levels[[order[0] for order in orders.values()]].unique()) > 1:
            raise DataError(
                f"The terms {few(orders)} give {name!r} different reference levels: {few(firsts)}. "
                "Code it in the same way in each."
            )
        return levels[next(iter(orders.values()))] if orders else levels

    def require_intercept(self, argument: str) -> None:
        """For a model that has one. A factor's own levels would stand in for it exactly."""
        if self.formula.has_intercept or any(
            x.startswith(f"{y}[T.") for x, y in zip(self.names, self.terms, strict=True)
        ):
            return
        raise DataError(
            f"{argument} always has an intercept, so {self.formula.text!r} would not be the model "
            "that is fitted. Leave out `0 +` or `- 1`."
        )

    def _without(self, absorbed: NDArray) -> "Design":
        names, terms = np.array(self.names), np.array(self.terms)
        return dataclasses.replace(
            self,
            names=names[~absorbed].tolist(),
            terms=terms[~absorbed].tolist(),
            absorbed=tuple(names[absorbed].tolist()),
        )

    def matrix(self, values: Values, count: int, locate: Locate) -> NDArray:
        """(count, columns), stored column by column."""
        if self.expansion is not None:
            matrix = self.expansion.matrix(pd.DataFrame(values, pd.RangeIndex(count)), locate)
            kept = [name not in self.absorbed for name in self.expansion.spec.column_names[1:]]
            return self._finite(matrix[:, kept], locate)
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
        return self.matrix(values, len(table), lambda bad: table.locate(np.flatnonzero(bad)))

    def _finite(self, matrix: NDArray, locate: Locate) -> NDArray:
        for name, values in zip(self.names, matrix.T, strict=True):
            if not np.isfinite(values).all():
                raise DataError(
                    f"The term {name!r} is NaN or infinite ({locate(~np.isfinite(values))}). "
                    "Change the transformation."
                )
        return matrix


def _constant_within(frame: pd.DataFrame, stratum: NDArray) -> set[str]:
    example = np.zeros(stratum.max() + 1, np.intp)
    example[stratum] = np.arange(len(stratum))
    codes = {str(name): pd.factorize(column)[0] for name, column in frame.items()}
    return {name for name, own in codes.items() if (own == own[example][stratum]).all()}


def match_levels(column: Column, known: pd.Index) -> pd.Categorical:
    """New values in the fitted coding. They are compared as text, so 1 matches '1'."""
    codes, levels = complete_labels(column)
    positions = {str(level): k for k, level in enumerate(known)}
    found = np.array([positions.get(str(level), -1) for level in levels], np.intp)[codes]
    if (found < 0).any():
        column.refuse_values(found < 0, "has levels that were not fitted", f"Use {few(known, 12)}.")
    return pd.Categorical.from_codes(found, known.rename(None))


def with_intercept(matrix: NDArray) -> tuple[NDArray, NDArray]:
    """A column of ones beside the centred columns, which keeps the Jacobian well conditioned.

    The second result maps their coefficients to those of an intercept and the columns as given.
    """
    centre, basis = np.median(matrix, axis=0), np.eye(matrix.shape[1] + 1)
    basis[0, 1:] = -centre
    return np.column_stack([np.ones(len(matrix)), matrix - centre]), basis

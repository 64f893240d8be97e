"""A formula's columns from formulaic, with the checks that make them mean the same for new rows."""

import copy
import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, NoReturn

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from eejax.data.formulas.formula_terms import Factor, ParsedTerms, unusable
from eejax.data.tables.values import Locate
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few, require_memory

MOST_COLUMNS = 2000  # of a design matrix
SIZED = {"bs": "df", "cr": "df", "cs": "df", "cc": "df", "poly": "degree", "hashed": "levels"}


def _too_wide(what: str, width: float) -> NoReturn:
    raise DataError(
        f"{what} would have {width:,.0f} columns; the limit is {MOST_COLUMNS:,}. Use fewer degrees "
        "of freedom, cross fewer factors, merge levels, or make a factor a stratum."
    )


def _sized(name: str, argument: str) -> Callable[..., Any]:
    """A transform that checks its size first, and leaves the constant to the baseline."""

    @functools.wraps(TRANSFORMS[name])
    def transform(x: Any, *arguments: Any, **options: Any) -> Any:
        for size in (*arguments[:1], options.get(argument), options.get("degree")):
            if isinstance(size, numbers.Real) and float(size) > MOST_COLUMNS:
                _too_wide(f"The term {name}()", float(size))
        columns = TRANSFORMS[name](x, *arguments, **options)
        if name in ("cr", "cs", "cc") and options.get("constraints") is None and len(arguments) < 5:
            return FactorValues(columns, spans_intercept=True, drop_field=1)
        return columns

    return transform


class _Unlisted(Exception):
    """Carries the values of a factor, and which of them its levels= leave out."""


def _coded(whole: Collection[str], data: Any, *arguments: Any, **options: Any) -> Any:
    """C(). The columns in `whole` were read as numbers only for the sake of other terms."""
    if getattr(data, "name", None) in whole and data.dtype.kind == "f" and (data % 1 == 0).all():
        data = data.astype(np.int64)
    if options.get("levels") is not None:
        values = pd.Series(np.asarray(data))
        if (unlisted := ~values.isin(list(options["levels"])).to_numpy()).any():
            raise _Unlisted(values.to_numpy(), unlisted)
    return TRANSFORMS["C"](data, *arguments, **options)


def _functions(terms: ParsedTerms) -> dict[str, Any]:
    """Those of formulaic's transforms that get a check first."""
    whole = {factor.coded for factor in terms.all_factors if factor.coded}
    sized = {name: _sized(name, argument) for name, argument in SIZED.items()}
    return sized | {"C": functools.partial(_coded, whole)}


class _Evaluated(NamedTuple):
    values: NDArray  # (rows, columns)
    is_factor: bool

    def equals(self, other: NDArray) -> bool:
        if self.values.shape != other.shape or self.is_factor:
            return np.array_equal(self.values, other)
        size = np.abs(np.nan_to_num(other, posinf=0, neginf=0)).max(initial=0)
        return np.allclose(self.values, other, rtol=1e-9, atol=1e-12 * size, equal_nan=True)


def _evaluate(
    terms: ParsedTerms, factor: Factor, frame: pd.DataFrame, state: dict[str, Any], locate: Locate
) -> _Evaluated:
    """One factor alone, to be checked. formulaic would code a missing level as the reference."""
    if factor.computed:
        data = LayeredMapping({name: frame[name] for name in factor.columns}, name="data")
        names = LayeredMapping(data, _functions(terms), TRANSFORMS)
        try:
            with np.errstate(all="ignore"):
                found = stateful_eval(factor.code, names, None, copy.deepcopy(state), None)
        except _Unlisted as error:
            values, unlisted = error.args
            raise DataError(
                f"The term {factor.code!r} has values that its levels= leave out: "
                f"{few(pd.unique(values[unlisted]))} ({locate(unlisted)}). List them, or drop "
                "those rows."
            ) from None
        except DataError:
            raise
        except Exception as error:  # it is the user's code
            raise unusable(factor.code, error) from error
    else:
        found = frame[factor.code]
    declared = isinstance(found, FactorValues) and found.__formulaic_metadata__.kind.value
    while isinstance(found, FactorValues):
        found = found.__wrapped__
    is_factor = declared == "categorical" or isinstance(
        getattr(found, "dtype", None), pd.CategoricalDtype
    )
    if isinstance(found, dict):
        found = np.column_stack([x for key, x in found.items() if not str(key).startswith("__")])
    values = np.asarray(found)
    if values.ndim and len(values) != len(frame):
        raise DataError(f"The term {factor.code!r} does not give one value for each row.")
    values = values.reshape(len(frame), -1) if values.ndim else np.full((len(frame), 1), values)
    is_factor = is_factor or values.dtype.kind in "OUS"
    if is_factor and (absent := pd.isna(values[:, 0])).any():
        raise DataError(
            f"The term {factor.code!r} is missing for some rows ({locate(absent)}), which would "
            "join the reference level. Give them a level, or drop them."
        )
    return _Evaluated(values.astype(object if is_factor else np.float64), is_factor)


@dataclasses.dataclass(frozen=True)
class Expansion:
    """A formula with formulaic's coding of the rows that it was fitted on."""

    text: str
    terms: ParsedTerms
    spec: Any
    fitted: pd.DataFrame

    @classmethod
    def fit(
        cls, text: str, terms: ParsedTerms, frame: pd.DataFrame, locate: Locate
    ) -> tuple["Expansion", NDArray]:
        widths = {}
        for factor in terms.all_factors:
            values, is_factor = _evaluate(terms, factor, frame, {}, locate)
            widths[factor] = len(pd.unique(values[:, 0])) - 1 if is_factor else values.shape[1]
        width = sum(math.prod(widths[x] for x in factors) for factors in terms.factors.values())
        if width > MOST_COLUMNS:
            _too_wide(f"The formula {text!r:.200}", width)
        what = f"The formula {text!r:.200}, with {width:,} columns,"
        require_memory(3.0 * width * len(frame), what, "Use fewer")
        spec = formulaic.ModelSpec(formula=terms.parsed, output="numpy", na_action="ignore")
        matrix = cls(text=text, terms=terms, spec=spec, fitted=frame)._expand(frame)
        fitted = cls(text=text, terms=terms, spec=matrix.model_spec, fitted=frame)
        return fitted, _without_intercept(matrix)

    def _expand(self, frame: pd.DataFrame) -> Any:
        try:
            # Values that a transformation spoils are reported afterwards, with their subjects.
            with np.errstate(all="ignore"):
                return self.spec.get_model_matrix(frame, context=_functions(self.terms))
        except (formulaic.errors.FormulaicError, SyntaxError, ValueError, TypeError) as error:
            raise unusable(self.text, error) from error

    def matrix(self, frame: pd.DataFrame, locate: Locate) -> NDArray:
        """For new rows, or for the fitted ones with some columns changed."""
        for factor in self.terms.all_factors:
            columns = list(factor.columns)
            if factor.computed and not frame[columns].equals(self.fitted[columns]):
                self._require_same_meaning(factor, frame, locate)
        return _without_intercept(self._expand(frame))

    def level_orders(self, name: str, levels: pd.Index) -> dict[str, NDArray]:
        """For each coding of a column, the order that puts its reference level first.

        A factor counts if it is a main effect, or if it states its coding. Indicators, such as
        I(arm == 'b'), make one coding between them.
        """
        column = np.asarray(self.fitted[name], object)
        rows, orders, indicators = [np.argmax(column == level) for level in levels], {}, {}
        main = [own[0] for own in self.terms.factors.values() if len(own) == 1]
        for factor in self.terms.all_factors:
            stated = factor.coded == name and "," in factor.code.replace(name, "")
            if factor.columns != (name,) or not (stated or factor in main):
                continue
            state = self.spec.transform_state
            coded = _evaluate(self.terms, factor, self.fitted, state, str).values[rows]
            order = np.arange(len(levels))
            if contrasts := self.spec.encoder_state.get(factor.code, (None, {}))[1].get(
                "contrasts"
            ):
                order = np.array([list(contrasts.levels).index(x) for x in coded[:, 0]])
                coded = np.asarray(contrasts.get_coding_matrix(), np.float64)[order]
            if factor.coded == name or (contrasts and not factor.computed):
                orders[factor.code] = _zero_first(coded, order)
            elif np.isin(coded, (0, 1)).all():
                indicators[factor.code] = coded
        if indicators and not orders:
            together = np.hstack(list(indicators.values()))
            orders[" + ".join(indicators)] = _zero_first(together, np.arange(len(levels)))
        return orders

    def _require_same_meaning(self, factor: Factor, frame: pd.DataFrame, locate: Locate) -> None:
        """A row's value must not depend on which other rows it is evaluated with."""

        def evaluate(rows: pd.DataFrame) -> _Evaluated:
            def where(bad: NDArray) -> str:
                return locate(bad[-len(frame) :])

            return _evaluate(self.terms, factor, rows, self.spec.transform_state, where)

        old, count = evaluate(self.fitted), len(self.fitted)
        together = evaluate(pd.concat([self.fitted, frame], ignore_index=True)).values
        try:
            new = evaluate(frame)
            same = old.equals(together[:count]) and new.equals(together[count:])
        except DataError:  # it fails only for want of the other rows
            same = False
        if not same:
            raise DataError(
                f"The term {factor.code!r} depends on the other rows, as a mean, a rank or a "
                "quantile does, so it would mean something else for new values. Use center() or "
                "scale(), which remember the fit, or write the number in, or make it a column."
            )
        if new.is_factor:
            known = pd.unique(old.values[:, 0])
            if (unseen := ~pd.Series(new.values[:, 0]).isin(known).to_numpy()).any():
                raise DataError(
                    f"The term {factor.code!r} has levels that were not fitted: "
                    f"{few(pd.unique(new.values[unseen, 0]))} ({locate(unseen)}). Its levels are "
                    f"{few(known, 12)}."
                )


def _zero_first(coding: NDArray, ranks: NDArray) -> NDArray:
    """The rows in the order of their ranks, after the one at which all indicators are 0, if any."""
    zero = ~coding.any(axis=1)
    is_reference = zero & (zero.sum() == 1) & np.isin(coding, (0, 1)).all()
    return np.argsort(np.where(is_reference, -1, ranks))


def _without_intercept(matrix: Any) -> NDArray:
    return np.asfortranarray(np.asarray(matrix, np.float64)[:, 1:])

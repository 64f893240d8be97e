"""Reading which values, or which combinations of them, a user means."""

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from eejax.data.tables.arguments import Label
from eejax.inference.stages import Comparison
from eejax.results.report import spell
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few, suggest

ContrastSpec: TypeAlias = str | Sequence[str] | ArrayLike


class Contrasts(NamedTuple):
    """matrix @ values - constants."""

    matrix: NDArray
    constants: NDArray
    names: list[str]


def named_positions(spec: Any, index: pd.Index, terms: Mapping[str, list[str]]) -> list[int] | None:
    """The values that a term or a list of them names; None if `spec` is combinations instead."""
    if np.ndim(spec) > 1 and not all(isinstance(x, tuple) and x in index for x in spec):
        return None
    wanted = [spec] if np.ndim(spec) == 0 else list(spec)
    if not wanted:
        raise DataError("Name at least one term to test.")
    if not any(isinstance(x, str | tuple) for x in wanted):
        return _numbered(wanted, index, listed=np.ndim(spec) == 1)
    names = [spell(label) for label in index]
    found = []
    for term in map(spell, wanted):
        under = (f"{term}, ",) if _is_number(term) else (f"{term}, ", f"{term}[", f"{term}.")
        members = terms.get(term) or [x for x in names if x == term or x.startswith(under)]
        if not members and re.search(r"[-+=*/,]", term):
            return None
        if not members:
            raise DataError(f"There is no term {term!r}. {suggest(term, [*terms, *names])}")
        found += [names.index(name) for name in members]
    return sorted(set(found))


def _numbered(numbers: list[Any], index: pd.Index, *, listed: bool) -> list[int]:
    """Positions, unless they could as well be the coefficients of a contrast."""
    whole = all(isinstance(x, int | np.integer) and 0 <= x < len(index) for x in numbers)
    remedy = f"For a contrast, pass a row in a list, [{numbers}]; for terms, pass their names."
    if not whole or len(set(numbers)) < len(numbers):
        raise DataError(f"{numbers} is no list of positions of the {len(index)} values. {remedy}")
    if listed and len(numbers) == len(index) > 1:
        raise DataError(f"{numbers} could be the positions of all values, or a contrast. {remedy}")
    return sorted(map(int, numbers))


def read_contrasts(spec: ContrastSpec, index: pd.Index) -> Contrasts:
    """From text, a table whose columns are labels, or a matrix."""
    listed = [spec] if isinstance(spec, str) else spec
    if isinstance(listed, list | tuple) and listed and all(isinstance(x, str) for x in listed):
        return _from_text(", ".join(map(str, listed)), [spell(label) for label in index])
    names = None
    if isinstance(spec, pd.DataFrame):
        if len(unknown := spec.columns.difference(index)):
            raise DataError(f"The contrasts' columns {few(unknown)} are not among {few(index)}.")
        spec, names = spec.reindex(columns=index, fill_value=0.0), list(map(str, spec.index))
    try:
        matrix = np.array(spec, np.float64)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape[1:] != (len(index),) or not (len(matrix) and np.isfinite(matrix).all()):
        raise DataError(
            f"Contrasts are text such as 'a - b', or a 2-D array with a row for each and "
            f"{len(index)} finite columns. For one, pass [[1, -1, ...]]."
        )
    names = names or [f"contrast[{k}]" for k in range(len(matrix))]
    return Contrasts(matrix, np.zeros(len(matrix)), names)


def _from_text(text: str, names: list[str]) -> Contrasts:
    """Names hold brackets, commas and minus signs, so Python's parser is shown stand-ins."""
    used: dict[str, str] = {}
    # A name that is a number, as a time is, could be a constant: it needs its backticks.
    bare = [re.escape(x) for x in sorted(names, key=len, reverse=True) if not _is_number(x)]
    pattern = rf"`([^`]*)`|(?<![\w.])({'|'.join(bare) or '(?!)'})(?![\w.\[])"

    def stand_in(found: re.Match[str]) -> str:
        if (name := found[1] or found[2]) not in names:
            raise DataError(f"There is no value {name!r}. {suggest(name, names)}")
        return used.setdefault(name, f"_{len(used)}_")

    code = re.sub(pattern, stand_in, text).replace("\N{MINUS SIGN}", "-")
    code = re.sub(  # or the e of 1e-3 would pass for a name
        r"(?<![\w.])[\d.]+[eE][-+]?\d+", lambda x: np.format_float_positional(float(x[0])), code
    )
    if unknown := re.search(r"(?<![\w.])(?!_\d+_)[^\W\d][\w.]*(\[[^\]]*\])?", code):
        raise DataError(f"There is no value {unknown[0]!r}. {suggest(unknown[0], names)}")
    if not used:
        raise DataError(f"{text!r} names no value. Put names that are numbers in backticks.")
    try:
        rows = np.array([_equation(part, len(used)) for part in code.split(",")])
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise DataError(f"{text!r} is not a linear combination, such as 'a - 2 * b'.") from error
    matrix = np.zeros((len(rows), len(names)))
    matrix[:, [names.index(name) for name in used]] = rows[:, :-1]
    back = {own: name for name, own in used.items()}
    labels = [re.sub(r"_\d+_", lambda x: back[x[0]], part).strip() for part in code.split(",")]
    return Contrasts(matrix, -rows[:, -1] + 0.0, labels)


def _equation(code: str, size: int) -> NDArray:
    """Its left side less any right side, as coefficients and then a constant."""
    left, *right = (
        _linear(ast.parse(" ".join(x.split()), mode="eval").body, size) for x in code.split("=")
    )
    if len(right) > 1:
        raise ValueError(code)
    return left - sum(right)


def _linear(node: ast.expr, size: int) -> NDArray:
    """An expression's coefficients and then its constant. One that is not linear is refused."""
    if isinstance(node, ast.Name):
        return 1.0 * (np.arange(size + 1) == int(node.id.strip("_")))
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return np.append(np.zeros(size), node.value)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd | ast.USub):
        return _linear(node.operand, size) * (-1 if isinstance(node.op, ast.USub) else 1)
    if isinstance(node, ast.BinOp):
        left, right = _linear(node.left, size), _linear(node.right, size)
        if isinstance(node.op, ast.Add | ast.Sub):
            return left + right if isinstance(node.op, ast.Add) else left - right
        if isinstance(node.op, ast.Mult) and not (left[:-1].any() and right[:-1].any()):
            return left * right[-1] if left[:-1].any() else right * left[-1]
        if isinstance(node.op, ast.Div) and right[-1] and not right[:-1].any():
            return left / right[-1]
    raise ValueError(ast.unparse(node))


def _is_number(name: str) -> bool:
    return re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", name) is not None


def against_reference(index: pd.Index, reference: Label, ratio: bool) -> tuple[Comparison, Label]:
    """Each other group's values beside the reference's, wherever both have one."""
    groups = index.get_level_values(0)
    if index.names[:2] == ["subgroup", "level"]:
        raise DataError(
            "versus() would pair the levels of unrelated columns. To compare the levels of one "
            "column, use .interactions or wald_test(); for their difference, contrast()."
        )
    if index.names[0] in (None, "time") or groups.nunique() < 2:
        raise DataError(
            "A comparison needs two groups: pass by=, strata or several profiles. For "
            "coefficients, use contrast()."
        )
    reference = groups[0] if reference is None else reference
    if not (chosen := np.asarray(groups == reference)).any():
        raise DataError(f"There is no group {reference!r}. {suggest(reference, groups.unique())}")
    places = pd.Index(np.zeros(len(index)))
    if isinstance(index, pd.MultiIndex):
        places = index.droplevel(0)
    partner = places[chosen].get_indexer(places)
    own = np.flatnonzero(~chosen & (partner >= 0))
    if len(own) < min(chosen.sum(), (~chosen).sum()) / 2 or not len(own):
        raise DataError(
            "The groups have their values at different times, or in different strata. Give the "
            "curve times=; across strata, use contrast()."
        )
    others = np.flatnonzero(chosen)[partner[own]]
    return Comparison(tuple(own.tolist()), tuple(others.tolist()), ratio), reference

"""Checking a new equation before trusting it."""

import functools
from collections.abc import Callable, Iterable

import jax
import numpy as np
import pandas as pd

from eejax.engine.checks import judged_at
from eejax.engine.problem import Problem, read_problem, require_square
from eejax.equations.compose import Equation
from eejax.inference.made_up import require_in_range, require_no_nan_compared
from eejax.results.report import Summary, summarise
from eejax.runtime.arrays import NDArray, PyTree
from eejax.runtime.errors import DataError, few
from eejax.runtime.layouts import EventCells, RiskSets
from eejax.runtime.settings import float64
from eejax.solvers.matrices import invert
from eejax.solvers.nearby import faults, stepped
from eejax.solvers.root import influence_of
from eejax.solvers.system import centre, make_units, value_of
from eejax.tracing.traced import Traced

# Whether it passed, or None if it could not be run, and why.
Finding = tuple[bool | None, str]
Resize = Callable[[PyTree, NDArray], PyTree]

DERIVATIVE_TOLERANCE = 1e-5  # relative, against finite differences
WEIGHT_TOLERANCE = 1e-9  # relative, between weighted and copied units
WORST_CONDITION = 1e10  # of the equilibrated Jacobian
UNITS_TRIED = 5  # whose weights are varied
UNCLEAR = "It is unclear which arrays are by subject, row, event or cell. Pass select=."
LACKS_W = "Some sum, mean or count over units does not carry w, or a unit is paired with itself."
# The arrays of `EventData.risk_sets`, by what they have an entry for.
OF_ROWS = ("x", "row", "id", "last_cell")
OF_EVENTS = ("event_x", "event_row")
OF_CELLS = ("time", "stratum")


class EquationCheck:
    """The result of `check_equation`.

    Attributes:
        table: `passed` (None if a check could not be run) and `detail`, for each check.
        passed: Whether no check failed.
    """

    def __init__(self, findings: dict[str, Finding]) -> None:
        rows = pd.Index(list(findings), name="check")
        self.table = pd.DataFrame(list(findings.values()), rows, ["passed", "detail"], dtype=object)
        self.passed = all(passed is not False for passed, _ in findings.values())

    def summary(self) -> Summary:
        """A report, as text in a terminal and as HTML in a notebook."""
        words = {True: "ok", False: "FAILED", None: "not run"}
        facts = tuple(
            (name, f"{words[ok]}. {detail}") for name, ok, detail in self.table.itertuples()
        )
        return summarise("Equation check", facts)

    def __repr__(self) -> str:
        failed = [str(name) for name, passed in self.table.passed.items() if passed is False]
        return f"<EquationCheck: {'failed: ' + ', '.join(failed) if failed else 'passed'}>"


@float64
def check_equation(
    equation: Equation,
    data: PyTree,
    theta: PyTree,
    *,
    units: int | None = None,
    select: Resize | None = None,
) -> EquationCheck:
    """Test that an equation behaves as the sandwich and the bootstrap assume.

    It checks that the function traces with the right shape, that no index is out of range and no
    missing value is compared, that its derivatives in theta and in w match finite differences, that
    weight 0 equals dropping a unit and weight 2 copying it, and that the Jacobian is well
    conditioned. An equation with comparisons must not jump within a standard error of `theta`.

    Args:
        equation, data, units: As in `solve`.
        theta: Where to check: a plausible value, better not all zeros.
        select: `select(data, units)` builds the data for an array of positions of units, in which
            some may be missing or repeated. By default it takes those rows of every array, or of
            the arrays of `risk_sets`, those subjects.

    Example:
        >>> careless = lambda theta, y, w: w @ (y - y.mean()) - theta
        >>> ee.check_equation(careless, np.arange(30.0), 1.0)
        <EquationCheck: failed: weight 0 drops a unit, weight 2 copies a unit>
    """
    try:
        problem = read_problem(equation, data, theta, units, checked=False)
        require_square(problem, equation)
    except DataError as error:
        return EquationCheck({"traces": (False, str(error))})
    start, w, function = problem.start, problem.units.weight, functools.partial(_value, problem)
    at = problem.equation, problem.structure.unflatten(start), problem.data, w
    findings: dict[str, Finding] = {
        "traces": (True, "It has one value per parameter."),
        "indices": _passes(lambda: require_in_range(*at), "None is out of range."),
        "missing values": _passes(
            lambda: require_no_nan_compared(*at, holders=" or ".join(problem.unusable)),
            "None reaches a comparison.",
        ),
    }
    _, jacobian, scores = problem.system.derivatives(start)
    if not all(np.isfinite(x).all() for x in (function(start, w), jacobian, scores)):
        advice = "Make the operands of log, sqrt and division safe before jnp.where."
        return EquationCheck(findings | {"finite": (False, f"It or a derivative is NaN. {advice}")})
    some = np.unique(np.linspace(0, len(w) - 1, UNITS_TRIED).astype(int))
    findings["derivative in theta"] = _match(
        lambda x: function(x, w), start, jacobian, range(len(start))
    )
    findings["derivative in w"] = _match(lambda x: function(start, x), w, scores, some)
    if not scores.any():
        findings["derivative in w"] = (False, "It is zero: the equation does not use w.")
    for name, copies in (("weight 0 drops a unit", 0), ("weight 2 copies a unit", 2)):
        findings[name] = _reweigh(problem, equation, select, some, copies, scores)
    findings["conditioning"] = _conditioning(jacobian)
    if problem.equation.is_piecewise and findings["conditioning"][0]:
        findings["no jumps"] = _continuity(problem, jacobian, scores)
    return EquationCheck(findings)


def _value(problem: Problem, theta: NDArray, w: NDArray) -> NDArray:
    units = problem.units._replace(weight=w)
    return np.asarray(value_of(problem.system.equation, theta, problem.data, units))


def _continuity(problem: Problem, jacobian: NDArray, scores: NDArray) -> Finding:
    system, inverse = problem.system, np.asarray(invert(jacobian).matrix)
    influence = np.asarray(influence_of(inverse, centre(scores, problem.units)[0].T))
    jumps = faults(stepped(system, inverse), problem.start, influence).jumps
    if jumps.any():
        names = few(np.array(problem.names)[jumps])
        return False, f"Its derivative misses jumps in {names}, so ee.solve uses differences."
    return (
        True,
        "It has kinks or guards, but its derivative matches differences a standard error wide.",
    )


def _match(
    function: Callable[[NDArray], NDArray], point: NDArray, exact: NDArray, inputs: Iterable[int]
) -> Finding:
    """The best of several step sizes, since the right one depends on the scale of the input."""
    worst, row_size = 0.0, np.abs(exact).max(axis=1)
    for index in inputs:
        errors = []
        for step in max(1.0, abs(point[index])) * 10.0 ** -np.arange(2, 12, 1.5):
            move = step * (np.arange(len(point)) == index)
            slope = np.asarray(function(point + move) - function(point - move)) / (2 * step)
            size = np.abs(slope) + np.abs(exact[:, index]) + 1e-3 * row_size
            errors.append(np.abs(slope - exact[:, index]) / np.where(size > 0, size, 1.0))
        worst = max(worst, np.nan_to_num(errors, nan=1.0).min(axis=0).max())
    detail = f"The relative difference from finite differences is {worst:.1g}."
    passed = bool(worst < DERIVATIVE_TOLERANCE)
    return passed, detail if passed else f"{detail} Look for a kink, a jump or stop_gradient."


def _reweigh(
    problem: Problem,
    equation: Equation,
    select: Resize | None,
    units: NDArray,
    copies: int,
    scores: NDArray,
) -> Finding:
    """Whether giving these units a weight of `copies` equals having so many copies of them."""
    count, guesses = len(problem.units.weight), False
    if select is None and _has_risk_sets(problem.data):
        select = functools.partial(_take_subjects, count)
        guesses = _is_ambiguous(problem.data, count)
    if select is None:
        if any(leaf.ndim and len(leaf) != count for leaf in jax.tree.leaves(problem.data)):
            return _without_selecting(
                problem, "The arrays do not have one row per unit. Pass select= to run this check."
            )
        select = _take_rows
    w, vector = np.ones(count, int), problem.start + 1e-3 * (np.abs(problem.start) + 1e-3)
    w[units[: count // 2]] = copies
    data, ones = select(problem.data, np.repeat(np.arange(count), w)), np.ones(w.sum())
    try:
        traced = Traced(equation, problem.structure.unflatten(vector), data, ones)
    except DataError as error:
        reason = f"It cannot be run with another number of units. {error}"
        return _without_selecting(problem, UNCLEAR if guesses else reason)
    literal = problem._replace(equation=traced, data=data, units=make_units(ones, None, len(ones)))
    value = _value(literal, vector, ones)
    # An equation may be divided by the number of units or of pairs, since that leaves its root.
    n, fewer = len(ones) / count, (len(ones) - 1) / max(count - 1, 1)
    gap = np.abs(
        np.outer([1, n, fewer, n * n, n * fewer], value) - _value(problem, vector, 1.0 * w)
    )
    size = np.abs(scores).sum(axis=1) + np.abs(_value(problem, vector, problem.units.weight))
    worst = np.nan_to_num(gap.min(axis=0) / np.where(size > 0, size, 1.0), nan=np.inf).max()
    detail = f"The relative difference is {worst:.1g}."
    passed = bool(worst < WEIGHT_TOLERANCE)
    if guesses and not passed:
        return _without_selecting(problem, UNCLEAR)
    return passed, detail if passed else f"{detail} {LACKS_W}{_lines(problem) or ''}"


def _lines(problem: Problem) -> str | None:
    return judged_at(problem, problem.on_vector, problem.start, np.linalg.inv).unweighted_lines()


def _without_selecting(problem: Problem, reason: str) -> Finding:
    """Where units cannot be dropped, a sum without w may still be seen in the program."""
    lines = _lines(problem)
    return (None, reason) if lines is None else (False, LACKS_W + lines)


def _passes(check: Callable[[], None], detail: str) -> Finding:
    try:
        check()
    except DataError as error:
        return False, str(error)
    return True, detail


def _conditioning(jacobian: NDArray) -> Finding:
    if not jacobian.any(axis=1).all():
        return False, (
            "The Jacobian has a row of zeros: theta does not enter that equation, or it is not "
            "smooth, in which case ee.solve uses differences."
        )
    with np.errstate(all="ignore"):
        condition = float(invert(jacobian).condition)
    detail = f"The balanced Jacobian has condition number {condition:.3g}."
    if condition < WORST_CONDITION:
        return True, detail
    return False, f"{detail} Centre the covariates, and remove collinear ones."


def _has_risk_sets(data: PyTree) -> bool:
    return (
        isinstance(data, dict)
        and isinstance(data.get("sets"), RiskSets)
        and isinstance(data.get("events"), EventCells)
        and "subject" in data
    )


def _take_rows(data: PyTree, units: NDArray) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[units] if leaf.ndim else leaf, data)


def _of_units(owner: NDArray, units: NDArray) -> tuple[NDArray, NDArray]:
    """The entries that belong to each of these units in turn, and their new owners."""
    order = np.argsort(owner, kind="stable")
    first, end = (np.searchsorted(owner[order], units, side) for side in ("left", "right"))
    new = np.repeat(np.arange(len(units)), end - first)
    rank = np.arange(len(new)) - np.searchsorted(new, new)
    return order[first[new] + rank], new


def _lengths(data: dict[str, PyTree], count: int) -> list[int]:
    """The numbers of subjects, rows, events and cells. A user's own arrays are known by these."""
    return [count, len(data["subject"]), len(data["events"].cell), len(data["sets"].width)]


def _is_ambiguous(data: dict[str, PyTree], count: int) -> bool:
    known = (*OF_ROWS, *OF_EVENTS, *OF_CELLS, "subject")
    others = (x for key, x in data.items() if key not in known)
    own = [x for x in others if not isinstance(x, RiskSets | EventCells)]
    return any(_lengths(data, count).count(len(x)) > 1 for x in jax.tree.leaves(own) if x.ndim)


def _take_subjects(count: int, data: dict[str, PyTree], units: NDArray) -> dict[str, PyTree]:
    """`select` for the arrays of `risk_sets`."""
    rows, subject = _of_units(data["subject"], units)
    events = _of_units(data["events"].subject, units)[0]

    def by_length(leaf: NDArray) -> NDArray:
        choices = zip(_lengths(data, count), (units, rows, events), strict=False)
        return next((leaf[own] for length, own in choices if leaf.shape[:1] == (length,)), leaf)

    def selected(key: str, value: PyTree) -> PyTree:
        if isinstance(value, RiskSets):
            return value._replace(first=_take_rows(value.first, rows), end=value.end[rows])
        if isinstance(value, EventCells):
            own, owner = _of_units(np.asarray(value.subject), units)
            return jax.tree.unflatten(
                jax.tree.structure(value), [owner, value.cell[own], value.mass[own]]
            )
        if key in OF_ROWS or key in OF_EVENTS:
            return _take_rows(value, rows if key in OF_ROWS else events)
        return value if key in OF_CELLS else jax.tree.map(by_length, value)

    return {key: selected(key, value) for key, value in data.items()} | {"subject": subject}

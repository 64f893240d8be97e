"""Everyday estimating equations, and those for the effect of a binary treatment.

Each takes the keys of its columns in `data`. `x` is the key of a matrix, or a list of keys of
columns, in which a number is a constant, such as 1 for the intercept. Inside `stack`, each finds
its own part of theta by the name that it was given, and the parts that it builds on by theirs.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from eejax.equations.compose import Columns, Equation, Part, Regression, Requirement
from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.errors import DataError, require_choice, suggest
from eejax.runtime.settings import usual_arithmetic

Family: TypeAlias = Literal["linear", "logistic", "poisson"]

INVERSE_LINKS: dict[str, Callable[[jax.Array], jax.Array]] = {
    "linear": lambda eta: eta,
    "logistic": jax.nn.sigmoid,
    "poisson": jnp.exp,
}
Others = Mapping[str, Equation]


def keys_of(x: Columns) -> list[str | float]:
    return [x] if isinstance(x, str) else list(x)


def row_of(row: PyTree, x: Columns) -> jax.Array:
    """One row of the design that `x` names, as a vector."""
    # Each fit traces this again, and jnp's atleast_1d and concatenate are slow to trace.
    parts = [jnp.asarray(row[key] if isinstance(key, str) else key, float) for key in keys_of(x)]
    return jax.lax.concatenate([z if z.ndim else jax.lax.broadcast(z, [1]) for z in parts], 0)


def _require_positive(argument: str, value: float) -> None:
    if not value > 0:
        raise DataError(f"{argument} must be positive; got {value!r}.")


@usual_arithmetic
def smoothed_indicator(x: Array | float, bandwidth: float) -> jax.Array:
    """Phi(x / bandwidth), a stand-in for 1{x > 0} whose derivative is not zero.

    It changes what is estimated, by much unless the density of x is nearly constant within a
    bandwidth of 0. `solve` and `minimize` take the indicator itself.

    Example:
        >>> float(ee.equations.smoothed_indicator(0.0, bandwidth=0.1))
        0.5
    """
    return jax.scipy.special.ndtr(x / bandwidth)


def mean_variance(y: str) -> Equation:
    """(y - m, (y - m)^2 - v), for theta = (m, v).

    Example:
        >>> ee.solve(ee.equations.mean_variance("y"), sample, [0.0, 1.0]).params.round(2).tolist()
        [0.46, 2.31]
    """

    def psi(own: Array, theta: PyTree, row: PyTree) -> Array:
        return jnp.stack([row[y] - own[0], (row[y] - own[0]) ** 2 - own[1]])

    return Part(psi)


def glm(y: str, x: Columns, family: Family = "linear", *, offset: str | None = None) -> Equation:
    """(y - m(x'beta + offset)) x, for `"linear"`, `"logistic"` or `"poisson"` regression.

    Example:
        >>> logistic = ee.equations.glm("a", [1, "x"], "logistic")
        >>> ee.solve(logistic, sample, np.zeros(2)).params.round(2).tolist()
        [0.06, 0.86]
    """
    require_choice("family", family, INVERSE_LINKS)

    def psi(own: Array, theta: PyTree, row: PyTree) -> Array:
        shift = 0.0 if offset is None else row[offset]
        residual = row[y] - INVERSE_LINKS[family](row_of(row, x) @ own + shift)
        valid = (row[y] >= 0) & (row[y] <= 1) if family == "logistic" else True
        return jnp.where(valid, residual, jnp.nan) * row_of(row, x)

    proportion = Requirement(
        column=y,
        holds=lambda data, own: (data[y] >= 0) & (data[y] <= 1),
        wording="lie between 0 and 1, as the outcome of a logistic regression",
        remedy="Code it 1 where the outcome occurred and 0 elsewhere.",
    )
    requirements = (proportion,) if family == "logistic" else ()
    return Part(psi, requirements, Regression(y=y, x=x, family=family, offset=offset))


def multinomial(y: str, x: Columns) -> Equation:
    """(1{y = k} - p_k) x, for y coded 0, 1, ... and theta of shape (levels - 1, terms).

    Level 0 is the reference.

    Example:
        >>> levels = ee.equations.multinomial("a", [1, "x"])
        >>> ee.solve(levels, sample, np.zeros((1, 2))).theta.round(2).tolist()
        [[0.06, 0.86]]
    """

    def psi(own: Array, theta: PyTree, row: PyTree) -> Array:
        observed = row[y] == jnp.arange(len(own) + 1)
        residual = observed - jax.nn.softmax(jnp.append(0.0, own @ row_of(row, x)))
        # A code with no row of theta must not pass for the reference.
        return jnp.outer(jnp.where(observed.any(), residual[1:], jnp.nan), row_of(row, x))

    levels = Requirement(
        column=y,
        holds=lambda data, own: np.isin(data[y], np.arange(len(own) + 1)),
        wording="hold 0 for the reference level, and 1, 2, ... for the rows of theta",
        remedy="Code the levels from 0, and give `init` a row for each of the others.",
    )
    return Part(psi, (levels,))


def huber(y: str, x: Columns, threshold: float = 1.345) -> Equation:
    """clip(y - x'beta, -threshold, threshold) x. The threshold is in the units of y.

    Start near the answer, as from least squares: far from it every residual is clipped.

    Example:
        >>> robust = ee.equations.huber("y", [1, "x"])
        >>> ee.solve(robust, sample, np.zeros(2)).theta.round(2).tolist()
        [0.57, 1.12]
    """
    _require_positive("threshold", threshold)

    def psi(own: Array, theta: PyTree, row: PyTree) -> Array:
        return jnp.clip(row[y] - row_of(row, x) @ own, -threshold, threshold) * row_of(row, x)

    return Part(psi)


def quantile(y: str, x: Columns, q: float = 0.5, *, bandwidth: float | None = None) -> Equation:
    """(q - 1{y < x'beta}) x, for quantile regression.

    A `bandwidth`, in the units of y, puts `smoothed_indicator` in place of the indicator. That
    biases the estimate where the outcome is skewed.

    Example:
        >>> median = ee.equations.quantile("y", [1, "x"], 0.5)
        >>> ee.solve(median, sample, np.zeros(2)).params.round(1).tolist()
        [0.6, 1.1]
    """
    if bandwidth is not None:
        _require_positive("bandwidth", bandwidth)
    if not 0 < q < 1:
        raise DataError(f"q must lie between 0 and 1; got {q!r}.")

    def psi(own: Array, theta: PyTree, row: PyTree) -> Array:
        excess = row_of(row, x) @ own - row[y]
        if bandwidth is not None:
            return (q - smoothed_indicator(excess, bandwidth)) * row_of(row, x)
        # A missing outcome must not pass for a large one.
        return jnp.where(jnp.isnan(excess), jnp.nan, q - (excess > 0)) * row_of(row, x)

    return Part(psi)


def ridge(equation: Equation, penalty: ArrayLike) -> Equation:
    """Another equation of this catalogue, with penalty * theta taken from each row.

    `penalty` is a number, or one per coefficient; give the intercept 0. The SEs describe the
    shrunken coefficients, so intervals need not cover the unshrunken ones.

    Example:
        >>> shrunk = ee.equations.ridge(ee.equations.glm("y", [1, "x"]), [0.0, 0.1])
        >>> ee.solve(shrunk, sample, np.zeros(2)).params.round(2).tolist()
        [0.54, 0.96]
    """
    if not isinstance(equation, Part):
        raise DataError(
            "ridge takes an equation from ee.equations. In your own, subtract the term."
        )
    return _penalised(equation, np.asarray(penalty))


def _penalised(part: Part, penalty: NDArray) -> Part:
    within = part.within
    return dataclasses.replace(
        part,
        psi=lambda own, theta, row: part.psi(own, theta, row) - penalty * own,
        within=None if within is None else lambda others: _penalised(within(others), penalty),
    )


def instrumental(y: str, x: Columns, instruments: Columns) -> Equation:
    """(y - x'beta) z. With more instruments z than terms, use it with `ee.gmm`.

    Example:
        >>> iv = ee.equations.instrumental("y", [1, "a"], instruments=[1, "x"])
        >>> ee.solve(iv, sample, np.zeros(2)).theta.round(2).tolist()
        [-2.45, 5.82]
    """
    return Part(lambda own, theta, row: (row[y] - row_of(row, x) @ own) * row_of(row, instruments))


def _coefficients(theta: PyTree, role: str, name: str) -> Array:
    if not isinstance(theta, dict) or name not in theta:
        known = suggest(name, theta) if isinstance(theta, dict) else ""
        raise DataError(
            f"There is no {role} model named {name!r}. Stack one under that name, or give its "
            f"name as {role}=. {known}"
        )
    return theta[name]


def _regression(others: Others, name: str) -> Regression | None:
    model = others.get(name)
    return model.regression if isinstance(model, Part) else None


class _Weighting(NamedTuple):
    """Inverse propensities, from the logistic model that is stacked under `name`."""

    treatment: str
    x: Columns
    name: str

    def inverse_probabilities(self, theta: PyTree, row: PyTree) -> tuple[Array, Array]:
        odds = jnp.exp(row_of(row, self.x) @ _coefficients(theta, "propensity", self.name))
        arm = row[self.treatment]
        arm = jnp.where((arm == 0) | (arm == 1), arm, jnp.nan)
        return arm * (1 + 1 / odds), (1 - arm) * (1 + odds)

    def requirements(self, others: Others) -> tuple[Requirement, ...]:
        """Coefficients that were fitted to other columns would give wrong weights silently."""
        binary = Requirement(
            column=self.treatment,
            holds=lambda data, own: np.isin(data[self.treatment], (0, 1)),
            wording="be 1 for the treated and 0 for the controls",
            remedy="Recode it.",
        )
        if (model := _regression(others, self.name)) is None:
            return (binary,)
        if model.family != "logistic" or model.offset is not None:
            raise DataError(
                f"The propensity model {self.name!r} must be a logistic regression with no offset."
            )
        modelled = Requirement(
            column=self.treatment,
            holds=lambda data, own: data[self.treatment] == data[model.y],
            wording=f"equal {model.y!r}, which is what the propensity model predicts",
            remedy="Use one column for both.",
        )
        same_terms = Requirement(
            column=self.x,
            holds=lambda data, own: _same_columns(data, self.x, model.x),
            wording=f"equal {model.x!r}, the terms of the propensity model",
            remedy="Give the same terms in the same order.",
        )
        return binary, modelled, same_terms


def _same_columns(data: PyTree, one: Columns, other: Columns) -> Array:
    def columns(x: Columns) -> list[Array]:
        arrays = [np.asarray(data[key] if isinstance(key, str) else key) for key in keys_of(x)]
        return [column for array in arrays for column in (array.T if array.ndim == 2 else [array])]

    pairs = zip(columns(one), columns(other), strict=True)
    return np.all(np.broadcast_arrays(*(a == b for a, b in pairs)), axis=0)


class _Prediction(NamedTuple):
    """Both counterfactual means, from the outcome model that is stacked under `name`."""

    treated: Columns
    control: Columns
    family: str | None
    name: str
    offset: str | None = None

    def within(self, others: Others) -> "_Prediction":
        """With the family and the offset of the outcome model."""
        if self.family is not None:
            require_choice("family", self.family, INVERSE_LINKS)
        if (model := _regression(others, self.name)) is None:
            return self
        if self.family not in (None, model.family):
            raise DataError(
                f"family={self.family!r} disagrees with the outcome model {self.name!r}, which is "
                f"{model.family}. Leave it out."
            )
        terms = keys_of(model.x)
        for term, one, other in zip(terms, *map(keys_of, self[:2]), strict=False):
            misplaced = isinstance(one, str) and one == other != term and one in terms
            if misplaced and len(terms) == len(keys_of(self.treated)):
                raise DataError(
                    f"`treated` and `control` have {one!r} where the outcome model has {term!r}. "
                    f"Give them in its order: {terms!r}."
                )
        return self._replace(family=model.family, offset=model.offset)

    def means(self, theta: PyTree, row: PyTree) -> tuple[Array, Array]:
        beta = _coefficients(theta, "outcome", self.name)
        shift = 0.0 if self.offset is None else row[self.offset]
        mean = INVERSE_LINKS[self.family or "linear"]
        treated, control = (row_of(row, x) @ beta + shift for x in (self.treated, self.control))
        return mean(treated), mean(control)


def _effect(
    y: str | None, weighting: _Weighting | None, prediction: _Prediction | None
) -> Equation:
    """Each arm's mean of m + (y - m) / Pr(arm) in it. Without a model, m or the weight is 0."""

    def build(others: Others) -> Part:
        outcome = None if prediction is None else prediction.within(others)

        def psi(own: Array, theta: PyTree, row: PyTree) -> Array:
            treated, control = (0.0, 0.0) if outcome is None else outcome.means(theta, row)
            if weighting is not None:
                if_treated, if_control = weighting.inverse_probabilities(theta, row)
                treated = treated + if_treated * (row[y] - treated)
                control = control + if_control * (row[y] - control)
            return jnp.stack([own[1] - own[2] - own[0], treated - own[1], control - own[2]])

        return Part(psi, () if weighting is None else weighting.requirements(others))

    # It is built again within a stack, where it can read the other models.
    return dataclasses.replace(build({}), within=build)


def ipw(y: str, treatment: str, x: Columns, *, propensity: str = "propensity") -> Equation:
    """Means of a y / e and (1 - a) y / (1 - e), for theta = (effect, treated, control).

    Stack it with the logistic regression of the treatment on `x`, under the name `propensity`.

    Example:
        >>> both = ee.stack(
        ...     propensity=ee.equations.glm("a", [1, "x"], "logistic"),
        ...     means=ee.equations.ipw("y", "a", [1, "x"]),
        ... )
        >>> init = {"propensity": np.zeros(2), "means": np.zeros(3)}
        >>> ee.solve(both, sample, init).theta["means"].round(2).tolist()
        [1.14, 1.0, -0.14]
    """
    return _effect(y, _Weighting(treatment, x, propensity), None)


def g_formula(
    treated: Columns, control: Columns, family: Family | None = None, *, outcome: str = "outcome"
) -> Equation:
    """Means of the predictions m_1 and m_0, for theta = (effect, treated, control).

    Stack it with a `glm` under the name `outcome`. `treated` and `control` are that model's columns
    with the treatment set to 1 and to 0. The family and any offset are that model's. Give
    `family` only for an outcome model of your own, which is otherwise taken to be linear.

    Example:
        >>> both = ee.stack(
        ...     outcome=ee.equations.glm("y", [1, "a", "x"]),
        ...     means=ee.equations.g_formula([1, 1, "x"], [1, 0, "x"]),
        ... )
        >>> init = {"outcome": np.zeros(3), "means": np.zeros(3)}
        >>> ee.solve(both, sample, init).theta["means"].round(2).tolist()
        [1.2, 1.06, -0.13]
    """
    return _effect(None, None, _Prediction(treated, control, family, outcome))


def aipw(
    y: str,
    treatment: str,
    x: Columns,
    treated: Columns,
    control: Columns,
    family: Family | None = None,
    *,
    propensity: str = "propensity",
    outcome: str = "outcome",
) -> Equation:
    """Means of m_1 + a (y - m_1) / e and its control twin, for theta = (effect, treated, control).

    It takes the arguments of `ipw`, then those of `g_formula`, and is stacked with both models.

    Example:
        >>> three = ee.stack(
        ...     propensity=ee.equations.glm("a", [1, "x"], "logistic"),
        ...     outcome=ee.equations.glm("y", [1, "a", "x"]),
        ...     means=ee.equations.aipw("y", "a", [1, "x"], [1, 1, "x"], [1, 0, "x"]),
        ... )
        >>> init = {"propensity": np.zeros(2), "outcome": np.zeros(3), "means": np.zeros(3)}
        >>> ee.solve(three, sample, init).theta["means"].round(2).tolist()
        [1.17, 1.02, -0.15]
    """
    prediction = _Prediction(treated, control, family, outcome)
    return _effect(y, _Weighting(treatment, x, propensity), prediction)

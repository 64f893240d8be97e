"""The catalogue's equations for the effect of a binary treatment on a plain outcome."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from eejax.equations.catalogue import INVERSE_LINKS, Family, keys_of, row_of
from eejax.equations.compose import Columns, Equation, Part, Regression, Requirement
from eejax.runtime.arrays import Array, PyTree
from eejax.runtime.errors import DataError, require_choice, suggest

Others = Mapping[str, Equation]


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

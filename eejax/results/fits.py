"""The results of one equation on many data sets, as tables with a row for each."""

import dataclasses
from collections.abc import Iterator
from typing import Literal, NamedTuple, Protocol, get_args

import numpy as np
import pandas as pd
from scipy import special

from eejax.data.tables.arguments import Label
from eejax.inference.weights import resolve_seed
from eejax.parallel.executors import Executor
from eejax.resampling.refit import TOLERANCE
from eejax.results.bootstrap_limits import Distribution, deviations
from eejax.results.description import Description
from eejax.results.doubts import Doubts
from eejax.results.fit import Fit
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import (
    EejaxError,
    counted,
    few,
    require_choice,
    require_count,
    require_level,
    require_memory,
    require_positive,
    warn,
)

Method = Literal["widened", "percentile", "basic"]


class Outcomes(NamedTuple):
    """Each array has a row for each data set, which is NaN if that has no fit."""

    theta: NDArray
    errors: NDArray
    widened: NDArray  # the errors behind the default limits
    freedom: NDArray
    thin: NDArray  # true where there are no limits: see `Doubts`
    draws: NDArray  # (sets, resamples, p)
    messages: NDArray  # of its error, or of its warnings

    @classmethod
    def empty(cls, sets: int, resamples: int, size: int) -> "Outcomes":
        theta, errors, widened, freedom = np.full((4, sets, size), np.nan)
        draws, thin = np.full((sets, resamples, size), np.nan), np.zeros((sets, size), bool)
        return cls(theta, errors, widened, freedom, thin, draws, np.full(sets, "", object))


class Resampling(NamedTuple):
    resamples: int = 0
    seed: int = 0
    tolerance: float = TOLERANCE


class Source(Protocol):
    """The equation and its data sets, which can be solved again."""

    def alone(self, position: int) -> Fit: ...

    def outcomes(
        self, resampling: Resampling, executor: Executor | None, progress: bool | None
    ) -> Outcomes: ...


class _Tables:
    def __init__(self, keys: pd.Index, terms: pd.Index, outcomes: Outcomes) -> None:
        self._keys, self._terms, self._outcomes = keys, terms, outcomes
        failed, told = ~self.converged.to_numpy(), outcomes.messages != ""
        if failed.any():
            self._warn(failed, "no fit, and NaN for every value")
        if (told & ~failed).any():
            self._warn(told & ~failed, "a warning")

    def _warn(self, which: NDArray, what: str) -> None:
        count, first = which.sum(), self._outcomes.messages[which][0]
        warn(
            f"Of {counted(len(which), 'data set')}, {count:,} {'has' if count == 1 else 'have'} "
            f"{what} ({few(self._keys[which])}); `messages` has each reason. The first: {first}"
        )

    def _wide(self, values: NDArray) -> pd.DataFrame:
        rows = values.reshape(len(self._keys), -1)
        return pd.DataFrame(rows, self._keys.copy(), self._terms.copy(), copy=True)

    def _for_each(self, labels: pd.Index) -> pd.MultiIndex:
        """A row for each data set and label."""
        keys, size = self._keys, len(labels)
        levels = [keys.get_level_values(k).repeat(size) for k in range(keys.nlevels)]
        inner = labels.take(np.tile(np.arange(size), len(keys)))
        return pd.MultiIndex.from_arrays([*levels, inner])

    def _long(self, errors: NDArray, p_values: NDArray, limits: NDArray) -> pd.DataFrame:
        low, high = np.where(self._outcomes.thin.ravel(), np.nan, limits.reshape(2, -1))
        columns = {"estimate": self._outcomes.theta, "std_error": errors, "p_value": p_values}
        table = {name: x.flatten() for name, x in columns.items()}
        index = self._for_each(self._terms.rename("term"))
        return pd.DataFrame(table | {"conf_low": low, "conf_high": high}, index)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a row for each data set."""
        return self._wide(self._outcomes.theta)

    @property
    def converged(self) -> pd.Series:
        """Whether each data set has a fit."""
        return pd.Series(~np.isnan(self._outcomes.theta[:, 0]), self._keys.copy(), name="converged")

    @property
    def messages(self) -> pd.Series:
        """Why each data set has no fit, or what its fit warned of; otherwise empty."""
        return pd.Series(self._outcomes.messages, self._keys.copy(), name="message", copy=True)

    def __len__(self) -> int:
        return len(self._keys)

    def __repr__(self) -> str:
        sizes = counted(len(self), "data set"), counted(len(self._terms), "parameter")
        return f"<{type(self).__name__}: {', '.join(sizes)}, {(~self.converged).sum():,} failed>"


class Fits(_Tables):
    """The result of `solve_each`. `fits[key]` is that data set's own `Fit`."""

    def __init__(self, keys: pd.Index, terms: pd.Index, outcomes: Outcomes, source: Source) -> None:
        self._source = source
        super().__init__(keys, terms, outcomes)

    @property
    def bse(self) -> pd.DataFrame:
        """Their sandwich standard errors."""
        return self._wide(self._outcomes.errors)

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided Wald p-values against 0, which allow for leverage."""
        found = self._outcomes
        with np.errstate(divide="ignore", invalid="ignore"):
            tail = special.stdtr(found.freedom, -np.abs(found.theta) / found.widened)
        return self._wide(np.where(found.thin, np.nan, 2 * tail))

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each data set's `tidy()`, one below the other."""
        require_level(alpha)
        found = self._outcomes
        margin = -special.stdtrit(found.freedom, alpha / 2) * found.widened
        limits = np.array([found.theta - margin, found.theta + margin])
        return self._long(found.errors, self.pvalues.to_numpy(), limits)

    def __getitem__(self, key: Label) -> Fit:
        if key not in self._keys or not isinstance(position := self._keys.get_loc(key), int):
            raise KeyError(f"There is no data set {key!r}. Choose from {few(self._keys)}.")
        fit = self._source.alone(position)
        self._require_same(fit._value, fit._std_error, position)
        return fit

    def __iter__(self) -> Iterator[Label]:
        return iter(self._keys)

    def _require_same(self, theta: NDArray, errors: NDArray, rows: int | slice) -> None:
        """The data sets were not copied, since memory would grow with their number."""
        found = self._outcomes
        slack = 1e-3 * np.nan_to_num(found.errors[rows]) + 1e-9
        now, then = np.array([theta, errors]), np.array([found.theta[rows], found.errors[rows]])
        if not np.allclose(now, then, rtol=1e-9, atol=slack, equal_nan=True):
            raise EejaxError(
                "The data sets, or something that the equation reads, have changed since they "
                "were solved. Call solve_each again."
            )

    def bootstrap(
        self,
        n: int = 1000,
        *,
        seed: int | None = None,
        tolerance: float = TOLERANCE,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> "ResampledFits":
        """A bootstrap within each data set, with the draws that its own `Fit` has for this seed.

        It draws bootstrap counts. The arguments are as in `Estimate.bootstrap`.
        """
        require_count("n", n, least=2)
        require_positive("tolerance", tolerance)
        what = f"{n:,} resamples of each of {counted(len(self), 'data set')}"
        require_memory(4.0 * n * self._outcomes.theta.size, what, "Ask for fewer")
        seed = resolve_seed(seed)
        found = self._source.outcomes(Resampling(n, seed, tolerance), executor, progress)
        self._require_same(found.theta, found.errors, slice(None))
        return ResampledFits(self._keys, self._terms, found, seed)


@dataclasses.dataclass
class _Columns:
    """All data sets' values side by side, as the estimate that a `Distribution` reads."""

    _index: pd.Index
    _value: NDArray
    _for_limits: tuple[NDArray, NDArray]
    _sandwich: NDArray
    _doubts: Doubts
    _description: Description


class ResampledFits(_Tables):
    """The result of `Fits.bootstrap`.

    Attributes:
        seed: Gives the same draws again.
    """

    def __init__(self, keys: pd.Index, terms: pd.Index, outcomes: Outcomes, seed: int) -> None:
        super().__init__(keys, terms, outcomes)
        self.seed, size = seed, outcomes.theta.size
        self._draws = np.moveaxis(outcomes.draws, 1, 0).reshape(-1, size)
        limits = outcomes.widened.ravel(), outcomes.freedom.ravel()
        values = _Columns(
            pd.RangeIndex(size),
            outcomes.theta.ravel(),
            limits,
            outcomes.errors.ravel(),
            Doubts.none(size),
            Description(""),
        )
        self._distribution = Distribution(values, self._draws)

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each data set and resample."""
        index = self._for_each(pd.RangeIndex(len(self._draws), name="resample"))
        rows = self._outcomes.draws.reshape(-1, len(self._terms))
        return pd.DataFrame(rows, index, self._terms, copy=True)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard deviations of the draws."""
        return self._wide(np.linalg.norm(deviations(self._draws), axis=0))

    def tidy(self, alpha: float = 0.05, method: Method | None = None) -> pd.DataFrame:
        """Each data set's `bootstrap().tidy()`, with the limits of that `method`."""
        require_level(alpha)
        require_choice("method", method := method or "widened", get_args(Method))
        found, limits = self._outcomes, self._distribution.limits(method, alpha / 2)
        # Limits of no width, for a value that has no sandwich either, are no limits.
        lacking = np.isnan(found.errors.ravel()) & ~(limits[0] < limits[1])
        lacking |= np.isnan(found.theta.ravel())
        p_values = np.where(
            found.thin.ravel() | lacking, np.nan, self._distribution.p_values(method)
        )
        return self._long(self.bse.to_numpy(), p_values, np.where(lacking, np.nan, limits))

"""The sample size at which any estimator's test has a given power.

A test's z grows as the root of n, so large trials give a first size. Each subject whom they
simulate says twice as much as one in a study that only counts rejections, and costs less. A study
at that size therefore moves it only if it shows that the size is wrong.
"""

import dataclasses
import math
import numbers
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from eejax.data.tables.arguments import Axes, Label
from eejax.eventdata.events import EventData
from eejax.inference.weights import resolve_seed
from eejax.parallel.executors import Executor
from eejax.results.bootstrap_limits import IntervalMethod
from eejax.results.plots import style
from eejax.results.report import Facts, Summary, spell, summarise
from eejax.runtime.errors import DataError, collect_warnings, require_count, require_level, warn
from eejax.simulate.power import Simulator, SizedDesign, Tests
from eejax.simulate.studies import Estimator
from eejax.simulate.trial import Trial

SMALLEST, LARGEST = 4, 50_000  # sizes that are sought
SCOUTED = (200, 800, 3200, 12_800, 51_200)
CLEAR = 2.2  # a mean |z| of five trials, which is 0.8 with an error of 0.27 if there is no effect
LARGE = 25  # times the size sought, so that z is near 14 and its p-value does not underflow
DISAGREES = 2.58  # Monte Carlo errors between a study's power and the target
FEWEST_STUDIES, MOST_STUDIES = 4, 12  # once the first has disagreed
MANY_FAILURES = 0.01
# In trials of a sixteenth of the size, a quarter of the estimates have the wrong sign. Where ten
# such are expected, none is seen once in 20,000 times.
TINY_SHARE, TINY_TRIALS, FEWEST_WRONG_SIGNS = 1 / 16, 200, 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SampleSize:
    """The result of `sample_size`.

    Attributes:
        n, n_mcse: The size, over all arms, and its Monte Carlo error.
        power, power_mcse: The share of trials of that size that rejected, and its error.
        events, first_events, deaths: The numbers expected in such a trial, where first events
            count the subjects who have any. They are NaN unless the design gives `EventData`.
        studies: A row for each study that was run. The last is at `n`.
        target, alpha, seed: The power that was asked for, the level, and the seed that was used.
    """

    n: int
    n_mcse: float
    power: float
    power_mcse: float
    events: float
    first_events: float
    deaths: float
    studies: pd.DataFrame
    target: float
    alpha: float
    seed: int
    _facts: Facts
    _notes: tuple[str, ...]

    def summary(self) -> Summary:
        """A report, with the assumptions of a `Trial`."""
        power = f"{self.power:.3f} (Monte Carlo error {self.power_mcse:.3f})"
        facts = [
            ("Size", f"{self.n:,} (Monte Carlo error {self.n_mcse:,.{int(self.n_mcse < 10)}f})"),
            ("Simulated power", f"{power} in {self.studies.replicates.iloc[-1]:,} trials"),
        ]
        if not np.isnan(self.events):
            expected = f"{self.events:,.0f} events in {self.first_events:,.0f} subjects"
            deaths = f"; {self.deaths:,.0f} deaths" if self.deaths else ""
            facts.append(("Expected", expected + deaths))
        facts += [*self._facts, ("Seed", str(self.seed))]
        title = f"Sample size for {100 * self.target:g}% power"
        return summarise(title, tuple(facts), notes=self._notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Power against size: the normal approximation through `n`, and each study's result."""
        ax, studies = style.axes(ax), self.studies
        sizes = np.linspace(min(self.n / 4, studies.n.min()), max(2 * self.n, studies.n.max()), 200)
        critical = -special.ndtri(self.alpha / 2)
        z = (critical + special.ndtri(self.target)) * np.sqrt(sizes / self.n)
        ax.plot(sizes, special.ndtr(z - critical), label="Normal approximation", **style.line(0))
        look: style.Options = style.point(1) | {"linestyle": "", "markersize": 4}
        margins = 1.96 * studies.power_mcse
        ax.errorbar(studies.n, studies.power, margins, label="Simulated, with 95% limits", **look)
        ax.axhline(self.target, **style.REFERENCE)
        ax.axvline(self.n, **style.REFERENCE)
        ax.set_ylim(0, 1)
        return style.finish(ax, "Sample size", "Power")

    def __repr__(self) -> str:
        power = f"{self.power:.3f} (Monte Carlo error {self.power_mcse:.3f})"
        return f"<Sample size {self.n:,}: simulated power {power}>"


def sample_size(
    design: SizedDesign,
    estimator: Estimator,
    term: Label,
    *,
    power: float = 0.8,
    alpha: float = 0.05,
    seed: int | None = None,
    replicates: int | None = None,
    interval: IntervalMethod | None = None,
    batched: bool = False,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> SampleSize:
    """Find by simulation the size at which the test of one term has a given power.

    Large trials give a first size. A study at that size gives the power of the test as it will be
    run, and if that misses the target by more than chance, further studies correct the size. A
    trial whose analysis fails counts as not rejecting. Sizes up to about 50,000 are sought.

    Args:
        design: A `Trial`, or any `design(rng, n)` that makes one data set. Sizes are multiples of
            `design.block` if it has one, and otherwise even.
        estimator: A function of the data, as for `study`. Its p-value is the test. Without one, its
            limits must exclude 0, or 1 if they are symmetric on the log scale.
        term: The value that is tested, by its name in `params`; `"statistic"` for a test.
        power: The chance of rejecting that is wanted.
        alpha: The level. The tests of eejax are two-sided.
        seed: By default a fresh one, which the result keeps.
        replicates: The trials in a study: by default 1,000, and up to 3,000 for sizes below 1,000.
            Four times as many halve the Monte Carlo errors of both the size and the power.
        interval, batched, executor, progress: As in `study`.

    Returns:
        A result with `n`, the simulated `power`, their errors `n_mcse` and `power_mcse`, the
        expected `events`, `first_events` and `deaths`, and `summary()` and `plot()`.

    Example:
        >>> design = lambda rng, n: rng.normal(0.2, 1, n)
        >>> mean = lambda y: (y.mean(), y.std(ddof=1) / len(y) ** 0.5)
        >>> size = ee.simulate.sample_size(design, mean, "theta", seed=1)
        >>> round(size.n, -1), round(size.power, 1)
        (200, 0.8)
    """
    require_level(alpha)
    if not isinstance(power, numbers.Real) or not alpha < power < 1:
        raise DataError(f"power must lie between alpha and 1 (0.8 for 80%); got {power!r}.")
    if replicates is not None:
        require_count("replicates", replicates, least=100)
    if not (callable(design) and callable(estimator)):
        raise DataError("design must be a function of (rng, n), and estimator one of the data.")
    block = getattr(design, "block", 2)
    require_count("design.block", block)
    seed = resolve_seed(seed)
    rng = np.random.default_rng(seed)
    run = Simulator(design, estimator, term, alpha, rng, interval, batched, executor, progress)
    search = _Search(run, float(power), block, replicates)
    first = search.from_large_trials(search.scout())
    size, studies = search.corrected(first)
    last = studies[-1]
    if last.failures > MANY_FAILURES * last.replicates:
        warn(_failures(last))
    columns = ["n", "replicates", "power", "power_mcse", "failures", "warned"]
    assumed = design._facts(last.n) if isinstance(design, Trial) else ()
    return SampleSize(
        last.n,
        size.error,
        last.power,
        last.power_mcse,
        *_expected_events(design, last.n, rng),
        studies=pd.DataFrame({name: [getattr(x, name) for x in studies] for name in columns}),
        target=float(power),
        alpha=alpha,
        seed=seed,
        _facts=(("Test", f"{spell(term)}: {last.rule}"), *assumed),
        _notes=_notes(studies),
    )


class _Size(NamedTuple):
    """Before it is rounded, with its Monte Carlo error. That is infinite for a mere guess."""

    n: float
    error: float = np.inf


@dataclasses.dataclass(frozen=True)
class _Search:
    run: Simulator
    power: float
    block: int
    replicates: int | None

    @property
    def critical(self) -> float:
        return float(-special.ndtri(self.run.alpha / 2))

    def rounded(self, n: float) -> int:
        return self.block * math.ceil(max(n, SMALLEST) / self.block)

    def replicates_at(self, n: float) -> int:
        """Small trials get more: they are cheap, and the first size is likelier to be wrong."""
        return self.replicates or int(np.clip(round(1e6 / n, -2), 1000, 3000))

    def implied_by(self, tests: Tests) -> _Size:
        """The size at which the mean of z would be that which the power needs."""
        mean = tests.z.mean()
        normal = tests.n * ((self.critical + special.ndtri(self.power)) / mean) ** 2
        # A smaller trial has fewer degrees of freedom, and so a higher critical value.
        freedom = max(tests.freedom * normal / tests.n, SMALLEST - 1)
        critical = -special.stdtrit(freedom, self.run.alpha / 2)
        n = tests.n * ((critical + special.ndtri(self.power)) / mean) ** 2
        return _Size(n, 2 * n * tests.z.std() / np.sqrt(len(tests.z)) / mean)

    def scout(self) -> _Size:
        """A guess, from a few trials of the first size that shows the effect."""
        for n in SCOUTED:
            tests = self.run(self.rounded(n), 5)
            if tests.z.sum() / tests.replicates >= CLEAR:
                return _Size(self.implied_by(tests).n)
        if tests.failures > tests.replicates / 2:
            raise DataError(self.untested(tests))
        raise DataError(
            f"The design has no effect on {self.run.term!r}, or too small a one: trials of "
            f"{tests.n:,} do not show it clearly. Check the effect, the term, and that the design "
            "uses n."
        )

    def untested(self, tests: Tests) -> str:
        cause = tests.first_failure or (
            "The estimator must give it a p-value, a standard error or limits, and a null value: "
            "compare a mean or a rate with another, as by versus()."
        )
        return (
            f"{self.run.term!r} has no test in {tests.failures:,} of {tests.replicates:,} trials "
            f"of {tests.n:,}, so no size has this power. {cause}"
        )

    def from_large_trials(self, guess: _Size) -> _Size:
        """A few of them improve the guess, which sets the size and the number of the rest."""
        size = guess
        for is_pilot in (True, False):
            n = self.rounded(np.clip(LARGE * size.n, SCOUTED[0], 2 * LARGEST))
            subjects = 3 * self.replicates_at(size.n) * size.n
            tests = self.run(n, 10 if is_pilot else max(math.ceil(subjects / n), 20))
            share = len(tests.z) / tests.replicates
            if share < (0.3 if is_pilot else self.power):
                raise DataError(self.untested(tests))
            if np.median(tests.z) == tests.z.max():  # a permutation test's p-value has a floor
                return guess
            size = self.implied_by(tests)
            self.require_within_reach(size.n)
        if tests.all_above_zero:
            self.require_both_signs(size.n)
        return size

    def require_both_signs(self, n: float) -> None:
        """An effect that is tested against 0 falls below it in some small trials."""
        tests = self.run(self.rounded(TINY_SHARE * n), TINY_TRIALS)
        z = (self.critical + special.ndtri(self.power)) * np.sqrt(tests.n / n)
        if tests.all_above_zero and len(tests.z) * special.ndtr(-z) >= FEWEST_WRONG_SIGNS:
            raise DataError(
                f"The estimate of {self.run.term!r} is positive even in {len(tests.z)} trials of "
                f"{tests.n:,}, as a ratio or a rate is, so a test against 0 means nothing. Return "
                "its logarithm or its distance from the null value, with the standard error of "
                "that, and check that the design uses n."
            )

    def require_within_reach(self, n: float) -> None:
        if n > LARGEST:
            raise DataError(
                f"This power needs a size of about {float(f'{n:.2g}'):,.0f}, and simulation seeks "
                f"none above {LARGEST:,}. Check the effect, and that the design uses n; or size a "
                "trial with k times the effect, and multiply by k squared."
            )

    def corrected(self, size: _Size) -> tuple[_Size, list[Tests]]:
        """The final size, and the studies that led to it."""
        replicates, studies = self.replicates_at(size.n), list[Tests]()
        tolerance = DISAGREES * np.sqrt(self.power * (1 - self.power) / replicates)
        for count in range(1, MOST_STUDIES + 1):
            studies.append(last := self.run(self.rounded(size.n), replicates))
            if last.n == self.rounded(SMALLEST) and last.power > self.power + tolerance:
                raise DataError(
                    f"Even a size of {last.n} has a power of {last.power:.2f}. Check the effect, "
                    "the null value of the test, and that the design uses n."
                )
            better = self.fitted(studies)
            # In a small trial, one block can add more power than the tolerance.
            agrees = abs(last.power - self.power) <= tolerance or self.rounded(better.n) == last.n
            # One study that disagrees may be a fluke, so a new size must rest on several.
            if agrees and count == 1 and np.isfinite(size.error):
                return size, studies
            if agrees and count >= FEWEST_STUDIES:
                return better, studies
            self.require_within_reach(better.n)
            size = better
        seen = ", ".join(f"{x.power:.2f} at {x.n:,}" for x in studies[-4:])
        raise DataError(
            f"The power does not settle at {self.power:g} as the size changes: it was {seen}. "
            "Check that the design uses n, and the level of the test with study()."
        )

    def fitted(self, studies: list[Tests]) -> _Size:
        """Where a line through the probits of power, against the root of n, meets the target."""
        counts = np.array([(x.n, x.rejections, x.replicates) for x in studies])
        sizes, rejections, replicates = counts.T
        power, target = (rejections + 0.5) / (replicates + 1), special.ndtri(self.power)
        probit = special.ndtri(power)
        variance = 2 * np.pi * np.exp(probit**2) * power * (1 - power) / replicates
        variance += ((probit - target) / 2) ** 4  # far from the target, the line may bend
        # A loose point at n = 0 gives the slope that theory expects, until the studies show theirs.
        roots = np.sqrt(np.append(sizes, 0) / sizes[-1])
        heights, variance = np.append(probit, -self.critical), np.append(variance, 1.0)
        (slope, level), covariance = np.polyfit(roots, heights, 1, w=variance**-0.5, cov="unscaled")
        if slope <= 0:
            return _Size(sizes[-1] * (4 if probit[-1] < target else 0.25))
        root = np.clip((target - level) / slope, 0.5, 2)
        error = np.sqrt(np.array([root, 1]) @ covariance @ np.array([root, 1])) / slope
        return _Size(float(sizes[-1] * root**2), float(2 * sizes[-1] * root * error))


def _expected_events(
    design: SizedDesign, n: int, rng: np.random.Generator
) -> tuple[float, float, float]:
    """The mean numbers of events, of subjects with any, and of deaths."""
    counts = []
    for _ in range(int(np.clip(300_000 // n, 20, 500))):
        with collect_warnings():
            data = design(rng, n)
        if not isinstance(data, EventData):
            return np.nan, np.nan, np.nan
        records = data._records
        counts.append((data.n_events, len(np.unique(records.event_subject)), records.dead.sum()))
    events, first_events, deaths = np.mean(counts, axis=0).tolist()
    return events, first_events, deaths


def _failures(tests: Tests) -> str:
    return (
        f"The analysis gave no test in {tests.failures:,} of {tests.replicates:,} trials of "
        f"{tests.n:,}, which count as not rejecting."
    ) + f" First: {tests.first_failure}" * bool(tests.first_failure)


def _notes(studies: list[Tests]) -> tuple[str, ...]:
    first, last = studies[0], studies[-1]
    notes = ["The size comes from large trials, and the simulated power agrees with it."]
    if len(studies) > 1:
        notes = [
            f"A first size of {first.n:,} had a power of {first.power:.3f}, and "
            f"{len(studies) - 1} more studies corrected it."
        ]
    if last.failures:
        notes.append(_failures(last))
    if last.warned:
        notes.append(f"The analysis warned in {last.warned:,} trials, whose tests were counted.")
    return tuple(notes)

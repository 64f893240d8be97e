"""A program written against a release keeps working: its names, members and arguments stay.

`python tests/test_released.py > tests/released/<version>.json` records a release.
"""

import dataclasses
import functools
import inspect
import json
import sys
import tomllib
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import eejax as ee

HERE = Path(__file__).parent
MODULES = (ee, ee.equations, ee.solvers, ee.simulate, ee.datasets)
CHANGED_DEFAULTS = {
    # "linear" is still what they take when the outcome model is not from the catalogue.
    ("eejax.equations.g_formula", "family"),
    ("eejax.equations.aipw", "family"),
    ("eejax.fit_rates", "ties"),  # CHANGELOG.md has the step
}


def returned_objects():
    """One of each kind that a public call returns, named by the call."""
    columns = {"id": "id", "start": "tstart", "stop": "tstop", "event": "status"}
    events = ee.EventData.from_intervals(ee.datasets.cgd(), **columns)
    bladder = ee.datasets.bladder()
    deaths = ee.EventData.from_intervals(
        bladder,
        id="id",
        start="start",
        stop="stop",
        event=bladder.status == 1,
        terminal=bladder.status > 1,
    )
    fit, y = ee.fit_rates(events, multiplicative="treat + age"), np.arange(30.0)
    sets = events.risk_sets("treat")

    def mean(theta, y, w):
        return w @ (y - theta)

    return {
        "solve": ee.solve(mean, y, 0.0),
        "gmm": ee.gmm(mean, y, 0.0),
        "check_equation": ee.check_equation(mean, y, 1.0),
        "fit_rates": fit,
        "fit_marginal_mean": ee.fit_marginal_mean(deaths, "number"),
        "fit_pseudo": ee.fit_pseudo(events, "treat", times=[150, 300]),
        "causal_effect": ee.causal_effect(events, treatment="treat", propensity="age", outcome="1"),
        "mean_function": ee.mean_function(events, times=[100]),
        "rate_while_alive": ee.rate_while_alive(deaths, horizon=20),
        "pseudo_score_test": ee.pseudo_score_test(events, by="treat"),
        "bootstrap": fit.bootstrap(5, seed=1),
        "check": fit.check(5, seed=1),
        "summary": fit.summary(),
        "wald_test": fit.wald_test("age"),
        "risk_sets.sets": sets["sets"],
        "risk_sets.events": sets["events"],
        "Newton.solve": ee.solvers.Newton().solve(lambda x: x - 1, jnp.zeros(1), jnp.eye(1)),
    }


def arguments(thing):
    """Each one as `name`, `name=default`, or with `*` in front if it must be given by keyword."""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    marks = {"KEYWORD_ONLY": "*", "VAR_KEYWORD": "**", "VAR_POSITIONAL": "..."}
    return [
        marks.get(x.kind.name, "") + x.name + ("" if x.default is x.empty else f"={x.default!r}")
        for x in parameters
        if x.name != "self"
    ]


def members(thing):
    kind = thing if inspect.isclass(thing) else type(thing)
    inherited = {*dir(str), *dir(Exception)} if issubclass(kind, str | Exception) else set()
    fields = getattr(kind, "__dataclass_fields__", ())
    for name in sorted({*dir(thing), *fields} - inherited):
        if not name.startswith("_") or (name == "__call__" and dataclasses.is_dataclass(kind)):
            member = getattr(kind, name, None)
            yield name, arguments(member) if inspect.isroutine(member) else None


@functools.cache
def interface():
    found = {}
    for module in MODULES:
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            # Results are returned, never built, so their constructors are not public.
            is_result = name in ("Estimate", "EventData", "Fit", "RateFit", "Resamples")
            found[path] = None if is_result else arguments(thing)
            if inspect.isclass(thing):
                found |= {f"{path}.{member}": given for member, given in members(thing)}
    with warnings.catch_warnings(action="ignore"):
        for call, thing in returned_objects().items():
            found |= {f"{call}().{member}": given for member, given in members(thing)}
    return found


def breaks(released, current):
    for path, old in released.items():
        if path not in current:
            yield f"{path} is gone"
        elif old is not None:
            yield from broken_arguments(path, old, current[path] or [])


def broken_arguments(path, old, new):
    places = {x.partition("=")[0].lstrip("*"): place for place, x in enumerate(new)}
    for place, argument in enumerate(old):
        marked, _, default = argument.partition("=")
        name = marked.lstrip("*")
        if name not in places:
            yield f"{path} has lost {name}"
            continue
        now = new[places.pop(name)]
        if name == marked and (now not in new[place : place + 1] or now.startswith("*")):
            yield f"{path} has moved {name}"
        if default and default != now.partition("=")[2] and (path, name) not in CHANGED_DEFAULTS:
            yield f"{path} has another default for {name}"
    for name, place in places.items():
        if "=" not in new[place] and not new[place].startswith(("**", "...")):
            yield f"{path} now requires {name}"


@pytest.mark.parametrize("release", sorted(HERE.glob("released/*.json")), ids=lambda x: x.stem)
def test_a_release_still_holds(release):
    assert list(breaks(json.loads(release.read_text()), interface())) == []


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        ({"f": ["a", "b=1", "c=2", "*d=3", "*e=4"]}, []),
        ({}, ["f is gone"]),
        ({"f": ["a", "b=1"]}, ["f has lost d"]),
        ({"f": ["a", "*b=1", "*d=3"]}, ["f has moved b"]),
        ({"f": ["a", "c=2", "b=1", "*d=3"]}, ["f has moved b"]),
        ({"f": ["a", "b=2", "*d=3"]}, ["f has another default for b"]),
        ({"f": ["a", "b=1", "*d=3", "*e"]}, ["f now requires e"]),
    ],
)
def test_each_kind_of_break_is_seen(now, expected):
    assert list(breaks({"f": ["a", "b=1", "*d=3"]}, now)) == expected


def test_the_package_and_its_metadata_give_one_version():
    project = tomllib.loads((HERE.parent / "pyproject.toml").read_text())["project"]
    assert project["version"] == ee.__version__
    assert f"\nversion: {ee.__version__}\n" in (HERE.parent / "CITATION.cff").read_text()


if __name__ == "__main__":
    entries = (f"{json.dumps(path)}: {json.dumps(given)}" for path, given in interface().items())
    sys.stdout.write("{\n" + ",\n".join(entries) + "\n}\n")

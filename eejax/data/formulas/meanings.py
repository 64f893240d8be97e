"""What the columns of a design stand for, in a reader's words."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from eejax.data.tables.arguments import Label


class Meaning(NamedTuple):
    """Of a coefficient. It says which subjects and events a table counts for it."""

    words: str
    column: str | None = None
    sides: tuple[Label, ...] = ()  # its level and the reference; none for a number
    among: tuple[tuple[str, Label], ...] = ()  # columns and their levels; None for a number at 0
    kind: int | None = None  # the one type of event that it applies to
    of_deaths: bool = False

    def after(self, prefix: str) -> "Meaning":
        return self._replace(words=prefix + self.words)


class _Part(NamedTuple):
    """One of the factors whose product is a column. An indicator has only `among`."""

    factor: str
    meaning: Meaning


def meanings(
    names: list[str], factors: Mapping[str, Sequence[Label]], numbers: Iterable[str]
) -> dict[str, Meaning]:
    """As "dukes: C vs A-B" for "dukes[T.C]", and where that holds if it has interactions.

    `factors` has the levels of each coded factor, and `numbers` are the others.
    """
    known = {x: _Part(x, Meaning(x, x)) for x in numbers}
    origins = {x: Meaning(f"{x} = 0", among=((x, None),)) for x in (*known, *factors)}
    written = " ".join(names)
    for factor, levels in factors.items():
        coded = re.fullmatch(r"[CQ]\((?:`([^`]*)`|['\"](.*?)['\"]|([\w.]+))(,.*)?\)", factor)
        name = factor if coded is None else coded[1] or coded[2] or coded[3]
        unused = [x for x in levels if f"{factor}[T.{x}]" not in written]
        if has_reference := len(unused) == 1:
            origins[factor] = Meaning(f"{name} = {unused[0]}", among=((name, unused[0]),))
        for level in levels:
            alone = Meaning(f"{name} {level}", among=((name, level),))
            contrast = Meaning(f"{name}: {level}")
            if has_reference:
                contrast = Meaning(f"{contrast.words} vs {unused[0]}", name, (level, unused[0]))
            known[f"{factor}[{level}]"] = _Part(factor, alone)
            known[f"{factor}[T.{level}]"] = _Part(factor, contrast)
    parts = _split(names, known, list(origins))
    terms = dict.fromkeys(tuple(x.factor for x in own) for own in parts.values())
    crossed: dict[frozenset[str], dict[str, None]] = {}
    for term in terms:
        for size in range(1, len(term)):
            for some in itertools.combinations(term, size):
                others = dict.fromkeys(x for x in term if x not in some and x in origins)
                crossed.setdefault(frozenset(some), {}).update(others)
    return {
        name: _product(
            [x.meaning for x in own],
            [origins[x] for x in crossed.get(frozenset(x.factor for x in own), ())],
        )
        for name, own in parts.items()
    }


def _split(
    names: list[str], known: Mapping[str, _Part], factors: list[str]
) -> dict[str, list[_Part]]:
    """Levels and code may hold colons too, so what is known is matched first."""
    if known.keys() >= set(names):
        return {name: [known[name]] for name in names}
    whole, codes = (
        "|".join(map(re.escape, sorted(x, key=len, reverse=True))) for x in (known, factors)
    )
    pattern = re.compile(rf"(?:{whole}|({codes})\[.*?\])(?=:|$)|[^:]+")

    def part(found: re.Match[str]) -> _Part:
        return known.get(found[0]) or _Part(found[1] or found[0], Meaning(found[0]))

    return {name: list(map(part, pattern.finditer(name))) for name in names}


def _product(parts: list[Meaning], origins: list[Meaning]) -> Meaning:
    effects, levels = [x for x in parts if not x.among], [x for x in parts if x.among]
    words = [
        " \N{MULTIPLICATION SIGN} ".join(x.words for x in effects),
        *(x.words for x in levels),
        origins and "at " + " and ".join(x.words for x in origins),
    ]
    own = effects[0] if len(effects) == 1 else Meaning("")
    among = tuple(pair for x in (*levels, *origins) for pair in x.among)
    return own._replace(words=", ".join(map(str, filter(None, words))), among=among)

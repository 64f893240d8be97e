"""Users' text as LaTeX that needs no package."""

import re
import unicodedata

TEXT = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
}
# Signs for mathematics mode, by their names in Unicode.
SIGNS = {
    "LESS-THAN OR EQUAL TO": r"\leq",
    "LESS-THAN OR SLANTED EQUAL TO": r"\leq",
    "GREATER-THAN OR EQUAL TO": r"\geq",
    "GREATER-THAN OR SLANTED EQUAL TO": r"\geq",
    "NOT EQUAL TO": r"\neq",
    "ALMOST EQUAL TO": r"\approx",
    "TILDE OPERATOR": r"\sim",
    "MINUS SIGN": "-",
    "PLUS-MINUS SIGN": r"\pm",
    "MULTIPLICATION SIGN": r"\times",
    "DOT OPERATOR": r"\cdot",
    "INFINITY": r"\infty",
    "SQUARE ROOT": r"\surd",
    "INCREMENT": r"\Delta",
    "PRIME": "'",
}
# TeX has no commands for the letters that look Latin.
LOOK_LATIN = {"Alpha": "A", "Beta": "B", "Epsilon": "E", "Zeta": "Z", "Eta": "H", "Iota": "I"}
LOOK_LATIN |= {"Kappa": "K", "Mu": "M", "Nu": "N", "Rho": "P", "Tau": "T", "Chi": "X"}
LOOK_LATIN |= {"Omicron": "O", "omicron": "o"}
GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (FINAL )?(\w+)( WITH .*)?")
SCRIPTS = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}


def in_latex(text: str) -> str:
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def _character(character: str) -> str:
    if character.isascii():
        return TEXT.get(character, character)
    name, plain = unicodedata.name(character, ""), unicodedata.normalize("NFKC", character)
    if name in SIGNS:
        return f"${SIGNS[name]}$"
    if script := SCRIPTS.get(unicodedata.decomposition(character).partition(" ")[0]):
        return f"{script}{{{in_latex(plain)}}}"
    if plain != character and "\N{FRACTION SLASH}" not in plain:  # such as the micro sign
        return in_latex(plain)
    if (greek := GREEK.fullmatch(name)) and "\u0386" <= character <= "\u03ce":
        letter = greek[3].lower().replace("lamda", "lambda")
        letter = letter.capitalize() if greek[1] == "CAPITAL" else letter
        symbol = LOOK_LATIN.get(letter) or f"\\{'var' if greek[2] else ''}{letter}"
        symbol = rf"\mathrm{{{symbol}}}" if letter in LOOK_LATIN else symbol
        accent = r"\acute" if "TONOS" in name else r"\ddot"
        return f"${accent}{{{symbol}}}$" if greek[4] else f"${symbol}$"
    return character

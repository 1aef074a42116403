"""Users' text stays text, wherever it is written. HTML has ``html.escape``."""

import re
from collections.abc import Iterable

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},  # Options of a preceding \\
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
}
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def one_line(text: object) -> str:
    """Text with no line break and no control character that a terminal would obey."""
    return _CONTROL.sub(" ", str(text))


def latex(text: object) -> str:
    """Text that LaTeX prints as it stands."""
    return "".join(_LATEX.get(character, character) for character in one_line(text))


def spreadsheet(text: object) -> str:
    """Text that a spreadsheet will not run as a formula."""
    line = one_line(text)
    return "'" + line if line.lstrip().startswith(("=", "+", "-", "@")) else line


def plot_label(text: object) -> str:
    """Text that matplotlib neither reads as mathematics nor hides from a legend."""
    line = one_line(text).replace("$", r"\$")
    return " " + line if line.startswith("_") else line


def flag_words(option: str, values: Iterable[str]) -> list[str]:
    """A flag and its values for the command line, where one that starts with - is no flag."""
    words = list(values)
    if any(word.startswith("-") for word in words):
        return [f"{option}={word}" for word in words]
    return [option, *words]

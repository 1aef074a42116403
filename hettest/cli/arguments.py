"""The command line's grammar and its help."""

import re
from argparse import SUPPRESS, ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NoReturn

from hettest import __version__
from hettest.classical.catalogue import CATALOGUE, Entry
from hettest.cli import classical, flags

_EXAMPLES = """\
  hettest demo
  hettest diagnose engel "foodexp ~ income" --brief
  hettest diagnose data.csv "wage ~ age + C(region)" --cluster firm --html report.html
  hettest diagnose data.xlsx '`food exp` ~ income' --sheet 2024 --json
  hettest test breusch-pagan cars "dist ~ speed"
  hettest fit ols cars "dist ~ speed" --cov-type HC3
  hettest fit dqr engel "foodexp ~ income" --plot paths.png
  hettest critical-values bessel --df 1 2 4

Write an awkward column name as Q("food exp") or in backticks, and then put the
formula in single quotes, so that the shell leaves it alone."""

_FILE = """\
text (such as CSV), xlsx, xls, xlsb, ods, Stata, SPSS, SAS or Parquet; - for standard input; or
the bundled data engel or cars"""
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)


class _Parser(ArgumentParser):
    """Bad arguments get one line, like any other bad input.

    `complete` adds the arguments that cost an import, once this command has been chosen.
    """

    def __init__(
        self, *, examples: str, complete: Callable[["_Parser"], None] | None = None, **settings: Any
    ) -> None:
        self._complete = complete
        super().__init__(
            epilog=f"examples:\n{examples}",
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,  # A new flag must never break a script.
            **settings,
        )

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        if self._complete is not None:
            self._complete(self)
            self._complete = None
        for flag in self.get_default("flags") or ():
            if flag.settings.get("type") is flags.numbers:
                args = _join_numbers(args, flag.option)
        return super().parse_known_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"hettest: error: {message}. See '{self.prog} --help'.\n")


def _join_numbers(words: Iterable[str], option: str) -> list[str]:
    """Make one word of the numbers after `option`. A list in argparse would swallow FILE too."""
    joined: list[str] = []
    for word in words:
        if joined[-2:-1] == [option] and _NUMBER.fullmatch(word):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined


def build_parser() -> ArgumentParser:
    """The parser of every command."""
    parser = _Parser(
        prog="hettest",
        description="Does the spread of the errors change, where, by how much, and what then?",
        examples=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"hettest {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(group: Any, name: str, purpose: str, *examples: str, **more: Any) -> _Parser:
        lines = "\n".join(f"  hettest {example}" for example in examples)
        return group.add_parser(name, help=purpose, description=purpose, examples=lines, **more)

    command(
        commands,
        "diagnose",
        "one verdict on a regression, the battery of tests, and what to do next",
        'diagnose engel "foodexp ~ income" --html report.html',
        'diagnose panel.dta "y ~ x" --absorb firm year --cluster firm --brief',
        'diagnose returns.xlsx "ret ~ 1" --time-series --json',
        complete=partial(_add_model, flags.DIAGNOSE),
    )

    test = command(
        commands,
        "test",
        "one classical test",
        'test white engel "foodexp ~ income"',
        'test goldfeld-quandt cars "dist ~ speed" --order-by speed --json',
    )
    tests = test.add_subparsers(dest="test", required=True, metavar="NAME")
    for entry in CATALOGUE.values():
        name, complete = entry.name.replace("_", "-"), partial(_add_test, entry)
        example = f"test {name} data.csv {classical.example(entry)}"
        command(tests, name, classical.PURPOSES[entry.along], example, complete=complete)

    examples = {name: f"fit {name} data.csv {each.example}" for name, each in flags.MODELS.items()}
    fit = command(commands, "fit", "fit one model, and run its test", *examples.values())
    models = fit.add_subparsers(dest="model", required=True, metavar="MODEL")
    for name, each in flags.MODELS.items():
        complete = partial(_add_model, (*each.flags, *flags.EVERY_MODEL))
        command(models, name, each.purpose, examples[name], complete=complete)

    command(
        commands,
        "compare",
        "least squares, its robust standard errors, FGLS and DQR side by side",
        'compare engel "foodexp ~ income" --scale "~ np.log(income)"',
        complete=partial(_add_analysis, own=flags.COMPARE, resamples=False),
    )

    critical = command(
        commands,
        "critical-values",
        "a table of critical values",
        "critical-values bessel --df 1 2 4 --trim 0.1",
        "critical-values normal",
    )
    critical.add_argument("law", choices=("bessel", "chi2", "normal"))
    critical.add_argument("--json", action="store_true", help="print one JSON object")
    df = flags.Flag("fit", "df", "degrees of freedom", type=int, nargs="+")
    _add_flags(critical, [df, flags.Flag("fit", "trim", "of the Bessel process", type=float)])

    demo = command(commands, "demo", "the DQR table and test for Engel's data", "demo")
    demo.add_argument("--json", action="store_true", help="print one JSON object")
    return parser


def keywords(arguments: Namespace, stage: flags.Stage) -> dict[str, Any]:
    """The flags that were given for one call of the library."""
    given = ((*name.partition("."), value) for name, value in vars(arguments).items())
    return {keyword: value for found, _, keyword, value in given if found == stage and keyword}


def with_flags(message: object, arguments: Namespace) -> str:
    """A message of the library, and the flag for each keyword that it names."""
    text = str(message)
    pairs: dict[str, str] = {}
    for flag in getattr(arguments, "flags", ()):
        keyword = flag.dest.partition(".")[2]
        if re.search(rf"(?<![\w.]){keyword}=", text) and flag.option not in text:
            pairs.setdefault(keyword, f"{keyword}= is {flag.option}")
    return f"{text} Here {', '.join(pairs.values())}." if pairs else text


def _add_test(entry: Entry, parser: ArgumentParser) -> None:
    parser.description = classical.description(entry)
    parser.set_defaults(entry=entry)
    output = _add_analysis(parser, (*classical.flags_of(entry), flags.DETAILS))
    output.add_argument(
        "--plot", metavar="OUT", help="draw the null distribution and the statistic"
    )
    _add_level(output)


def _add_model(own: Iterable[flags.Flag], parser: ArgumentParser) -> None:
    output = _add_analysis(parser, own)
    output.add_argument("--plot", metavar="OUT", help="write the figure: .png, .pdf or .svg")
    output.add_argument("--kind", help="which of the plots to draw")
    output.add_argument("--html", metavar="OUT", help="write a self-contained report")
    output.add_argument("--save", metavar="OUT", help="write the result, for hettest.load")
    _add_level(output)


def _add_analysis(parser: ArgumentParser, own: Iterable[flags.Flag], resamples: bool = True) -> Any:
    """Add the file, the formula and their flags. Returns the group of flags for the output."""
    parser.usage = "%(prog)s FILE FORMULA [options]"
    parser.add_argument("file", metavar="FILE", help=_FILE)
    parser.add_argument("formula", metavar="FORMULA", help='such as "y ~ x + np.log(z) + C(g)"')
    parser.set_defaults(flags=(own := (*own, flags.SUBSET)))
    _add_flags(parser, own)
    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print one JSON object, not the table")
    if resamples:
        _add_flags(parser.add_argument_group("resampling"), flags.RESAMPLING)
    _add_flags(parser.add_argument_group("reading the file, where it is unclear"), flags.READING)
    return output


def _add_level(output: Any) -> None:
    output.add_argument("--alpha", type=float, default=0.05, help="the level (default: 0.05)")


def _add_flags(group: Any, added: Iterable[flags.Flag]) -> None:
    for flag in added:
        group.add_argument(flag.option, dest=flag.dest, default=SUPPRESS, **flag.settings)

"""The command line's grammar and its help."""

from argparse import SUPPRESS, ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Iterable
from typing import Any, NoReturn

from hettest import __version__
from hettest.cli import flags

_EXAMPLES = """\
  hettest demo
  hettest diagnose data.csv "wage ~ age + C(region)" --html report.html
  hettest diagnose data.xlsx '`food exp` ~ income' --sheet 2024 --json
  hettest fit dqr data.csv "foodexp ~ income" --plot paths.png
  hettest critical-values bessel --df 1 2 4

Write an awkward column name as Q("food exp") or in backticks, and then put the
formula in single quotes, so that the shell leaves it alone."""


class _Parser(ArgumentParser):
    """Bad arguments get one line, like any other bad input."""

    def __init__(self, *, examples: str, **settings: Any) -> None:
        super().__init__(
            epilog=f"examples:\n{examples}",
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,  # A new flag must never break a script.
            **settings,
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"hettest: error: {message}. See '{self.prog} --help'.\n")


def build_parser() -> ArgumentParser:
    """The parser of every command."""
    parser = _Parser(
        prog="hettest",
        description="Does the spread of the errors change, where, by how much, and what then?",
        examples=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"hettest {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(group: Any, name: str, purpose: str, *examples: str) -> ArgumentParser:
        lines = "\n".join(f"  hettest {example}" for example in examples)
        return group.add_parser(name, help=purpose, description=purpose, examples=lines)

    diagnose = command(
        commands,
        "diagnose",
        "one verdict on a regression, the battery of tests, and what to do next",
        'diagnose data.csv "y ~ x + z" --html report.html',
        'diagnose returns.xlsx "ret ~ 1" --time-series --json',
    )
    _add_analysis(diagnose, flags.DIAGNOSE)

    examples = {name: f"fit {name} data.csv {each.example}" for name, each in flags.MODELS.items()}
    fit = command(commands, "fit", "fit one model, and run its test", *examples.values())
    models = fit.add_subparsers(dest="model", required=True, metavar="MODEL")
    for name, each in flags.MODELS.items():
        output = _add_analysis(command(models, name, each.purpose, examples[name]), each.flags)
        output.add_argument("--kind", help="which of the model's plots to draw")
        output.add_argument("--save", metavar="OUT", help="write the fit, for hettest.load")
        output.add_argument("--alpha", type=float, default=0.05, help="the level (default: 0.05)")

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
    _add_flags(critical, [df, flags.Flag("fit", "trim", "of the Bessel law", type=float)])

    demo = command(commands, "demo", "the DQR table and test for Engel's data", "demo")
    demo.add_argument("--json", action="store_true", help="print one JSON object")
    return parser


def keywords(arguments: Namespace, stage: flags.Stage) -> dict[str, Any]:
    """The flags that were given for one call of the library."""
    given = ((*name.partition("."), value) for name, value in vars(arguments).items())
    return {keyword: value for found, _, keyword, value in given if found == stage and keyword}


def _add_analysis(parser: ArgumentParser, own: Iterable[flags.Flag]) -> Any:
    parser.add_argument("file", metavar="FILE", help="text, xlsx, Stata or Parquet; - for stdin")
    parser.add_argument("formula", metavar="FORMULA", help='such as "y ~ x + np.log(z) + C(g)"')
    _add_flags(parser, own)
    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print one JSON object, not the table")
    output.add_argument("--plot", metavar="OUT", help="write the figure: .png, .pdf or .svg")
    output.add_argument("--html", metavar="OUT", help="write a self-contained report")
    _add_flags(parser.add_argument_group("resampling"), flags.RESAMPLING)
    _add_flags(parser.add_argument_group("reading the file, where it is unclear"), flags.READING)
    return output


def _add_flags(group: Any, added: Iterable[flags.Flag]) -> None:
    for flag in added:
        group.add_argument(flag.option, dest=flag.dest, default=SUPPRESS, **flag.settings)

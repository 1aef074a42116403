"""What each command does. Each returns the text for standard output."""

import json
from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

import hettest
from hettest._data.checks import check_choice
from hettest.cli import reports
from hettest.cli.arguments import keywords
from hettest.cli.flags import MODELS
from hettest.cli.inputs import call, file_arguments, model_keywords, read_data
from hettest.exceptions import InputError, doubt
from hettest.fits import expressions, variables
from hettest.fits.iv import IVFit
from hettest.fits.protocol import Fit
from hettest.fits.solve import solve
from hettest.output import page
from hettest.output.summary import Facts, Summary, Table
from hettest.output.to_json import jsonable


def demo(arguments: Namespace) -> str:
    """DQR on Engel's data."""
    results = hettest.DQR.from_formula("foodexp ~ income", hettest.datasets.load("engel")).fit()
    return _json(results.to_dict()) if arguments.json else str(results.summary())


def critical_values(arguments: Namespace) -> str:
    """A distribution's table."""
    table = hettest.critical_values(arguments.law, **keywords(arguments, "fit"))
    if arguments.json:
        values = table.rename(columns="{:.2f}".format)
        return _json({"law": arguments.law, "critical_values": values})
    return str(Summary(f"Critical values: {arguments.law}", (Table.of_levels("", table),)))


def diagnose(arguments: Namespace) -> str:
    """The verdict and its report."""
    frame, details = read_data(arguments), keywords(arguments, "detail")
    if "regressor" in details and not arguments.plot:
        raise InputError("--regressor says what to draw: add --plot OUT.")
    options = model_keywords(arguments, frame) | keywords(arguments, "fit")
    found = hettest.diagnose(arguments.formula, frame, **options, **keywords(arguments, "run"))
    if arguments.kind is not None:
        check_choice("--kind", arguments.kind, found.plot_kinds)
    report = found._in_shell(*file_arguments(arguments))
    if arguments.plot:
        figure = found.plot(arguments.kind, regressor=details.get("regressor"))
        page.write_figure(arguments.plot, figure)
    if arguments.html:
        report.to_html(arguments.html)
    if arguments.save:
        found.save(arguments.save)
    if arguments.json:
        return _json(found.to_dict())
    return str(
        report.summary(arguments.alpha, brief="brief" in details, **keywords(arguments, "show"))
    )


def test(arguments: Namespace) -> str:
    """One test of the catalogue."""
    source, nobs = _tested(arguments, read_data(arguments))
    outcome = call(arguments.entry.function, arguments, source, **keywords(arguments, "test"))
    if arguments.plot:
        page.write_figure(arguments.plot, outcome.plot(alpha=arguments.alpha))
    if arguments.json:
        return _json({"formula": arguments.formula, "nobs": nobs, "test": outcome.to_dict()})
    summary = outcome.summary(arguments.alpha, **keywords(arguments, "show"))
    facts = Facts("", (("Formula", arguments.formula), ("Observations", f"{nobs:,}")))
    return str(replace(summary, sections=(facts, *summary.sections)))


def _tested(arguments: Namespace, frame: pd.DataFrame) -> tuple[Fit | pd.Series, int]:
    """The fit that carries the flags on how the rows were drawn, or a column; and its rows."""
    formula, options = arguments.formula, model_keywords(arguments, frame)
    if arguments.entry.along == "past" and formula in frame.columns:
        if options:
            raise InputError(f'A bare column takes no flags of a fit: write "{formula} ~ 1".')
        return frame[formula], int(frame[formula].count())
    instruments = options.pop("instruments", None)
    data, _ = expressions.from_formula(formula, frame, scale=instruments, **options)
    notes = data.notes + data.dropped()
    if instruments is None:
        fit: Fit = solve(data, notes=notes)
    else:
        fit = IVFit(data=replace(data, z=None, instruments=data.z), notes=notes).checked()
    # The test would leave out the rows where its own variables are missing, uncounted.
    for role, given in keywords(arguments, "test").items():
        if role in ("order_by", "groups"):
            fit = variables.variable(fit, given, role)[0]
        elif role == "scale" and not variables.is_fitted(given):
            fit = variables.scale_design(fit, given)[0]
    return fit, fit.nobs


def fit(arguments: Namespace) -> str:
    """One model's table and test, and what else was asked of it."""
    reports.check(arguments)
    frame = read_data(arguments)
    results = _fitted(arguments, frame)
    if arguments.kind is not None:
        check_choice("--kind", arguments.kind, results.plot_kinds)
    parts = reports.parts(reports.Job(arguments, results, frame, partial(_fitted, arguments)))
    try:
        test = call(results.test_heteroskedasticity, arguments, **keywords(arguments, "test"))
    except InputError as error:
        if keywords(arguments, "test"):
            raise
        note = doubt(f"The heteroskedasticity test was not run. {error}", "not-run")
        results, test = replace(results, notes=(*results.notes, note)), False
    shown = keywords(arguments, "show")
    drawn = {"regressor": shown.pop("regressor", None)}
    summary = reports.extended(results.summary(arguments.alpha, test=test, **shown), parts)
    if arguments.plot or arguments.html:
        own = [part.plot for part in parts.values() if part.plot and arguments.kind is None]
        kind = arguments.kind or ("scale" if drawn["regressor"] else results.plot_kinds[0])
        if kind == results._coefficient_plot:
            drawn |= {name: shown.get(name) for name in ("keep", "drop")}
        figure = own[0]() if own else results.plot(kind, **drawn)
        if arguments.plot:
            page.write_figure(arguments.plot, figure)
        if arguments.html:
            body = summary.as_html() + page.figure_html(figure, summary.title)
            page.write_text(arguments.html, page.html_page(summary.title, body))
    if arguments.save:
        results.save(arguments.save)
    if not arguments.json:
        return str(summary)
    records = {name: part.record for name, part in parts.items()}
    return _json(results.to_dict(arguments.alpha, test=test) | records)


def _fitted(arguments: Namespace, frame: pd.DataFrame) -> Any:
    command = MODELS[arguments.model]
    options = model_keywords(arguments, frame)
    model = getattr(hettest, command.class_name).from_formula(arguments.formula, frame, **options)
    own = {flag.dest.removeprefix("fit.") for flag in command.flags}
    return call(model.fit, arguments, without=own, **keywords(arguments, "fit"))


def compare(arguments: Namespace) -> str:
    """The estimators side by side."""
    frame = read_data(arguments)
    options = model_keywords(arguments, frame) | keywords(arguments, "fit")
    table = hettest.compare_estimators(arguments.formula, frame, **options)
    by_term = {str(term): table.loc[term].T for term in table.index.unique(0)}
    notes = getattr(table, "notes", ())
    if arguments.json:
        return _json({"formula": arguments.formula, "terms": by_term, "notes": notes})
    tables = (Table(term, rows.dropna(how="all")) for term, rows in by_term.items())
    return str(Summary(f"Estimators of {arguments.formula}", tuple(tables), notes))


COMMANDS = {
    "demo": demo,
    "critical-values": critical_values,
    "diagnose": diagnose,
    "test": test,
    "fit": fit,
    "compare": compare,
}


def _json(record: Any) -> str:
    return json.dumps(jsonable(record), indent=2, allow_nan=False)

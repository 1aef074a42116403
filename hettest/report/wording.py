"""A diagnosis in words: its full summary, its brief one, and its page."""

import html
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hettest.exceptions import Note, code_of
from hettest.inference.hypothesis import HypothesisTest
from hettest.output import page
from hettest.output.summary import Facts, Section, Summary, Table, Text, section_html, stated_pvalue
from hettest.output.terms import Chosen
from hettest.output.words import counted, listed
from hettest.report.battery import battery_table
from hettest.report.findings import Findings
from hettest.verdict.evidence import PAST, in_words

BATTERY = "The other tests, each by itself (the verdict does not use them)"

_CLAUSES = {
    "rises": "rises with {}",
    "falls": "falls with {}",
    "differs by group": "differs between the groups of {}",
    "varies": "varies with {}",
}
_MOST_CLAUSES = 4
_BRIEF_LINES = 30
_MOST_COEFFICIENTS = 25


@dataclass(frozen=True)
class Report:
    """The words for one verdict at level `alpha`. With `file_arguments`, the advice is commands."""

    verdict: HypothesisTest
    findings: Findings
    alpha: float
    file_arguments: tuple[str, ...] = ()

    @property
    def rejected(self) -> bool:
        """Whether the verdict rejects."""
        return self.verdict.reject(self.alpha)

    @property
    def headline(self) -> str:
        """The verdict in a line."""
        answer = (
            "The variance is not constant"
            if self.rejected
            else "No evidence that the variance changes"
        )
        return f"{answer} ({stated_pvalue(self.verdict.pvalue_text)})"

    @property
    def notes(self) -> tuple[Note, ...]:
        """The verdict's notes, and then each of the other tests' once."""
        tests = {k: test for k, test in self.findings.outcomes.items() if not isinstance(test, str)}
        others = _grouped((label, note) for label, test in tests.items() for note in test.notes)
        return tuple(dict.fromkeys(self.verdict.notes + self.findings.errors[1] + others))

    def full(self, keep: Chosen = None, drop: Chosen = None) -> Summary:
        """The four answers, the cautions, the other tests, and the checks."""
        found, verdict = self.findings, self.verdict
        decision = "rejects" if self.rejected else "does not reject"
        test = f"{verdict.name}; it {decision} at the {100 * self.alpha:g}% level ({verdict.law})"
        sections = [
            Facts("Diagnosis of heteroskedasticity", (*found.facts, ("Verdict", test))),
            Text("Cautions", found.cautions),
            Text("Where, and in what shape?", (self._where() + self._adjustment(),)),
            verdict.mark_bounds(Table("", _worded(found.by_regressor.drop(columns="scale_ratio")))),
            Text("How much?", (f"{self._how_much()} {_ROBUST}",)),
            Table("", found.scale_ratios.set_index("regressor")),
            *self._standard_errors(keep, drop),
            self.advice(),
            *self._battery(),
            Table(
                "Is the mean curved? (tests that allow for unequal variances)",
                _worded(found.curvature),
            ),
            Table("The most influential rows", _worded(found.influential)),
        ]
        notes = tuple(note for note in self.notes if note not in found.cautions)
        return Summary(self.headline, tuple(filter(_has_content, sections)), notes)

    def brief(self) -> Summary:
        """The answers in at most 30 lines, with as many cautions and steps as fit."""
        found = self.findings
        steps, cautions = len(found.steps[self.rejected]), len(found.cautions)
        while True:
            more = [
                counted(n, noun)
                for n, noun in [
                    (len(found.cautions) - cautions, "caution"),
                    (len(found.steps[self.rejected]) - steps, "step"),
                ]
                if n
            ]
            answers = [self._where(), self._how_much()] if self.rejected else []
            sections: list[Section] = [
                Facts("", found.facts[: 2 if steps == cautions == 0 else None]),
                Text("", (" ".join(answers),) if answers else ()),
                Text("Cautions", found.cautions[:cautions]),
                self.advice(steps),
                Text("", (f"The full summary has {' and '.join(more)} more.",) if more else ()),
            ]
            summary = Summary(self.headline, tuple(filter(_has_content, sections)))
            if len(str(summary).splitlines()) <= _BRIEF_LINES or steps == cautions == 0:
                return summary
            if steps > 2 or (steps > cautions):
                steps -= 1
            else:
                cautions -= 1

    def advice(self, most: int | None = None) -> Text:
        """A sentence for each line of code, in the same order."""
        steps = self.findings.steps[self.rejected][:most]
        sentences = [step.sentence for step in steps]
        if len(steps) > 1:
            sentences = [f"({k}) {sentence}" for k, sentence in enumerate(sentences, start=1)]
        if self.file_arguments:
            lines = [step.in_shell(self.file_arguments) for step in steps]
            return Text("What next?", tuple(sentences), tuple(filter(None, lines)))
        lines = [step.code for step in steps if step.code]
        if lines and self.findings.hint:
            sentences.append(self.findings.hint)
        return Text(
            "What next?", tuple(sentences), ("import hettest as ht", *lines) if lines else ()
        )

    def _where(self) -> str:
        found = self.findings
        clauses = [
            _clause(name, str(found.by_regressor.loc[name, "shape"])) for name in found.found
        ]
        if not clauses:
            sentence = "No single regressor stands out" + (
                ": they act together." if self.rejected else "."
            )
        else:
            sentence = f"The variance {'; it '.join(clauses[:_MOST_CLAUSES])}."
        if (more := len(clauses) - _MOST_CLAUSES) > 0:
            sentence += f" {more} more terms stand out." if more > 1 else " One more does."
        if clauses and not self.rejected:
            sentence += " Since the verdict does not reject, take this as a hint only."
        if self.rejected and found.follows_fit:
            sentence += " The fitted values show the change better than any one regressor."
        return sentence

    def _adjustment(self) -> str:
        if len(self.findings.by_regressor) == 1:
            return ""
        return (
            " The first p-value is adjusted for the number of rows below. A regressor can stand "
            "out because it is correlated with the true cause."
        )

    def _how_much(self) -> str:
        """The largest ratio of the term that stands out most, or else that of the fitted scale."""
        found, ratios = self.findings, self.findings.scale_ratios.dropna()
        leading = ratios[ratios["regressor"].isin(found.found[:1])]
        if len(leading):
            row = leading.loc[leading["lower"].idxmax()]
            sentence = (
                f"For {in_words(row['regressor'])}, {row['comparison']}, the errors are "
                f"{row['ratio']:.2f} times as wide (95% interval {row['lower']:.2f} to "
                f"{row['upper']:.2f})."
            )
        elif np.isfinite(found.scale_ratio):
            sentence = (
                f"The fitted scale at its 90th percentile is {found.scale_ratio:.3g} times that "
                "at its 10th."
            )
        else:
            return "The scale could not be fitted."
        return sentence if self.rejected else f"{sentence} Chance alone could give that."

    def _standard_errors(self, keep: Chosen, drop: Chosen) -> list[Section]:
        table = Table.of_terms("Standard errors", self.findings.errors[0], None, keep, drop)
        more = len(table.frame) - _MOST_COEFFICIENTS
        if keep is not None or more <= 0:
            return [table]
        hint = f"Not shown: {counted(more, 'more coefficient')}. Choose among them with keep=."
        return [replace(table, frame=table.frame.iloc[:_MOST_COEFFICIENTS]), Text("", (hint,))]

    def _battery(self) -> list[Section]:
        table = battery_table(self.findings.outcomes)
        ran = table[table["method"] != "not run"]
        rejects, doubted = ran["pvalue"] <= self.alpha, ran.index.isin(self.findings.doubted)
        tests = [test for test in self.findings.outcomes.values() if not isinstance(test, str)]
        shown = pd.DataFrame(
            {
                "compares": [self.findings.compared[label] for label in ran.index],
                "statistic": ran["statistic"],
                "df": ran["df"],
                "p-value": pd.Series([t.mark_bound(t.pvalue) for t in tests], ran.index, object),
                "": np.char.add(np.where(rejects, "*", ""), np.where(doubted, "?", "")),
            }
        )
        legend = []
        if rejects.any():
            legend.append(f"* rejects constant variance at the {100 * self.alpha:g}% level.")
        if doubted.any():
            legend.append("? is in doubt: the notes say why, and how to call that test yourself.")
        reasons = _grouped(
            (k, Note(v, "not-run")) for k, v in table["note"].drop(ran.index).items()
        )
        return [
            Table(BATTERY, shown),
            Text("", tuple(legend)),
            Text("Not run", reasons),
        ]


_ROBUST = (
    "Each ratio compares a robust scale, which outliers do not move. It is the ratio of standard "
    "deviations if the errors have the same shape throughout. Low, middle and high are the 10th, "
    "50th and 90th percentiles."
)
_WORDS = {
    "pvalue": "p-value",
    "unadjusted_pvalue": "unadjusted p-value",
    "std_resid": "standardised residual",
    "cooks_distance": "Cook's distance",
}


def _worded(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns=_WORDS)


def _has_content(section: Section) -> bool:
    if isinstance(section, Table):
        return not section.frame.empty or bool(section.folded)
    return bool(section.paragraphs if isinstance(section, Text) else section.items)


def _clause(name: str, shape: str) -> str:
    if name == PAST:
        return shape
    return _CLAUSES.get(shape, f"is {shape} in {{}}").format(in_words(name))


def _grouped(pairs: Iterable[tuple[object, str]]) -> tuple[Note, ...]:
    """Each note once, after the labels of all the tests that have it."""
    owners: dict[str, list[str]] = {}
    for label, text in pairs:
        owners.setdefault(text, []).append(str(label))
    return tuple(Note(f"{listed(v, 20)}: {text}", code_of(text)) for text, v in owners.items())


def _highlighted(section: Section) -> str:
    """A section as HTML, in which the rows of the tests that reject stand out."""
    text = section_html(section)
    if not (isinstance(section, Table) and section.title == BATTERY):
        return text
    opening, *rows = text.split("<tr>")
    tags = ["<tr>", *('<tr class="rejects">' if "*" in m else "<tr>" for m in section.frame[""])]
    return opening + "".join(tag + row for tag, row in zip(tags, rows, strict=True))


def as_page(summary: Summary, rejected: bool, images: Iterable[str]) -> str:
    """The summary as a whole page, with the figures before the first question."""
    parts = list(map(_highlighted, summary.sections))
    before = sum(isinstance(each, Facts) or each.title == "Cautions" for each in summary.sections)
    parts.insert(before, f'<div class="panels">{"".join(images)}</div>')
    if summary.notes:
        parts.append(section_html(Text("Notes", summary.notes)))
    kind = "rejected" if rejected else "kept"
    headline = re.sub(r"\(p (\S+) ", r"(p&nbsp;\1&nbsp;", html.escape(summary.title))
    body = "\n".join([f'<h3 class="verdict {kind}">{headline}</h3>', *parts])
    return page.html_page(summary.title, body)

"""Whether H is the same in two independent samples."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from hettest.exceptions import Note, doubt
from hettest.inference.distributions import ChiSquare
from hettest.inference.hypothesis import HypothesisTest
from hettest.models.np_measure.estimate import Corrected
from hettest.models.np_measure.statistics import Bonferroni
from hettest.models.np_measure.variables import BaseNPHetMeasure
from hettest.output.summary import Table


def equal_measures_test(
    taus: np.ndarray, first: Corrected, second: Corrected, notes: Iterable[Note]
) -> HypothesisTest:
    """The largest over tau of (H_1 - H_2)^2 / (se_1^2 + se_2^2), against chi-square(1).

    The taus are joined by Bonferroni's bound.
    """
    difference, bse = first.value - second.value, np.hypot(first.bse, second.bse)
    wald = np.divide(difference, bse, out=np.zeros_like(bse), where=bse > 0) ** 2
    each = ChiSquare(1)
    columns = {
        "this H": first.value,
        "other H": second.value,
        "difference": difference,
        "std err": bse,
        "p-value": each.sf(wald),
    }
    return HypothesisTest.from_law(
        wald.max(),
        Bonferroni(each, len(taus)),
        name="Comparison of H in two samples",
        null="H(tau) is the same in both samples" + (", at every tau" if len(taus) > 1 else ""),
        assumptions="the samples are independent of each other",
        df=1,
        notes=notes,
        details=[Table("Each tau by itself", pd.DataFrame(columns, pd.Index(taus, name="tau")))],
    )


def comparison_doubts(first: BaseNPHetMeasure, second: BaseNPHetMeasure) -> list[Note]:
    """Warn of samples that share rows, or that measure along different variables."""
    notes = []
    labelled = [
        pd.MultiIndex.from_arrays([m.data.index.to_flat_index(), m.endog]) for m in (first, second)
    ]
    shared = int(labelled[0].isin(labelled[1]).sum())
    # Separate samples that both count their rows from 0 can match where the response is tied.
    ours, theirs = (pd.Series(m.endog).value_counts(normalize=True) for m in (first, second))
    fewer = min(len(first.endog), len(second.endog))
    if shared > 5 + 2 * fewer * ours.mul(theirs, fill_value=0).sum() or first.data is second.data:
        text = (
            f"The samples share {shared:,} rows, so they are not independent and the p-value is "
            "not valid. Compare fits to separate rows."
        )
        notes.append(doubt(text, "shared-rows"))
    if first.scale_names != second.scale_names:
        names = [", ".join(model.scale_names) for model in (first, second)]
        notes.append(
            doubt(
                f"One fit measures along {names[0]}, and the other along {names[1]}.",
                "different-variables",
            )
        )
    return notes

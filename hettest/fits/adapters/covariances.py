"""What another package's covariance declares about the rows, by the name that its fit keeps."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from hettest._data.model_data import ModelData
from hettest.exceptions import InputError, Note, doubt
from hettest.fits.adapters import foreign
from hettest.fits.protocol import Reported

# "serial" is one time series, and "panel" is one in each of many independent units.
Meaning = Literal["classical", "robust", "clustered", "serial", "panel", "Driscoll-Kraay"]


@dataclass(frozen=True)
class CovarianceType:
    """The `meaning` of a covariance, and the `label` under which reports show its errors."""

    meaning: Meaning
    label: str = ""

    @property
    def has_independent_rows(self) -> bool:
        """Whether it declares neither clusters nor time."""
        return self.meaning in ("classical", "robust")

    def declare(
        self,
        data: ModelData,
        *,
        clusters: pd.DataFrame | None = None,
        units: pd.Series | None = None,
        time: pd.Series | None = None,
    ) -> ModelData:
        """`data` with what this covariance makes of the variables that the fit names.

        A series without a `time` is in the order of its rows. A `time` that repeats within
        the `units` does not order them.
        """
        if self.meaning == "clustered":
            data = data.declare(cluster=clusters)
        elif self.meaning == "Driscoll-Kraay":
            data = data.declare(cluster=time)
        elif self.meaning == "panel" and units is not None and units.nunique() > 1:
            data = data.declare(cluster=units)
        elif not self.has_independent_rows:
            rows = pd.Series(data.rows, data.index, name="row")
            return data.declare(time=rows if time is None else time)
        if units is None or time is None or pd.MultiIndex.from_arrays([units, time]).has_duplicates:
            return data
        return foreign.with_panel_time(data, units, time)

    def doubts(self) -> tuple[Note, ...]:
        """Warn of dependence that the fit allows for and the tests do not."""
        if self.meaning != "Driscoll-Kraay":
            return ()
        text = (
            "The fit has Driscoll-Kraay errors. The test treats each period as a cluster, so it "
            "allows for dependence across units, but not over time."
        )
        return (doubt(text, "dependent-rows"),)

    def reported(self, names: Any, bse: Any, pvalues: Any) -> Reported | None:
        """The fit's own standard errors, if they allow for unequal variances."""
        if self.meaning == "classical":
            return None
        return Reported(self.label, *(pd.Series(np.array(each), names) for each in (bse, pvalues)))


_CLASSICAL = CovarianceType("classical")
_SERIAL = CovarianceType("serial", "HAC")
_WHITE = {f"hc{j}": CovarianceType("robust", f"HC{j}") for j in range(4)}

# Names are in lower case. linearmodels' "kernel" is Driscoll and Kraay's in a panel, but its
# panel fits keep their estimator's own title, and only its other fits keep the name as typed.
_TYPES: dict[str, dict[str, CovarianceType]] = {
    "statsmodels": {
        **dict.fromkeys(("nonrobust", "fixed scale", "fixed_scale"), _CLASSICAL),
        **_WHITE,
        "cluster": CovarianceType("clustered", "cluster"),
        "cluster-crv3": CovarianceType("clustered", "cluster-crv3"),
        "cluster-jk": CovarianceType("clustered", "cluster-jk"),
        "hac": _SERIAL,
        **dict.fromkeys(("hac-panel", "nw-panel"), CovarianceType("panel", "hac-panel")),
        **dict.fromkeys(
            ("hac-groupsum", "nw-groupsum"), CovarianceType("Driscoll-Kraay", "hac-groupsum")
        ),
    },
    "linearmodels": {
        **dict.fromkeys(
            ("unadjusted", "homoskedastic", "homo", "homoskedasticcovariance"), _CLASSICAL
        ),
        **dict.fromkeys(
            ("robust", "heteroskedastic", "hccm", "heteroskedasticcovariance"),
            CovarianceType("robust", "robust"),
        ),
        **dict.fromkeys(
            ("clustered", "one-way", "onewayclusteredcovariance"),
            CovarianceType("clustered", "clustered"),
        ),
        **dict.fromkeys(("kernel", "kernelcovariance"), _SERIAL),
        "autocorrelation rob. cov.": CovarianceType("panel", "panel HAC"),
        "driscoll-kraay": CovarianceType("Driscoll-Kraay", "Driscoll-Kraay"),
    },
    "pyfixest": {
        **dict.fromkeys(("iid", ""), _CLASSICAL),  # A fit of effects alone has no covariance.
        **_WHITE,
        "hetero": _WHITE["hc1"],
        "crv1": CovarianceType("clustered", "CRV1"),
        "crv3": CovarianceType("clustered", "CRV3"),
        "nw": CovarianceType("panel", "HAC"),
        "dk": CovarianceType("Driscoll-Kraay", "Driscoll-Kraay"),
    },
}


def covariance_type(package: str, name: object) -> CovarianceType:
    """The covariance that `package` calls `name`. To guess could drop the user's clusters."""
    if (found := _TYPES[package].get(str(name).lower())) is None:
        raise InputError(
            f"hettest does not know the covariance {name!r} of {package}, so it cannot tell which "
            "rows depend on each other. Fit the model again with a usual covariance, or with "
            "hettest.OLS.from_formula and its cluster= or time=."
        )
    return found

"""Does the spread of my errors change, where, by how much, and what do I do about it?

Every name is imported on first use, so ``import hettest`` loads nothing heavy.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_EXPORTS = {
    "exceptions": ("ConvergenceError", "HettestWarning", "InputError"),
    "_limits": ("limits",),
    "_data.files": ("read_table",),
    "inference.hypothesis": ("HypothesisTest",),
    "inference.bessel": ("sup_bessel",),
    "inference.critical": ("critical_values",),
    "classical": (
        "AuxiliaryTest",
        "arch_lm",
        "breusch_pagan",
        "brown_forsythe",
        "glejser",
        "goldfeld_quandt",
        "harrison_mccabe",
        "harvey",
        "koenker_bassett",
        "levene",
        "li_mak",
        "machado_santos_silva",
        "mcleod_li",
        "park",
        "szroeter",
        "white",
    ),
    "models.quantreg": ("QuantReg", "QuantRegResults", "quantile_process", "regression_quantiles"),
    "models.dqr": ("DQR", "DQRResults", "LinearScaleResults", "dqr_efficiency"),
    "models.local_dqr": ("LocalLinearDQR", "LocalLinearDQRResults"),
    "models.quantile_arch": ("QuantileARCH", "QuantileARCHResults"),
    "models.rank_score": ("RankScoreHet", "RankScoreHetResults"),
    "models.np_measure": ("NPHetMeasure", "NPHetMeasureResults"),
    "models.fgls": ("FGLS", "FGLSResults"),
    "loading": ("load",),
    "diagnosis": ("Diagnosis", "compare_estimators", "diagnose"),
}
_SUBPACKAGES = ("datasets", "simulation")
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = [*_HOME, *_SUBPACKAGES]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(import_module(f"{__name__}.{_HOME[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted(__all__)

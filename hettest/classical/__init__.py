"""The classical tests of constant spread, a module for each family."""

from hettest.classical.auxiliary import AuxiliaryTest
from hettest.classical.groups import brown_forsythe, levene
from hettest.classical.ordered import goldfeld_quandt, harrison_mccabe, szroeter
from hettest.classical.quantile import koenker_bassett, machado_santos_silva
from hettest.classical.serial import arch_lm, li_mak, mcleod_li
from hettest.classical.squares import breusch_pagan, white
from hettest.classical.transformed import glejser, harvey, park

__all__ = [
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
]

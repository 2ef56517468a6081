"""What the terminal and the report call things, in place of keys. An unknown key stays as it is."""

import re
from typing import NamedTuple

_SOURCES = {
    "cpue": "CPUE",
    "gene_tagging": "Gene tagging",
    "pop": "POPs",
    "hsp": "HSPs",
    "tags": "Conventional tags",
    "aerial": "Aerial survey",
    "troll": "Troll index",
    "prior.recruitment": "Recruitment prior",
    "prior.selectivity": "Selectivity prior",
    "prior.parameters": "Priors on parameters",
    "penalty.harvest": "Harvest rate penalty",
}
_SCALARS = {
    "B0": "Unfished TRO",
    "h": "Steepness",
    "psi": "Power of length in TRO",
    "m0": "M at age 0",
    "m4": "M at age 4",
    "m10": "M at age 10",
    "m30": "M at age 30",
    "sigma_r": "SD of recruitment",
    "cpue_q": "CPUE catchability",
    "cpue_sigma": "SD of CPUE",
    "cpue_omega": "Power of abundance in CPUE",
    "cpue_creep": "Yearly creep in CPUE catchability",
    "aerial_tau": "Aerial survey's process error",
    "troll_tau": "Troll index's process error",
    "hsp_q": "HSP scaling",
    "gt_q": "Gene-tag scaling",
    "tag_mixing": "Tag mixing",
}
_PROCEDURES = {
    "cape-town": "Cape Town",
    "constant": "Constant TAC",
    "start": "Start",
    "designed": "Designed",
}
_TESTS = {
    "reclow": "Low recruitment",
    "rechigh": "High recruitment",
    "gtqlow": "Gene tagging biased",
    "gtqtr": "Trend in gene tagging",
    "gtod": "Gene tags over-dispersed",
    "cpuenocrp": "No CPUE creep",
    "highcpuecv": "Noisier CPUE",
    "highaerialcv": "Noisier aerial survey",
    "updownq": "CPUE q up, then down",
    "selrev": "Selectivity drifts older",
    "selalt": "Selectivity alternates",
    "nouam": "No unaccounted catch",
    "missing-gt": "Gap in gene tagging",
    "missing-cpue": "Gap in CPUE",
    "missing-ck": "Gap in close-kin data",
}


class Statistic(NamedTuple):
    label: str
    better: int  # 1 if higher is better, -1 if lower is, and 0 if that is not known


_STATISTICS = {
    "relative_tro": Statistic("Relative TRO", 1),
    "final_tro": Statistic("Relative TRO at the end", 1),
    "p_above_20": Statistic("Chance of TRO over 0.2", 1),
    "p_above_30": Statistic("Chance of TRO over 0.3", 1),
    "p_above_today": Statistic("Chance of TRO over today's", 1),
    "p_later_above": Statistic("Chance of further growth", 1),
    "p_below_limit": Statistic("Chance of ever under the limit", -1),
    "lowest_tro": Statistic("Lowest relative TRO", 1),
    "low_tro": Statistic("Lowest TRO in bad futures", 1),
    "tro_trend": Statistic("Trend in TRO", 1),
    "green": Statistic("Time in Kobe green", 1),
    "mean_tac": Statistic("Mean TAC (t)", 1),
    "mean_catch": Statistic("Mean removals (t)", 1),
    "low_tac": Statistic("Low TAC (t)", 1),
    "final_tac": Statistic("TAC at the end (t)", 1),
    "aav": Statistic("AAV (%)", -1),
    "largest_cut": Statistic("Largest cut (%)", -1),
    "p_two_up_one_down": Statistic("Chance of two up, one down", -1),
    "shortfall_share": Statistic("Catch not taken", -1),
}


def source_name(source: str) -> str:
    """That of a data source, or of any other term of the objective."""
    kind, _, own = source.partition(".")
    return f"{own} compositions" if kind == "composition" else _SOURCES.get(source, source)


def scalar_name(key: str) -> str:
    """With its key, which the settings need."""
    return f"{_SCALARS[key]} ({key})" if key in _SCALARS else key


def procedure_name(key: str) -> str:
    constrained, _, level = key.partition(" ")  # as a design names the points of its frontier
    if re.fullmatch(r"[\d.e+-]+", level) and constrained.startswith(tuple(_STATISTICS)):
        return f"Frontier at {level}"
    return _PROCEDURES.get(key, key)


def robustness_name(key: str) -> str:
    """That of a test, with the key that the CCSBT's papers know it by."""
    if key == "reference":
        return "Reference set"
    return f"{_TESTS[key]} ({key})" if key in _TESTS else key


def statistic(key: str) -> Statistic:
    """`key` is without its period."""
    return _STATISTICS.get(key, Statistic(key, 0))

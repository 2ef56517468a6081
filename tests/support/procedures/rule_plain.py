import numpy as np

PLAIN_PYTHON = True
PARAMETERS = {"gain": 0.3}


def procedure(data, tac, parameters, state):
    cpue = data.cpue[(data.years >= 2026) & (data.cpue > 0)]
    tagged = (data.years >= 2026) & (data.gene_tag_matches > 0)
    if len(cpue) == 0 or not tagged.any():
        return tac
    index = (
        cpue.mean()
        * np.average(data.gene_tag_estimate[tagged], weights=data.gene_tag_matches[tagged])
        * (data.pop_comparisons.sum() / (1 + data.pop_pairs[data.cohorts >= 2022].sum()))
        * (data.hsp_comparisons.sum() / data.hsp_pairs.sum())
    )
    ratio = 1.0 if state is None else index / state
    return {"tac": tac * ratio ** parameters["gain"], "ratio": ratio, "state": index}

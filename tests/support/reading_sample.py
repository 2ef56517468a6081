"""A tiny made-up folder with every input file, and the plain reading of it."""

import pandas as pd
import pytest

from sbt_jax.data.folder import read_tables
from sbt_jax.errors import InputError
from sbt_jax.settings import load_settings

DEFAULTS = load_settings()
CATCH = "Year,LL1,LL2,LL3,LL4,Indonesia,Australia\n"

# Sorted, and in the shape that `Tables` promises, so that pandas alone gives the right values.
SAMPLE = {
    "mean_length": "Year,Season,0,1,2,3,4\n"
    + "".join(
        f"{year},{season},{40 + season},60.5,80.25,{year - 1900},120\n"
        for year in range(2000, 2006)
        for season in (1, 2)
    ),
    "sd_length": "Age,SD\n0,4.5\n1,5\n2,5.25\n3,6.125\n4,7\n",
    "catch": CATCH
    + "2002,1234.5,0,10,0,3,2500\n2003,12345.678,1.5,0,0,4,2600\n"
    + "2004,999,0,0,7,5,2700\n2005,1000,2,0,0,6,2800.25\n",
    "catch_UA": CATCH + "2001,1700,0,0,0,0,0\n2004,245,0,0,0,0,0\n",
    "scenarios_LL1": "Year,case0,case1,case2\n2003,1,1.125,1.5\n2004,1,1.2,2\n",
    "scenarios_surface": "Year,case0,case1,case2,P_t_20,P_t_40\n2003,1,1.2,1.4,0.25,0.5\n",
    "length_freq": "Fishery,Year,N,60,62,64,66\n1,2002,12.5,0.125,0.375,0.5,0\n"
    "1,2003,0,0,0,0,0\n4,2004,3,0,0.25,0.25,0.5\n7,2005,20,0.1,0.2,0.3,0.4\n",
    "age_freq": "Fishery,Year,N,MinAge,MaxAge,0,1,2,3,4,5,6\n"
    "5,2003,8.5,2,6,0,0,0.1,0.2,0.3,0.3,0.1\n6,2004,9,0,3,0.25,0.5,0.25,0,0,0,0\n",
    "cpue": "Year,CPUE,CV\n2002,1.234,0.1\n2003,0.9,0.2\n2005,1.5,0\n",
    "GTs": "RelYear,RelAge,RecYear,Nrel,Nsam,Nmatch\n2002,2,2003,2950,15000,20\n"
    "2005,2,2006,640,11932,7\n",
    "POPs": "Cohort,CaptureYear,CaptureCov,CaptureSwitch,NPOPS,Comps\n"
    "2001,2003,4,0,1,1450\n2001,2004,15,1,0,300\n2002,2004,3,0,2,1234567\n",
    "HSPs": "cohort1,cohort2,nC,nK\n2000,2001,1745000,4\n2001,2001,500,1\n2001,2002,98765,0\n",
    "trolling_index": "Year,Median,SD\n2003,0.9,0.1\n2004,1.537,0.1\n2006,0.8,0.15\n",
    "aerial_survey": "Year,Unscaled_Index,CV\n2002,270.2,0.2\n2004,1231.5,0.3\n",
    "aerial_cov": "Year,2002,2004,2007\n2002,0.04,-0.01,0\n2004,-0.01,0.09,0\n2007,0,0,0.05\n",
    "tag_releases": "Cohort,Group,1,2\n2000,1,1200,300\n2001,2,0,450\n",
    "tag_recaptures": "Cohort,Group,RelAge,1,2,3\n2000,1,1,5,30,12\n2000,1,2,0,4,9\n"
    "2001,2,2,0,3,11\n",
    "tag_reporting": "Year,Surf,LL1,1,2,3\n2001,0,0,0.9,0.9,1\n"
    + "".join(f"{year},1,1,0.7,0.65,0.6\n" for year in range(2001, 2005)),
    "tag_shedding": "Group,Retention,Shedding\n1,0.97,0.04\n2,1,0.125\n",
}


def write_sample(folder, **changes):
    """The sample, with files replaced by text or bytes, edited by (old, new) or dropped by None."""
    folder.mkdir(exist_ok=True)
    for stem, content in (SAMPLE | changes).items():
        if isinstance(content, tuple):
            assert content[0] in SAMPLE[stem]
            content = SAMPLE[stem].replace(*content, 1)
        if content is not None:
            content = content.encode() if isinstance(content, str) else content
            (folder / f"{stem}.csv").write_bytes(content)
    return folder


def read_alone(folder, stem, content, settings=DEFAULTS):
    """The tables of a folder that has this one file."""
    write_sample(folder, **dict.fromkeys(SAMPLE) | {stem: content})
    return read_tables(folder, settings, required=())


def expected_frame(stem):
    header, *rows = (line.split(",") for line in SAMPLE[stem].splitlines())
    labels = [int(heading) if heading.isdigit() else heading for heading in header]
    return pd.DataFrame([[float(cell) for cell in row] for row in rows], columns=labels)


def assert_is_sample(tables, stems=SAMPLE):
    assert set(tables.frames) == set(stems)
    for stem in stems:
        expected = expected_frame(stem)
        assert list(tables[stem].columns) == list(expected.columns), stem
        assert tables[stem].to_numpy().tolist() == expected.to_numpy().tolist(), stem


def problems_of(folder, settings=DEFAULTS, **options):
    with pytest.raises(InputError) as refusal:
        read_tables(folder, settings, **options)
    return refusal.value.problems

"""Whatever a file holds, the readers give the right table or an `InputError`."""

import contextlib
import csv
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from input_forms import write_rows
from reading_sample import DEFAULTS, SAMPLE, expected_frame, read_alone, write_sample

from sbt_jax.data.folder import read_tables
from sbt_jax.errors import InputError

seeded = settings(derandomize=True, database=None, deadline=None)
FLEETS = DEFAULTS.catch.fleets

tonnes = st.builds(
    lambda digits, decimals: Decimal(digits).scaleb(-decimals),
    st.integers(0, 10**7),
    st.integers(0, 4),
)
# The separator of cells, the decimal mark, and the thousands separator.
locales = st.sampled_from(
    [",.", ",.,", ",,", ";,", ";,.", ";, ", ";.", ";.'", "\t.", "\t.,", "\t,", "\t,.", "|."]
)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@settings(seeded, max_examples=200)
@given(
    catch=st.lists(st.lists(tonnes, min_size=6, max_size=6), min_size=1, max_size=4),
    locale=locales,
    order=st.permutations(range(7)),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp932"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(["", "漁獲量, Year; 2026\n", "# 1,2;3\n\n"]),
)
def test_any_mix_of_forms_is_read_rightly_or_called_ambiguous(
    scratch, catch, locale, order, encoding, line_end, quoting, title
):
    marks = {ord("."): locale[1], ord(","): locale[2:]}
    rows = [["Year", *FLEETS]] + [
        [2000 + i, *(f"{value:,f}".translate(marks) for value in row)]
        for i, row in enumerate(catch)
    ]
    (folder := scratch / "forms").mkdir(exist_ok=True)
    rows = [[row[i] for i in order] for row in rows]
    write_rows(
        folder / "catch.csv", rows, encoding, title, line_end, delimiter=locale[0], quoting=quoting
    )
    try:
        frame = read_tables(folder, DEFAULTS, required=())["catch"]
    except InputError as error:
        assert locale not in (",.", ";,")
        assert all("thousands" in problem or "more of" in problem for problem in error.problems)
    else:
        assert frame[FLEETS].to_numpy().tolist() == [[float(v) for v in row] for row in catch]


@settings(seeded, max_examples=150)
@given(stem=st.sampled_from([s for s in SAMPLE if not s.startswith("tag")]), data=st.data())
def test_a_cut_file_is_refused_or_right_up_to_its_last_cell(scratch, stem, data):
    text = SAMPLE[stem][: data.draw(st.integers(0, len(SAMPLE[stem])))]
    with contextlib.suppress(InputError):
        tables = read_alone(scratch / f"cut-{stem}", stem, text)
        if stem in tables:
            values = tables[stem].to_numpy().ravel()[:-1].tolist()
            assert values == expected_frame(stem).to_numpy().ravel()[: len(values)].tolist()


damage = st.binary(max_size=3) | st.sampled_from(
    [*b'0 9 , ; " - . # % e99 NA Year 99999999999999999999 {'.split(), b"\n", b"\t", b" "]
)


@settings(seeded, max_examples=40)
@given(stems=st.sets(st.sampled_from(list(SAMPLE)), min_size=1, max_size=4), data=st.data())
def test_a_damaged_folder_gives_sound_tables_or_our_own_error(scratch, stems, data):
    changes = {}
    for stem in sorted(stems):
        content = SAMPLE[stem].encode()
        start = data.draw(st.integers(0, len(content)))
        end = start + data.draw(st.integers(0, 6))
        changes[stem] = content[:start] + data.draw(damage) + content[end:]
    with contextlib.suppress(InputError):
        tables = read_tables(write_sample(scratch / "damaged", **changes), DEFAULTS)
        for frame in tables.frames.values():
            assert len(frame) and np.isfinite(frame.to_numpy(float)).all()
            keys = frame.select_dtypes(int).to_numpy().tolist()
            assert keys == sorted(keys) and len(set(map(tuple, keys))) == len(keys)

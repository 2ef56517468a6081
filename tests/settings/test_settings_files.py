"""Settings files as people save and type them."""

import pytest

import sbt_jax

TEXT = '# Réglages – à vérifier\nmortality = "length"\n[cape_town]\nleast_growth = -0.002\n'
MEANT = {"mortality": "length", "cape_town.least_growth": -0.002}


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "mine.toml").write_bytes(text.encode(encoding))
    return sbt_jax.load_settings(tmp_path / "mine.toml")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((TEXT, name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        (TEXT.replace("\n", "\r\n"), "utf-16"),
        (TEXT.replace("\n", "\r"), "utf-8"),
        (TEXT.replace("Réglages – à vérifier", "設定ファイルです"), "cp932"),
        (TEXT.replace(" = ", "\u00a0=\u00a0"), "utf-8"),
        (TEXT.replace(" = ", "\u00a0=\u00a0"), "cp1252"),
        (TEXT.replace('"length"', "\u201clength\u201d").replace("-0", "\u22120"), "utf-8"),
    ],
)
def test_it_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == sbt_jax.load_settings(MEANT)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('last_year = "2020"', "Write it without quotes"),
        ('parameters.h = "0.6"', "Write it without quotes"),
        ("\nparameters.h = 0,6", "line 2.*with a decimal point"),
        ("projection.replicates = 2\u00a0000", "no mark for thousands"),
        ("catch.unaccounted = FALSE", "Write true or false"),
        ("mortality = length", "Put text in quotes"),
        ('extension = "C:\\work\\mine.py"', "in single quotes"),
        ("exclude = " + "[" * 100_000, "nested over 20 deep"),
        ("exclude = " + "[" * 200 + "]" * 200, "nested over 20 deep"),
        ("a." * 100_000 + "a = 1", "nested over 20 deep"),
        ("last_year = " + "9" * 5000, "cannot be read as TOML"),
        ("last_year = 2020\n\0\0", "line 2: this is not text"),
        ("#" * 2_000_000, "over the limit"),
    ],
    ids=lambda value: value[:24],
)
def test_what_cannot_be_read_gets_a_plain_message(tmp_path, text, said):
    with pytest.raises(sbt_jax.InputError, match=said):
        read(tmp_path, text)


def test_an_empty_file_is_pointed_out(tmp_path, caplog):
    assert read(tmp_path, "\n") == sbt_jax.load_settings() and "is empty" in caplog.text


def test_a_plain_message_for_a_value_of_set(command, small_data):
    result = command("check", small_data, "--set", "exclude=" + "[" * 100_000)
    assert result.status == 2 and "write key=value" in result.err and len(result.err) < 400


def test_the_later_spelling_of_a_dotted_name_wins():
    quoted, nested = ({"weights": {"composition.LL1": 2.0}}, {"weights.composition.LL1": 3.0})
    assert sbt_jax.load_settings([quoted, nested, quoted]).weights == {"composition.LL1": 2}
    layers = [{"parameters.cpue_q.2008": 2.0}, {"parameters": {"cpue_q.2008": 3.0}}]
    assert sbt_jax.load_settings(layers).parameters["cpue_q.2008"].start == 3

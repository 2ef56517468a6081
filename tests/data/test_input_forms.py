"""Files as people save them, through the command line and as far as the objective."""

import pytest
from input_forms import FAULTS, FORMS, RESCALINGS, rewrite


@pytest.fixture
def evaluate(command, small_data, small_config):
    def components(folder):
        files = "--config", small_config, "--parameters", small_data / "true_parameters.json"
        result = command("evaluate", folder, *files, "--set", "exclude=[]", "--json")
        assert result.status == 0, result.err
        return result.json["components"]

    return components


@pytest.mark.parametrize("form", [*FORMS, *RESCALINGS])
def test_every_file_saved_this_way_gives_the_same_objective(evaluate, small_data, tmp_path, form):
    rewritten = rewrite(small_data, tmp_path / "data", form)
    assert evaluate(rewritten) == pytest.approx(evaluate(small_data), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_refused_by_name_and_writes_nothing(
    command, small_data, small_config, tmp_path, fault
):
    folder = rewrite(small_data, tmp_path / "data", fault)
    result = command("fit", folder, "--config", small_config, "--out", tmp_path / "fit", "--json")
    assert (result.status, result.out) == (2, "")
    assert all(word in result.err for word in FAULTS[fault].words), result.err
    assert not (tmp_path / "fit").exists()


def test_all_problems_are_listed_at_once(command, small_data, small_config, tmp_path):
    one_per_file = {fault.file: name for name, fault in FAULTS.items()}
    folder = small_data
    for name in one_per_file.values():
        folder = rewrite(folder, tmp_path / name, name)
    message = command("check", folder, "--config", small_config).err
    assert len(one_per_file) > 4 and all(file in message for file in one_per_file)

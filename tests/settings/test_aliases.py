import pytest

from speden_hpc.base.errors import InputError
from speden_hpc.run.resume_checks import check_settings
from speden_hpc.run.runfile import as_keys, load_settings
from speden_hpc.settings.aliases import RENAMED
from speden_hpc.settings.catalogue import known_keys

OLD = {"refine.smear": 0.2, "refine.smoothness": 3, "output.fineness": 5}


def values_of(settings):
    return settings.refine.coherence_width, settings.refine.regularisation, settings.output.oversampling


def run_file(folder, text):
    (folder / "run.toml").write_text(text)
    return [str(folder / "run.toml")]


def test_each_earlier_name_leads_to_a_setting_and_hides_none():
    assert set(RENAMED.values()) <= set(known_keys())
    assert not set(RENAMED) & set(known_keys())


def test_earlier_names_work_in_flags_tables_and_run_files(tmp_path):
    text = "".join(f"{key} = {value}\n" for key, value in OLD.items())
    tables = {"refine": {"smear": 0.2, "smoothness": 3}, "output": {"fineness": 5}}
    for inputs, overrides in [([], OLD), ([], tables), (run_file(tmp_path, text), {})]:
        assert values_of(load_settings(inputs, overrides)) == (0.2, 3, 5)


@pytest.mark.parametrize(("in_file", "flag"), [("smear", "coherence_width"), ("coherence_width", "smear")])
def test_a_flag_overrides_the_file_under_either_name(tmp_path, in_file, flag):
    inputs = run_file(tmp_path, f"refine.{in_file} = 0.1")
    assert load_settings(inputs, {f"refine.{flag}": 0.3}).refine.coherence_width == 0.3


def test_a_file_with_both_names_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"refine\.smear and refine\.coherence_width in .*run\.toml"):
        load_settings(run_file(tmp_path, "[refine]\nsmear = 0.1\ncoherence_width = 0.2"), {})


def test_a_checkpoint_that_records_earlier_names_is_compared_by_value(tmp_path):
    settings = load_settings([], OLD)
    recorded = {key: value for key, value in as_keys(settings).items() if key not in RENAMED.values()} | OLD
    assert check_settings(tmp_path, {"settings": recorded}, settings) is False
    with pytest.raises(InputError, match=r"refine\.coherence_width = 0\.2, but it is now 0\.3"):
        check_settings(tmp_path, {"settings": recorded}, load_settings([], OLD | {"refine.smear": 0.3}))

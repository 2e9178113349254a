import runpy
from pathlib import Path

from speden_hpc.run.runfile import as_keys, load_settings
from speden_hpc.settings.catalogue import all_fields, known_keys

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/settings.md").read_text(encoding="utf-8")


def test_every_setting_and_table_has_help_text():
    assert [key for key, field in all_fields() if not field.description] == []


def test_the_settings_page_is_current():
    written_now = runpy.run_path(str(ROOT / "scripts/settings_page.py"))["page"]()
    assert written_now == PAGE, "run `make settings-page`"


def test_each_key_of_a_run_file_has_one_row_on_the_page():
    tables = {"empty": {}, "target": {"model": "a"}, "low_resolution": {"model": "a", "resolution": 9}}
    keys = as_keys(load_settings([], {"prior": tables}))
    assert set(keys) <= set(known_keys())
    assert [key for key in keys if PAGE.count(f"\n| `{key}`") != 1] == []


def test_a_row_gives_the_flag_the_range_and_the_default():
    assert "\n| `size`, `--size` | Length |  | The particle's" in PAGE
    assert "\n| `validation.free_fraction` | Number ≥ 0, ≤ 0.5 | `0.05` | " in PAGE
    assert "\n| `model.precision` | `single`, `double` | `single` | " in PAGE

"""The methods paragraph says what was done, and nothing that was not."""

from dataclasses import replace

import numpy as np
import pytest

import rnsgp_pipe as rp
from rnsgp_pipe.analysis.methods import methods_text, write_methods
from rnsgp_pipe.analysis.selection import select
from rnsgp_pipe.files.location import locate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def one_line(selection, people):
    return " ".join(methods_text(selection, people).split())


def run_of(tmp_path, recording, **options):
    recording.to_pandas().add_suffix(" (g)").to_csv(tmp_path / "walk.csv")
    rp.run(tmp_path / "walk.csv", tmp_path / "out.zarr", threads=1, **options)
    return select(tmp_path / "out.zarr"), rp.summarise(tmp_path / "out.zarr")


def test_a_whole_recording_claims_no_repair_and_cites_only_what_was_used(tmp_path, pinned):
    text = one_line(*run_of(tmp_path, rp.simulate(duration=10, gap=0), model=pinned, fill=True, window=512))
    for said in (rp.__version__, "1 recording of 1 participant", "100 Hz", "512", "No lost samples", "too short"):
        assert said in text
    for unsaid in ("put back", "grid", "hidden", "Migueles", "Autocalibration", "channel by channel"):
        assert unsaid not in text
    assert "(Zhao et al., 2021" in text and "arXiv:2105.09695" in text


def test_losses_and_their_check_are_given_as_measured(tmp_path, pinned):
    damaged = rp.simulate(duration=10, gap=0).isel(time=np.arange(1000) % 5 != 2)
    selection, people = run_of(tmp_path, damaged, model=pinned, restore=True, fill=True, max_gap=3)
    checked = replace(selection, table=selection.table.assign(holdout_error=0.61, holdout_coverage=0.94))
    text = one_line(checked, people)
    for said in ("lost 20% of", "up to 3 s", "make up 20% of the signal", "0.61 times", "covered 94%"):
        assert said in text


def test_the_rules_of_wear_are_given_where_they_were_applied(small_study):
    people = rp.summarise(small_study.store)
    people = people.assign(recorded_hours=72.0, wear_note="", valid_days=[3, 0], enmo_24h_mg=[25.0, np.nan])
    text = one_line(select(small_study.store), people)
    for said in ("at least 16 hours", "0 to 3 valid days", "For 1 of 2 participants", "13 mg", "Migueles JH"):
        assert said in text


def test_only_its_own_file_is_replaced(small_study, tmp_path):
    arguments = select(small_study.store), rp.summarise(small_study.store), locate(tmp_path / "methods.md")
    write_methods(*arguments)
    write_methods(*arguments)
    (tmp_path / "methods.md").write_text("# My methods")
    with pytest.raises(rp.InputError, match="did not write this"):
        write_methods(*arguments)
    assert (tmp_path / "methods.md").read_text() == "# My methods"

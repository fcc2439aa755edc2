"""The table of stages, and the products that pass between them."""

import subprocess
import sys

import numpy as np

import rnsgp_pipe as rp
from rnsgp_pipe.pipeline import products
from rnsgp_pipe.pipeline.stages.memory import ArrayRecording
from rnsgp_pipe.pipeline.stages.sequence import STAGES, Stage


def test_each_product_is_made_once_and_before_it_is_needed():
    made = []
    for stage in STAGES:
        assert set(stage.needs) <= set(made)
        made += stage.makes
    assert len({product.name for product in made}) == len(made)


def test_the_stages_load_and_save_what_the_table_says(monkeypatch):
    loaded, saved = {}, {}
    function, load, save = Stage.function, ArrayRecording.load, ArrayRecording.save

    def watched(stage):
        def loading(recording, product, number):
            loaded.setdefault(stage.name, set()).add(product)
            return load(recording, product, number)

        def saving(recording, product, number, value):
            saved.setdefault(stage.name, set()).add(product)
            save(recording, product, number, value)

        def run(units):
            with monkeypatch.context() as patch:
                patch.setattr(ArrayRecording, "load", loading)
                patch.setattr(ArrayRecording, "save", saving)
                function(stage)(units)

        return run

    monkeypatch.setattr(Stage, "function", watched)
    rp.smooth(rp.simulate(seed=1, duration=3), rate=30)
    assert loaded == {stage.name: set(stage.needs) for stage in STAGES if stage.needs}
    assert saved == {stage.name: set(stage.makes) for stage in STAGES}


def test_records_come_back_from_a_file_with_their_types():
    model = rp.calibrate(np.arange(200) / 100, rp.simulate(seed=1, duration=3).values[:200, 0], noise_variance=0.01)
    runs = [[products.WindowRun(np.arange(3), {"whiteness": np.array([0.5, np.nan, 1], np.float32)})], []]
    block = products.SmoothedBlock(products.WriteReceipt({"a/c.0": "12"}, {"clipped": np.array([2, 0])}, None), runs)
    chosen, copy = products.unpack(products.pack([products.ChannelModel(model, (None, 8.0)), block]))
    assert chosen.model == model and list(chosen.limits) == [None, 8.0]
    assert copy.receipt.files == {"a/c.0": "12"} and copy.receipt.still_periods is None
    np.testing.assert_array_equal(copy.receipt.counts["clipped"], [2, 0], strict=True)
    np.testing.assert_equal(vars(copy.runs[0][0]), vars(runs[0][0]))
    assert copy.runs[1] == []


def test_the_scheduler_reads_the_table_without_loading_numba():
    program = "import sys, rnsgp_pipe.pipeline.run; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0

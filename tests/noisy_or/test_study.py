import json
import shutil
from pathlib import Path

import jax
import pandas as pd
import pytest

import jaxcause as jc

# Release 0.1.0 wrote these, by reproduce("noisy-or", replicates=2, checkpoint=...).
FIRST_CHECKPOINTS = Path(__file__).with_name("first_checkpoints.tar.xz")


def test_the_first_releases_checkpoints_resume(tmp_path):
    shutil.unpack_archive(FIRST_CHECKPOINTS, tmp_path, filter="data")
    stored = {folder: jc.read_checkpoint(folder) for folder in tmp_path.iterdir()}
    assert len(stored) == 4
    jc.reproduce("noisy-or", replicates=8, batch_size=8, checkpoint=tmp_path)
    for folder, before in stored.items():
        after = jc.read_checkpoint(folder)
        assert len(after) == 4 * len(before)
        pd.testing.assert_frame_equal(after.loc[before.index], before, check_exact=True)


def test_only_arbitrary_outputs_may_change_in_an_upgrade(tmp_path):
    def run(steps, **options):
        def experiment(key):
            return {"x": jax.random.normal(key), "steps": steps}

        return jc.simulate(experiment, 4, checkpoint=tmp_path, **options)

    run(3)
    path = tmp_path / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"release": "earlier"}))
    with pytest.raises(jc.InputError, match="whose numbers differ"):
        run(4, arbitrary="x")
    with pytest.raises(jc.InputError, match="Did you mean 'steps'"):
        run(4, arbitrary="step")
    assert run(4, arbitrary="steps").restored == 4

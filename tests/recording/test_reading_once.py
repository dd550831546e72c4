from pathlib import Path

import numpy as np

from koopower.recording.reading import read_ahead, read_recording


def test_a_recording_that_was_read_ahead_is_handed_over_once_and_only_for_the_same_keys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("rows.npy", np.random.default_rng(0).standard_normal((40, 2)))
    keys = {"path": "rows.npy"}
    with read_ahead(keys) as early:
        assert read_recording({"path": str(Path("rows.npy").absolute())}) is early
        assert read_recording(keys) is not early
    with read_ahead(keys):
        assert read_recording(keys | {"lag": 2}).schema.lag == 2
    with read_ahead(keys) as early:
        pass
    assert read_recording(keys) is not early

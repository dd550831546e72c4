import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
import torch
from helpers import FIXTURES, circle, eigenvalues_of, fit, learned
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import koopower
from koopower.model.koopman import parts_of


@settings(max_examples=6)
@given(st.sampled_from(["fast", "adamw", "edmd", "paper"]), st.integers(1, 3), st.integers(0, 99))
def test_a_saved_model_gives_identical_answers(solver, delays, seed):
    rows = circle() + 0.1 * np.random.default_rng(seed).standard_normal((400, 2))
    model, _ = fit(rows, solver=solver, delays=delays, epochs=5, random_state=seed)
    model.save("model.safetensors")
    loaded = koopower.load("model.safetensors")
    assert loaded.modes == model.modes
    assert np.array_equal(loaded.eigenfunctions(rows), model.eigenfunctions(rows))
    assert np.array_equal(loaded.predict(rows, 3), model.predict(rows, 3))


def test_a_model_of_format_1_still_opens_and_answers():
    model = koopower.load(FIXTURES / "run_v1")
    assert np.array_equal(model.eigenvalues, eigenvalues_of(FIXTURES / "run_v1"))
    assert_allclose(model.predict([[1.0, 0.0]], 1), [[0.6, 0.5]], atol=1e-5)


def test_a_model_whose_names_exceed_the_100_mb_of_a_header_is_saved_whole():
    """Two long names stand for the four million of a complex field of 128³ points."""
    names = [letter * 51_000_000 for letter in "uv"]
    parts = parts_of(koopower.load(FIXTURES / "run_v1"))
    koopower.KoopmanModel(replace(parts, schema=replace(parts.schema, columns=names))).save("model.safetensors")
    is_whole = koopower.load("model.safetensors").columns == names  # pytest would print both
    Path("model.safetensors").unlink()
    assert is_whole


def test_damaged_foreign_and_newer_files_are_refused():
    content = (FIXTURES / "run_v1" / "model.safetensors").read_bytes()
    cases = [
        (content[:-10], "damaged"),
        (b"", "damaged"),
        (content[:-1] + bytes([content[-1] ^ 1]), "checksum"),
        (safetensors.numpy.save({"w": np.ones(2)}), "no koopower metadata"),
        (content.replace(b'"format_version":"1"', b'"format_version":"9"'), "version 9.*Upgrade"),
    ]
    for bad, words in cases:
        Path("bad").write_bytes(bad)
        with pytest.raises(koopower.InputError, match=words):
            koopower.load("bad")


def test_loading_and_evaluating_import_no_training_or_plotting_library():
    code = (
        "import sys, koopower, koopower.cli; assert 'torch' not in sys.modules; "
        f"model = koopower.load({str(FIXTURES / 'run_v1')!r});"
        "model.predict([[0, 1]], 2); print({'pytorch_lightning', 'hydra', 'omegaconf', "
        "'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_torch_module_has_the_derivative_of_the_eigenfunction():
    model, x = learned("tanh")[0], torch.tensor([[0.3]], requires_grad=True)
    model.to_torch()(x)[0, 1].real.backward()
    low, high = model.eigenfunctions([0.299, 0.301])[:, 1].real
    assert x.grad.item() == pytest.approx((high - low) / 0.002, rel=1e-4)


def test_states_are_matched_by_name_and_checked():
    frame = pd.DataFrame(circle(), columns=["u", "v"])
    model, _ = fit(frame)
    assert np.array_equal(model.eigenfunctions(frame[["v", "u"]]), model.eigenfunctions(circle()))
    for bad, words in (
        (np.ones((4, 3)), "trained on 2 columns"),
        ([[0, np.nan]], "column 'v'"),
        (frame[["u"]], "no column 'v'"),
    ):
        with pytest.raises(koopower.InputError, match=words):
            model.eigenfunctions(bad)

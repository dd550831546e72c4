import numpy as np
import pytest
import pytorch_lightning as pl
from helpers import configure, frequency, learned, public_recording, train
from numpy.testing import assert_allclose

from koopower import InputError, pipeline
from koopower.errors import Status
from koopower.training import datamodule
from koopower.training.refit import QRRefit
from koopower.training.regression import Halted


def test_fast_finds_the_tanh_eigenpairs():
    model, _ = learned("tanh")
    assert_allclose(model.eigenvalues, [1, 0.9, 0.81], atol=1e-5)
    assert max(mode.residual for mode in model.modes) < 1e-5
    x = limit = np.linspace(0.1, 2, 20)
    for _ in range(200):
        limit = 0.9 * np.tanh(limit)
    ratios = model.eigenfunctions(x)[:, 1:] / (limit / 0.9**200)[:, None] ** [1, 2]
    assert_allclose(ratios / ratios[-1], 1, atol=1e-3)


def test_adamw_finds_the_tanh_eigenvalues_with_one_fit_of_800_epochs_for_each_iteration(monkeypatch):
    epochs, original = [], pl.Trainer.fit

    def counted(trainer, *args, **kwargs):
        original(trainer, *args, **kwargs)
        epochs.append(trainer.current_epoch)

    monkeypatch.setattr(pl.Trainer, "fit", counted)
    outcome, assessment, _ = train("tanh", "adamw")
    assert not outcome.aids and outcome.status == "converged"
    assert epochs == [800 * record.iteration for record in outcome.history[1:]]
    assert (abs(assessment.model.eigenvalues - [1, 0.9, 0.81]) < [1e-9, 0.005, 0.01]).all()
    assert max(record.orthonormality for record in outcome.history) < 1e-6


def test_the_printed_algorithm_learns_the_constant_and_a_contraction():
    keys, rate = {"matrix": [[0.5]]}, {"learning_rate": 0.01}
    outcome, *_ = train("linear", "paper", keys, rate, m=2, N=300, widths=[8], iterations=6, epochs=250)
    assert_allclose(outcome.eigenvalues, [1, 0.5], atol=0.05)
    assert outcome.history[-1].orthonormality < 0.05 < outcome.history[0].orthonormality


@pytest.mark.parametrize("degree", [3, 6])
def test_edmd_is_least_squares_on_monomials(degree):
    outcome, _, dataset = train("tanh", "edmd", solver_keys={"degree": degree})
    now, later = (np.vander(side[:, 0], degree + 1) for side in dataset.train.take(np.arange(2500)))
    expected = np.sort(np.abs(np.linalg.eigvals(np.linalg.lstsq(now, later)[0])))[::-1]
    assert_allclose(np.abs(outcome.eigenvalues), expected[:3], atol=1e-6)


@pytest.mark.parametrize("solver", ["fast", "adamw"])
@pytest.mark.parametrize(
    ("matrix", "m", "expected"),
    [
        ([[0.6, -0.5], [0.5, 0.6]], 2, [1, 0.6 + 0.5j, 0.6 - 0.5j]),
        ([[0.7, 0], [0, 0.7]], 3, [1, 0.7, 0.7]),
        ([[-0.8, 0], [0, 0.7]], 3, [1, -0.8, 0.7]),
    ],
)
def test_complex_repeated_and_negative_eigenvalues(solver, matrix, m, expected):
    outcome, *_ = train("linear", solver, {"matrix": matrix}, m=m, epochs=100)
    assert_allclose(outcome.eigenvalues, expected, atol=1e-4)
    assert outcome.status == "converged"


def test_slow_manifold_has_no_false_mode():
    assert_allclose(learned("slow_manifold")[0].eigenvalues, [1, 0.9, 0.81, 0.8], atol=1e-8, rtol=0)


def test_noisy_logistic_gives_its_pair_and_not_a_pseudo_mode():
    assert abs(learned("noisy_logistic", N=1_000_000)[0].eigenvalues[1] - (-0.193338 + 0.190943j)) < 0.06


@pytest.mark.parametrize(
    ("name", "keys", "m", "expected", "tolerance"),
    [
        ("vonKarman_a.dat", {"time_column": 0}, 5, 1.1250, 0.01),
        ("vonKarman_a.dat", {"time_column": 0, "time_range": [150, None]}, 5, 1.1250, 0.001),
        ("co2.csv", {"delays": 104}, 5, 2 * np.pi / 365.25, 0.005),
        ("pendulum.mat", {"key": "Y_vad"}, 3, 7.925, 0.035 / 7.925),  # 7.89 to 7.96
    ],
)
@pytest.mark.slow
def test_public_recordings_give_their_frequencies(name, keys, m, expected, tolerance):
    model = train("file", keys={"path": public_recording(name)} | keys, m=m)[1].model
    oscillations = [mode for mode in model.modes if mode.oscillates and mode.trusted]
    leading = next((mode for mode in oscillations if mode.verdict == "resolved"), oscillations[0])
    assert 2 * np.pi / leading.period == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("solver", ["fast", "adamw"])
def test_the_wake_gives_its_second_harmonic_before_its_third(solver):
    keys = {"path": public_recording("vonKarman_a.dat"), "time_column": 0}
    outcome, *_ = train("file", solver, keys, m=5, iterations=1, epochs=20)
    assert np.angle(outcome.eigenvalues).max() / 0.1 == pytest.approx(2.25, rel=0.01)


def test_an_ambient_dimension_of_hundreds_does_not_hide_a_rotation():
    angle, rng = 0.3 * np.arange(1500), np.random.default_rng(0)
    np.save("wide.npy", np.column_stack([np.cos(angle), np.sin(angle)]) @ rng.standard_normal((2, 300)))
    assert frequency(train("file", keys={"path": "wide.npy"}, m=3, iterations=1)[1].model) == pytest.approx(
        0.3, rel=1e-6
    )


def test_the_same_seed_gives_the_same_result_and_another_does_not():
    first, again, other = (train("tanh", seed=seed, iterations=1, epochs=20)[0].eigenvalues for seed in (0, 0, 1))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_streaming_in_chunks_is_exactly_full_batch(monkeypatch):
    def losses():
        trainer = {"accelerator": "cpu", "devices": 1, "num_nodes": 1, "precision": 64, "threads": 1}
        return [
            record.loss for record in train("tanh", "adamw", iterations=2, epochs=20, trainer=trainer)[0].history[1:]
        ]

    whole = losses()
    monkeypatch.setattr(datamodule, "CACHE_BYTES", 0)
    monkeypatch.setattr(datamodule, "CHUNK_ROWS", 40)
    assert_allclose(losses(), whole, rtol=1e-6)


def test_training_never_reads_the_test_pairs():
    dataset, settings = configure("tanh", iterations=1)
    dataset.test.sources[0].states[:] = dataset.paths.sources[0].states[:] = np.nan
    assert_allclose(pipeline.train(dataset, settings).outcome.eigenvalues, [1, 0.9, 0.81], atol=1e-3)


@pytest.mark.parametrize("stage", ["choose_start", "_try_looking_ahead"])
def test_features_that_overflow_before_the_first_record_are_refused(stage, monkeypatch):
    def overflow(refit):
        raise Halted(Status.FAILED)

    monkeypatch.setattr(QRRefit, stage, overflow)
    with pytest.raises(InputError, match="features overflow"):
        train("duffing", N=200)


def test_a_non_finite_loss_keeps_the_last_good_iterate():
    outcome, assessment, _ = train("tanh", "adamw", solver_keys={"learning_rate": 1e30, "jacobian": True}, epochs=20)
    assert outcome.status == "failed" and "non-finite" in outcome.warnings[0]
    assert_allclose(outcome.eigenvalues, outcome.history[0].eigenvalues)
    assert_allclose(assessment.model.eigenvalues, [1, 0.9, 0.81], atol=0.02)


@pytest.mark.parametrize(("keys", "words"), [({"m": 20, "N": 10}, "Lower m, or raise N"), ({"m": 12}, "raise widths")])
def test_more_modes_than_pairs_or_features_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        train("tanh", "adamw", **keys)

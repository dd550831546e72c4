from pathlib import Path

import numpy as np
import pytest
from helpers import eigenvalues_of, koopower, result_of

from koopower import pipeline
from koopower.cli.job import stop

pytestmark = pytest.mark.usefixtures("without_figures")
SIMULATOR = """
import numpy as np

def step(states):
    with open("calls", "a") as file:
        print(len(states), file=file)
    return np.tanh(2 * states)
"""
BRIEF = ("N=200", "m=2", "iterations=1", "epochs=5", "widths=[8]", "logger=none")
RUN = ("train", "system=custom", "system.map=mine.py:step", "system.box=[[-2,2]]", "system.sampling=adaptive", *BRIEF)


def test_a_run_stopped_in_a_round_resumes_to_the_same_result_and_counts_every_call(monkeypatch, capsys):
    Path("mine.py").write_text(SIMULATOR)
    assert koopower(*RUN, "hydra.run.dir=whole") == 0
    calls = int(np.loadtxt("calls").sum())
    assert (result_of("whole")["simulator_calls"], result_of("whole")["rounds"]) == (calls, [120, 40, 40])

    def extended_and_stopped(*arguments, original=pipeline.with_next_round):
        patch.setattr(stop, "status", 143)
        return original(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(pipeline, "with_next_round", extended_and_stopped)
        assert koopower(*RUN, "hydra.run.dir=stopped") == 143
    assert (result_of("stopped")["status"], result_of("stopped")["rounds"]) == ("interrupted", [120, 40])
    assert koopower("train", "resume=stopped") == 2 and "Name system.map again" in capsys.readouterr().err
    assert koopower("train", "resume=stopped", "system.map=numpy:sin") == 2
    assert "simulator has changed" in capsys.readouterr().err
    assert koopower("train", "resume=stopped", "system.map=mine.py:step") == 0
    assert np.array_equal(eigenvalues_of("stopped"), eigenvalues_of("whole"))
    assert np.loadtxt("calls").sum() - calls == result_of("stopped")["simulator_calls"] == calls + 8


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["system.sampling=adaptiv"], "adaptive"),
        (["system.sampling=adaptive", "trainer.devices=2"], "Set trainer.devices=1"),
        (["system.sampling=adaptive", "system=pendulum"], "which inputs to try"),
        (["system.sampling=adaptive", "system=prinz", "reversible=true"], "drawn alike"),
    ],
)
def test_what_cannot_be_sampled_adaptively_is_refused(words, message, capsys):
    assert koopower("train", *words, "hydra.run.dir=run") == 2 and message in capsys.readouterr().err

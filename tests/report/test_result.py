import json
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import FIXTURES, result_of

from koopower import InputError
from koopower.errors import Status
from koopower.report.result import FailedJob, read_result, write_result
from koopower.spectrum.modes import Verdict

RELEASED = FIXTURES / "run_v1" / "result.json"


def test_a_result_of_format_1_is_typed_and_is_written_back_with_every_key_and_value():
    result = read_result(RELEASED)
    assert result.status is Status.NOT_CONVERGED and result.modes[1].verdict is Verdict.RESOLVED
    write_result(Path("result.json"), result)
    released = result_of(RELEASED.parent)
    added = {"score": None, "delays": None, "stride": 1, "choices": [], "estimation": None, "reference_input": {}}
    added |= {"chapman_kolmogorov": [], "dependences": [], "rounds": [], "simulator_calls": None, "steps_ahead": 0}
    added |= {"format_version": 2, "failures": [], "other_readings": [], "attractors": []}
    added |= dict.fromkeys(["aids", "returned_iteration", "eigenvalue_error", "wrong_labels"])
    added |= {"detrended": False, "forecast": released["forecast"] | {"left_out": 0.0}}
    assert result_of(".") == released | added | {"modes": [mode | {"share": None} for mode in released["modes"]]}


def test_a_result_of_format_2_has_its_failures_and_other_readings():
    result = read_result(FIXTURES / "result_v2.json")
    assert result.status is Status.FAILED and "Computing the pseudospectrum" in result.failures[0]
    assert [reading.setting for reading in result.other_readings] == ["system.inputs=force"]


def test_a_failed_job_has_the_keys_of_the_release():
    job = FailedJob("no such file", bad_input=True, overrides=["m=2"])
    write_result(Path("result.json"), job)
    empty = {"format_version": 2, "status": "failed", "score": None, "iterations": 0, "seconds": 0, "pairs": 0}
    told = {"warnings": ["no such file"], "error": "no such file", "bad_input": True, "overrides": ["m=2"]}
    assert result_of(".") == empty | told | {"modes": [], "aids": [], "failures": []}
    assert read_result(Path("result.json")) == job


@pytest.mark.parametrize(
    "change", [{"status": "lost"}, {"modes": [1]}, {"history": None}, {"forecast": {}}, {"reference_input": []}]
)
def test_a_result_with_a_wrong_value_is_called_damaged(change):
    Path("result.json").write_text(json.dumps(result_of(RELEASED.parent) | change))
    with pytest.raises(InputError, match="damaged"):
        read_result(Path("result.json"))


def test_reading_and_reporting_a_result_do_not_import_torch():
    code = (
        "import sys, pathlib, koopower.cli.sweep, koopower.report.page, koopower.report.tables;"
        f"koopower.report.result.read_result(pathlib.Path({str(RELEASED)!r})); print('torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"

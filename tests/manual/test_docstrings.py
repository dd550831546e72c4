"""Every public name has a whole docstring in NumPy's style, and its examples print what they show."""

import doctest
import inspect
import re
from dataclasses import fields

import matplotlib
import pytest
from helpers import ROOT
from matplotlib import pyplot

import koopower
from koopower.answers.records import Attractor
from koopower.dynamics.kinds import AttractorKind
from koopower.model.modes import Mode, Verdict

REFERENCE = ROOT / "docs" / "api.md"
SECTION = re.compile(r"(?m)^(\w+)\n-{3,}\n")
ENTRY = re.compile(r"(?m)^(\w+) : ")

pytestmark = pytest.mark.manual


def members_of(owner):
    """Return the public methods and properties that a class defines itself."""
    return {
        f"{owner.__name__}.{name}": member
        for name, member in vars(owner).items()
        if (name == "__call__" or not name.startswith("_"))
        and (inspect.isfunction(member) or isinstance(member, property))
    }


EXPORTED = {name: getattr(koopower, name) for name in koopower.__all__}
RECORDS = {record.__name__: record for record in (Mode, Verdict, Attractor, AttractorKind)}
OWNERS = EXPORTED | {"plot": type(koopower.plot)} | RECORDS
PUBLIC = OWNERS | {name: member for owner in OWNERS.values() for name, member in members_of(owner).items()}
CALLED = [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])] + ["NeuralPowerIteration", "Controller"]


def docstring_of(name):
    return inspect.cleandoc(PUBLIC[name].__doc__ or "")


def sections_of(name):
    _summary, *parts = SECTION.split(docstring_of(name))
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries_of(name, section):
    return ENTRY.findall(sections_of(name).get(section, ""))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_that_shows_its_output(name):
    examples = doctest.DocTestParser().get_examples(sections_of(name).get("Examples", ""))
    assert any(example.want for example in examples)


@pytest.mark.parametrize("name", CALLED)
def test_a_callable_describes_its_parameters_and_its_result(name):
    signature = inspect.signature(PUBLIC[name])
    assert entries_of(name, "Parameters") == [parameter for parameter in signature.parameters if parameter != "self"]
    assert ("Returns" in sections_of(name)) == (signature.return_annotation is not None)


@pytest.mark.parametrize("record", [Mode, Attractor])
def test_a_record_describes_its_fields(record):
    assert entries_of(record.__name__, "Attributes") == [field.name for field in fields(record)]


def test_the_reference_has_every_public_name():
    listed = re.findall(r"(?m)^::: \S+\.(\w+)$", REFERENCE.read_text(encoding="utf-8"))
    assert sorted(listed) == sorted(owner.__name__ for owner in OWNERS.values())


@pytest.fixture(scope="module")
def shared_names():
    """What the reference defines for its examples. Only the tests that ask for this wait for its models."""
    matplotlib.use("agg")
    (block,) = re.findall(r"(?ms)^```python\n(.*?)^```", REFERENCE.read_text(encoding="utf-8"))
    names = {}
    exec(block, names)
    return names


@pytest.mark.parametrize("name", PUBLIC)
def test_an_example_prints_what_it_shows(name, shared_names):
    examples = doctest.DocTestParser().get_doctest(docstring_of(name), shared_names, name, filename=None, lineno=0)
    report = []
    failures, _ = doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    pyplot.close("all")
    assert not failures, "".join(report)

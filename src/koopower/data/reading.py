"""From the keys of ``system=file`` to a recording, with each file read only once."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from koopower.data.recording import Recording, from_pairs, from_trajectories
from koopower.formats.options import Options
from koopower.formats.readers import find_files, read_tables

_waiting: list[tuple[object, Recording]] = []


@contextmanager
def read_ahead(system: dict[str, Any]) -> Iterator[Recording]:
    """Read a recording now. Within the block, the next ``read_recording`` takes it, if it asks for the same."""
    recording = read_recording(system)
    _waiting.append((_request(system), recording))
    try:
        yield recording
    finally:
        _waiting.clear()


def _request(system: dict[str, Any]) -> object:
    """Return what decides a recording, whether its paths are relative or absolute."""
    paths = (system.get(key) for key in ("path", "successors_path", "topology"))
    files = [[file.resolve() for file in find_files(one)] if one else [] for one in paths]
    return files, replace(Options.of(**system), topology=None)


def read_recording(system: dict[str, Any]) -> Recording:
    """Read what the keys of ``system=file`` describe."""
    if _waiting and _waiting[-1][0] == _request(system):
        return _waiting.pop()[1]
    _waiting.clear()
    options = Options.of(**system)
    tables = read_tables(system["path"], options)
    if system.get("successors_path"):
        return from_pairs(tables, read_tables(system["successors_path"], options, "system.successors_path"), options)
    return from_trajectories(tables, options)

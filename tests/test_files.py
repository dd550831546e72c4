import os
import stat
from pathlib import Path

import pytest

from koopower.files import write_atomically


def mode_of(file):
    return stat.S_IMODE(os.stat(file).st_mode)


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o400, 0o664])
def test_a_file_keeps_its_permissions_and_its_new_content_never_has_others(mode, monkeypatch):
    Path("file").write_text("old")
    os.chmod("file", mode)
    while_partial = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: while_partial.append(mode_of(descriptor)))
    write_atomically(Path("file"), "new")
    assert Path("file").read_text() == "new" and [*while_partial, mode_of("file")] == [mode, mode]


def test_a_new_file_has_the_permissions_of_any_other():
    Path("plain").touch()
    write_atomically(Path("file"), "new")
    assert mode_of("file") == mode_of("plain")


def test_a_link_stays_a_link_to_its_private_file():
    Path("file").touch(mode=0o600)
    os.symlink("file", "link")
    write_atomically(Path("link"), "new")
    assert Path("link").is_symlink() and Path("file").read_text() == "new" and mode_of("file") == 0o600


@pytest.mark.skipif(os.getuid() != 0, reason="only root can give a file to others")
def test_a_file_keeps_its_owner_and_its_group():
    Path("file").touch(mode=0o640)
    os.chown("file", 1234, 5678)
    write_atomically(Path("file"), "new")
    assert (os.stat("file").st_uid, os.stat("file").st_gid) == (1234, 5678)


def test_a_pipe_gets_the_content_and_is_not_replaced():
    os.mkfifo("pipe")
    with open(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_atomically(Path("pipe"), "new")
        assert Path("pipe").is_fifo() and reader.read() == b"new"

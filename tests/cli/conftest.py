import sys
import textwrap
from pathlib import Path

import pytest
from typer.testing import CliRunner

from controlsim.cli import build


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs `controlsim ...` in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return lambda *arguments: CliRunner().invoke(build(), list(arguments), catch_exceptions=False)


@pytest.fixture
def script(tmp_path):
    """Writes a user's file, and gives its name."""

    def write(source, name="study.py"):
        Path(tmp_path, name).parent.mkdir(exist_ok=True)
        Path(tmp_path, name).write_text(textwrap.dedent(source).lstrip(), encoding="utf-8")
        return name

    return write

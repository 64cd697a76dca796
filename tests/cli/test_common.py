"""What `command` gives a function. tests/system/test_outputs.py runs the commands themselves."""

from typing import Annotated

import pytest
import typer
from typer.testing import CliRunner

from lildask import LildaskError
from lildask.cli.common import Job, Terminated, Writes, command, printable


@command()
def copy(
    job: Job,
    source: str,
    to: Annotated[str, Writes.FILE, typer.Option()],
    stop: bool = False,
):
    if stop:
        raise Terminated
    job.save(to, source)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    app = typer.Typer(add_completion=False, rich_markup_mode=None)
    app.command()(copy)
    return lambda words: CliRunner().invoke(app, words.split(), catch_exceptions=False)


def test_a_command_gains_the_shared_options(run):
    shown = run("--help").output
    assert all(flag in shown for flag in ("--overwrite", "--scheduler-file", "--cores"))
    assert "job" not in shown.lower()


def test_its_output_is_under_the_guard(run, tmp_path):
    run("first --to out")
    with pytest.raises(LildaskError, match="exists already"):
        run("second --to out")
    with pytest.raises(LildaskError, match="is an input of this run"):
        run("./out --to out --overwrite")
    assert (tmp_path / "out").read_text() == "first"
    run("second --to out --overwrite")
    assert (tmp_path / "out").read_text() == "second"


def test_sigterm_has_its_own_status(run):
    assert run("first --to out --stop").exit_code == 143


def test_control_characters_are_spelt_out():
    assert printable("χ²\x1b[2J\x9b\r\n") == "χ²\\x1b[2J\\x9b\\r\n"

"""The manual's code runs, prints what the manual says, and its links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import ENVIRONMENT

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_script(name, *arguments, folder=None):
    done = subprocess.run(
        [sys.executable, ROOT / "scripts" / name, *arguments],
        cwd=folder,
        env=ENVIRONMENT | {"MPLBACKEND": "Agg"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_readme_runs(tmp_path):
    output = run_script("run_blocks.py", ROOT / "README.md", folder=tmp_path)
    assert (tmp_path / "lildask-demo" / "report.html").is_file()
    assert output.count("No channel stands out.") == 2


def test_the_tutorial_runs_and_gives_what_it_shows(tmp_path):
    page = ROOT / "docs" / "tutorial.md"
    text, output = page.read_text(), run_script("run_blocks.py", page, folder=tmp_path)
    shown = "".join(re.findall(r"```text\n(.*?)```", text, re.DOTALL))
    printed, expected = ([float(x) for x in re.findall(r"\d+\.\d*", t)] for t in (output, shown))
    assert printed == pytest.approx(expected, abs=0.11)
    assert re.search(r"> \*\*(.*?)\*\*", text)[1] in (tmp_path / "report.html").read_text()
    assert {p.name for p in tmp_path.glob("*.png")} == set(re.findall(r"\(tutorial/(.*?)\)", text))


def test_the_reference_is_made_from_todays_docstrings():
    run_script("write_reference.py", "--check")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            anchors = [re.sub(r"[^\w\- ]", "", h.lower()).replace(" ", "-") for h in headings]
            assert anchor in anchors, f"{path}#{anchor}"

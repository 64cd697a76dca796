"""The manual's code runs, and prints and draws what the manual shows."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import ENVIRONMENT

ROOT = Path(__file__).parents[2]
GUIDE = sorted((ROOT / "docs" / "guide").glob("*.md"))


def run_page(page, folder):
    done = subprocess.run(
        [sys.executable, ROOT / "scripts" / "run_blocks.py", page],
        cwd=folder,
        env=ENVIRONMENT | {"MPLBACKEND": "Agg"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_readme_runs(tmp_path):
    output = run_page(ROOT / "README.md", tmp_path)
    assert (tmp_path / "lildask-demo" / "report.html").is_file()
    assert output.count("No channel stands out.") == 2


@pytest.mark.parametrize("page", GUIDE, ids=lambda page: page.stem)
def test_a_page_of_the_guide_runs_and_draws_its_pictures(page, tmp_path):
    text, output = page.read_text(), run_page(page, tmp_path)
    shown = set(re.findall(r"\]\(pictures/(.*?)\)", text))
    assert shown or "```mermaid" in text
    assert shown <= {path.name for path in tmp_path.glob("*.png")}
    if page.stem == "tutorial":
        assert output == "".join(re.findall(r"```text\n(.*?)```", text, re.DOTALL))
        assert re.search(r"> \*\*(.*?)\*\*", text)[1] in (tmp_path / "report.html").read_text()

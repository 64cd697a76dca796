"""Run the code blocks of a page of the manual, in order, in the current folder.

    python scripts/run_blocks.py docs/guide/tutorial.md

Python blocks share their variables. Commands run in this process too, which saves their start-up.
A TOML block that starts with ``# NAME.toml`` is written to that file.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
#: Output, diagrams, and what needs a cluster or the user's own files.
NOT_RUN = ("text", "mermaid", "console", "yaml")


def run_page(page: Path) -> None:
    variables = {"__name__": "__main__"}
    text = page.read_text(encoding="utf-8")
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(compile(code, str(page), "exec"), variables)
        elif language == "sh":
            for line in code.splitlines():
                run_command(shlex.split(line, comments=True))
        elif language == "toml":
            if named := re.match(r"# (\S+\.toml)\n", code):
                Path(named[1]).write_text(code, encoding="utf-8")
        elif language not in NOT_RUN:
            raise SystemExit(f"{page} has a block of {language or 'no language'}.")


def run_command(words: list[str]) -> None:
    from lildask.cli import app

    if words[0] == "lildask":
        if status := app(words[1:], prog_name="lildask", standalone_mode=False):
            raise SystemExit(status)
    elif words[0] == "make":
        run_target(words[1])
    else:
        raise SystemExit(f"Cannot run: {shlex.join(words)}")


def run_target(target: str) -> None:
    """Its lildask commands, in this environment. CI itself must run any other target."""
    dry_run = ["make", "--dry-run", "--no-print-directory", "-C", str(ROOT), target]
    steps = subprocess.run(dry_run, check=True, stdout=subprocess.PIPE, text=True).stdout
    commands = re.findall(r"^\S*/(lildask .*)$", steps, re.MULTILINE)
    for command in commands:
        run_command(shlex.split(command))
    if not commands and f"make {target}" not in (ROOT / ".ci" / "run").read_text().splitlines():
        raise SystemExit(f"Nothing runs `make {target}`.")


if __name__ == "__main__":
    run_page(Path(sys.argv[1]))

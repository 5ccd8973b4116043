"""Runs docs/tutorial as a reader would: in one shell, the first page and then a language's page.

    cargo test --workspace --no-run && npm run --prefix clients/typescript build
    POSTACK_BIN=target/debug/postack-under-test target/python/bin/pytest tests/tutorial

In a page, a `console` block holds commands after `$ `, each with its whole output. Any other block is a file, named by
"Save this as `NAME`:". A command must succeed, unless `echo $?` follows it. Outputs are compared but for times and
trailing blanks.

NOT RUN: the commands in STAND_INS, which install or compile. `scripts/check-packages` tries real installs.
"""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PAGES = ROOT / "docs/tutorial"
PATIENCE = 120
"""The seconds after which a step gives up waiting. No step depends on anything being quick."""

STAND_INS = {
    "scripts/setup servers": ":",
    "cargo install --locked --path crates/postack-cli": 'ln -s "$BINARY" "$BIN/postack"',
    "python3 -m venv .venv && . .venv/bin/activate": 'PATH="$VIRTUALENV:$PATH"',
    'pip install --quiet "$CHECKOUT/clients/python[psycopg]"': 'export PYTHONPATH="$ROOT/clients/python/src"',
    '(cd "$CHECKOUT/clients/typescript" && npm ci --silent && npm pack --silent --pack-destination "$OLDPWD")'
    " > /dev/null": ":",
    "npm install --silent --prefix . ./postack-*.tgz pg typescript": (
        'mkdir node_modules && ln -s "$ROOT"/clients/typescript/node_modules/{.bin,@types,pg,typescript} node_modules'
        ' && ln -s "$ROOT/clients/typescript" node_modules/postack'
    ),
    "cargo new --quiet shop-and-bank && cd shop-and-bank": "mkdir -p shop-and-bank/src && cd shop-and-bank",
    'cargo add --quiet postack --path "$CHECKOUT/crates/postack"': ":",
    "cargo add --quiet tokio --features macros,rt-multi-thread": ":",
    # The workspace's example `tutorial`, which a test below holds equal to the page's program.
    "cargo run --quiet": '"$(dirname "$BINARY")/examples/tutorial"',
}
INSTALLS = re.compile(r"\b(cargo|pip|npm|venv|scripts/setup)\b")

LOOKS_AGAIN = re.compile(r"^postack status |postack\.verdict\(")
"""Commands that only read what the instances are still working on. A reader would repeat them, and so does the test."""


@dataclass
class File:
    name: str
    text: str


@dataclass
class Command:
    place: str
    text: str
    output: str = ""


def steps(page):
    text = (PAGES / page).read_text()
    for block in re.finditer(r"^```(\w*)\n(.*?)^```$", text, re.MULTILINE | re.DOTALL):
        language, body = block.groups()
        line = text.count("\n", 0, block.start(2)) + 1
        if language == "console":
            yield from commands(page, line, body)
        else:
            name = re.search(r"Save\sthis\sas\s`([^`]+)`:\s+\Z", text[: block.start()])
            assert name, f"{page}:{line}: this block is neither a console session nor a file to save"
            yield File(name[1], body)


def commands(page, first_line, body):
    found = []
    for number, line in enumerate(body.splitlines(), first_line):
        if line.startswith("$ "):
            found.append(Command(f"{page}:{number}", line.removeprefix("$ ")))
        elif found[-1].text.endswith("\\"):
            found[-1].text += f"\n{line}"
        else:
            found[-1].output += f"{line}\n"
    return found


def comparable(output):
    output = re.sub(r"\d{4}-\d\d-\d\dT[\d:.]+Z", "(a time)", output)
    return "\n".join(line.rstrip() for line in output.rstrip().splitlines())


def until(condition):
    """Returns whether the condition came true in time."""
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True


class Terminal:
    """A shell, with all that it and its background jobs print."""

    def __init__(self, shell, folder):
        self.shell = shell
        self.screen = folder / "screen"
        self.prompt = folder / "prompt"
        self.start = 0
        self.status = 0
        self.directory = None

    def type(self, command):
        self.start = self.screen.stat().st_size
        self.prompt.write_text("")
        self.shell.stdin.write(
            f'(exit {self.status})\n{{ {command}\n}} < /dev/null\necho "$? $PWD" > "{self.prompt}"\n',
        )
        self.shell.stdin.flush()
        until(lambda: self.is_at_prompt() or self.shell.poll() is not None)
        assert self.is_at_prompt(), f"`{command}` did not return to the prompt. It printed:\n{self.output()}"
        status, directory = self.prompt.read_text().rstrip("\n").split(" ", 1)
        self.status, self.directory = int(status), Path(directory)

    def is_at_prompt(self):
        return self.prompt.read_text().endswith("\n")

    def output(self):
        """What has appeared since the last command was typed."""
        return comparable(self.screen.read_bytes()[self.start :].decode(errors="replace"))


@contextmanager
def open_terminal(folder):
    for name in ("checkout", "bin"):
        (folder / name).mkdir()
    inherited = {name: value for name, value in os.environ.items() if not re.match("PG|POSTACK_(?!TEST_)", name)}
    environment = inherited | {
        "ROOT": str(ROOT),
        "BINARY": str(Path(os.environ["POSTACK_BIN"]).resolve(strict=True)),
        "BIN": str(folder / "bin"),
        "VIRTUALENV": str(Path(sys.executable).parent),
        "PATH": f"{folder / 'bin'}:{os.environ['PATH']}",
        "PSQLRC": os.devnull,
        "LC_ALL": "C",
        "npm_config_offline": "true",
        "npm_config_update_notifier": "false",
    }
    with (folder / "screen").open("ab") as screen:
        shell = subprocess.Popen(
            ["bash"],
            cwd=folder / "checkout",
            env=environment,
            stdin=subprocess.PIPE,
            stdout=screen,
            stderr=screen,
            text=True,
            start_new_session=True,
        )
    try:
        # However the shell ends, even by the death of this process, its jobs stop first.
        shell.stdin.write("trap 'kill $(jobs -p) 2> /dev/null; wait' EXIT\n")
        yield Terminal(shell, folder)
    finally:
        # Signalling the group also reaches a command that hangs in the foreground.
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGTERM)
        try:
            shell.communicate(timeout=PATIENCE)
        except subprocess.TimeoutExpired:
            os.killpg(shell.pid, signal.SIGKILL)
            raise


def run(terminal, command, may_fail):
    is_runnable = command.text in STAND_INS or not INSTALLS.search(command.text)
    assert is_runnable, f"{command.place}: `{command.text}` installs or compiles: give it a stand-in"
    shown = comparable(command.output)

    def prints_what_is_shown():
        terminal.type(STAND_INS.get(command.text, command.text))
        return terminal.output() == shown

    if LOOKS_AGAIN.search(command.text):
        until(lambda: prints_what_is_shown() or terminal.status != 0)
    elif not prints_what_is_shown() and command.text.endswith("&"):
        until(lambda: not shown.startswith(terminal.output()) or terminal.output() == shown)
    assert terminal.output() == shown, f"{command.place}: `{command.text}` prints something else"
    assert may_fail or terminal.status == 0, f"{command.place}: `{command.text}` exits with {terminal.status}"


@pytest.mark.parametrize("page", sorted(path.name for path in PAGES.glob("*.md") if path.name != "README.md"))
def test_the_commands_print_what_the_page_shows(page, tmp_path):
    script = [*steps("README.md"), *steps(page)]
    with open_terminal(tmp_path) as terminal:
        for step, following in zip(script, [*script[1:], None], strict=True):
            if isinstance(step, File):
                (terminal.directory / step.name).write_text(step.text)
            else:
                run(terminal, step, may_fail=isinstance(following, Command) and following.text == "echo $?")
        # The page's last step must have stopped every job.
        terminal.type("wait")


def test_the_rust_program_is_the_example_that_cargo_builds():
    _, example = (ROOT / "crates/postack/examples/tutorial.rs").read_text().split("\n\n", 1)
    assert [step.text for step in steps("rust.md") if isinstance(step, File)] == [example]
    assert f"```rust\n{example}```" in (ROOT / "README.md").read_text()

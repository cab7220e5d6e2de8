"""The manual's examples run, name only what exists, and its links resolve."""

import ast
import re
import shlex
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import typer
from manual_inputs import write_inputs

import gridsleuth
from gridsleuth.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(<!-- not run: [^\n]+ -->\n+)?```(\w*) ?([^\n]*)\n(.*?)^```$", re.M | re.S)
PORTS = re.compile(r"\b(?:4712|8080)\b")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    """Each block's marker, language, file name and text."""
    return BLOCK.findall(page.read_text("utf-8"))


def commands(language, text):
    lines = text.replace("\\\n", " ").splitlines() if language in ("", "sh", "console") else []
    unpiped = [re.split(r" [>|] ", line)[0] for line in lines if line.startswith("gridsleuth ")]
    return [shlex.split(line, comments=True)[1:] for line in unpiped]


def prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    write_inputs(folder)
    return folder


def what_pages_assume():
    """The variables that a fragment may use without defining them."""
    network = gridsleuth.read_network("grid.raw")
    pair = gridsleuth.read_snapshots("pairs.csv", network)[0]
    return {
        "__name__": "__main__",
        "gridsleuth": gridsleuth,
        "network": network,
        "channel_names": list(pair.after),
        "settings": gridsleuth.Settings(),
        "before": pair.before,
        "after": pair.after,
    }


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


def is_server(arguments):
    return arguments[0] == "replay" or "--live" in arguments or "--web" in arguments


@contextmanager
def serving(arguments):
    """In a process of its own, from when it gives its address."""
    hurry = ["--speed", "20"] * (arguments[0] != "monitor")
    command = [sys.executable, "-m", "gridsleuth", *arguments, *hurry]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            said, address = "", "tcp://" if arguments[0] == "replay" else "http://"
            while address not in said:
                line = process.stderr.readline()
                assert line, f"gridsleuth {shlex.join(arguments)}\n{said}"
                said += line
            yield
            process.terminate()
            said += process.communicate(timeout=60)[1]
            assert process.returncode <= 0 or sys.platform == "win32", said  # below 0: by that signal
        finally:
            process.kill()


@each_page
def test_examples_run(page, inputs, tmp_path, monkeypatch, run):
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "work"))
    variables, printed = what_pages_assume(), ""
    for marker, language, name, text in blocks(page):
        if marker:
            continue
        ports = {port: free_port() for port in PORTS.findall(text)}
        for port, free in ports.items():
            text = text.replace(port, free)
        if name:
            Path(name).write_text(text, "utf-8")
        elif language == "python":
            exec(compile(text, page.name, "exec"), variables)
        elif language == "text" and page.name in ("tutorial.md", "README.md"):
            shown = [words for line in text.splitlines() if (words := without_figures(line)) != "..."]
            assert [line for line in shown if line not in without_figures(printed)] == []
        with ExitStack() as servers:
            for arguments in commands(language, text):
                if is_server(arguments):
                    servers.enter_context(serving(arguments))
                    continue
                code, printed, errors = run(*arguments)
                assert not code, f"gridsleuth {shlex.join(arguments)}\n{errors}"


def without_figures(text):
    """Decimals and table rules may differ between machines; words and event names may not."""
    return " ".join(re.sub(r"[<>]?\d+\.\d+|─", "", text).split())


@each_page
def test_examples_name_only_what_exists(page):
    known = typer.main.get_command(app).commands
    for _, language, _, text in blocks(page):
        if language == "python":
            ast.parse(text)
            assert set(re.findall(r"(?<!from )\bgridsleuth\.([A-Za-z]\w*)", text)) <= set(gridsleuth.__all__)
        for name, *arguments in commands(language, text):
            if name != "--help":
                flags = {
                    flag for option in known[name].params for flag in option.opts + option.secondary_opts
                }
                used = {word.partition("=")[0] for word in arguments if word.startswith("--")}
                assert used <= flags | {"--help"}


@each_page
def test_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_examples_are_found():
    """The tests of each page pass on a page in which they find nothing."""
    fences = [len(re.findall(r"^ *```", page.read_text("utf-8"), re.M)) for page in PAGES]
    assert [2 * len(blocks(page)) for page in PAGES] == fences
    found = [(language, text) for page in PAGES for marker, language, _, text in blocks(page) if not marker]
    assert any(language == "python" for language, _ in found)
    shown = {arguments[0] for block in found for arguments in commands(*block)}
    assert set(typer.main.get_command(app).commands) <= shown


def test_the_references_are_complete():
    reference, api = (prose(ROOT / "docs" / name) for name in ("commands.md", "api.md"))
    assert [name for name in typer.main.get_command(app).commands if f"| `{name}" not in reference] == []
    assert [name for name in gridsleuth.__all__ if name[0] != "_" and f"`{name}`" not in api] == []

"""The manual's examples, run page by page in an empty folder."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

import wakeline
from tests.harness.command_line import ROOT, write
from tests.harness.servers import free_port
from wakeline.adapters.cli.main import wakeline as group
from wakeline.domain.aggregate import EVENT_TYPES

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: file=(\S+))?\n(.*?)^```", re.MULTILINE | re.DOTALL)
WITH_EXAMPLES = [page for page in PAGES if re.search("```(python|console)", page.read_text())]


@pytest.fixture
def servers():
    with ExitStack() as stack:
        yield stack


def is_among(line, printed):
    pattern = ".*".join(map(re.escape, line.split("…"))).replace(r"\ .*", ".*")
    return any(re.fullmatch(pattern, one.rstrip("\n")) for one in printed)


def run_session(text, environment, servers, jobs):
    """Run each command, and find the lines that follow it in what it prints, in order."""
    for step in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
        command, *expected = step.splitlines()
        if command.endswith(" &"):
            server = subprocess.Popen(
                f"exec env {command[:-2]}", shell=True, env=environment, text=True, stderr=-1
            )
            servers.enter_context(server)
            servers.callback(server.kill)
            assert is_among(expected[0], iter(server.stderr.readline, ""))
            jobs.append(server)
            continue
        if stop := re.fullmatch(r"kill %(\d); wait %\1", command):
            jobs[int(stop[1]) - 1].terminate()
            assert jobs[int(stop[1]) - 1].wait() == 0
            continue
        if command.startswith("curl") and not shutil.which("curl"):
            pytest.skip("curl is not installed")
        done = subprocess.run(
            command, shell=True, env=environment, text=True, stdout=-1, stderr=subprocess.STDOUT
        )
        status = re.search(r"# exits with (\d)", command)
        assert done.returncode == (int(status[1]) if status else 0), f"{command}\n{done.stdout}"
        printed = iter(done.stdout.splitlines())
        for line in expected:
            assert is_among(line, printed), f"{line}\n{done.stdout}"


def slow_if_it_needs_curl(page):
    marks = [pytest.mark.slow] if "\n$ curl" in page.read_text() else []
    return pytest.param(page, marks=marks, id=page.name)


@pytest.mark.parametrize("page", [slow_if_it_needs_curl(page) for page in WITH_EXAMPLES])
def test_the_examples_of_a_page_do_what_it_says(page, servers, monkeypatch):
    shutil.copytree(ROOT / "examples", "examples")
    Path(".wakeline").mkdir()  # The history database is where a laptop has it.
    monkeypatch.setenv("WAKELINE_HISTORY_URL", "sqlite:///.wakeline/history.db")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    environment["no_proxy"] = "127.0.0.1"
    ports = {"8642": str(free_port()), "8643": str(free_port())}
    manual = re.sub("|".join(ports), lambda found: ports[found[0]], page.read_text())
    jobs = []
    for language, file, text in BLOCK.findall(manual):
        if file:
            write(file, text)
        elif language == "python":
            subprocess.run([sys.executable, "-c", text], check=True)
        elif language == "console":
            run_session(text, environment, servers, jobs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_of_a_page_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        if path.startswith("https://"):
            continue
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in titles
            ]


def test_the_compose_file_has_valid_commands_and_settings():
    services = yaml.safe_load((ROOT / "examples/compose.yaml").read_text())["services"]
    for name in ("serve", "worker"):
        _, command, file, *options = services[name]["command"]
        group.commands[command].make_context(command, [file, *options])
        assert (ROOT / "examples" / file).exists()
        for setting in services[name]["environment"]:
            assert f"`{setting}`" in (ROOT / "docs/command-line.md").read_text()


def test_the_manual_names_every_command_event_type_and_method():
    def missing(names, page):
        text = (ROOT / "docs" / page).read_text()
        return [name for name in names if not re.search(rf"`{re.escape(name)}\b", text)]

    methods = [
        one for kind in (wakeline.Client, wakeline.Run) for one in vars(kind) if one[0] != "_"
    ]
    assert missing(group.commands, "command-line.md") == []
    assert missing(EVENT_TYPES, "events.md") == []
    assert missing(methods, "python.md") == []

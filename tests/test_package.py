import functools
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import zoplan
from zoplan.app import cli

ROOT = Path(__file__).parents[1]


def run_python(*arguments):
    done = subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_changes_no_global_state():
    run_python(
        "-c",
        """
import logging, os, sys, torch, mujoco
def state():
    return dict(os.environ), torch.get_num_threads(), torch.get_rng_state().tolist(), [*logging.root.handlers]
before = state()
from zoplan import *
load_task("cheetah-run")
assert state() == before and "dm_control" not in sys.modules
""",  # noqa: E501
    )


def test_the_demo_is_short_and_reaches_its_goal():
    demo = ROOT / "demos/own_robot.py"
    assert len(demo.read_text().splitlines()) < 30
    assert float(re.findall(r"([\d.]+) mm", run_python(demo))[-1]) < 20


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *ROOT.glob("docs/*.md")], ids=lambda p: p.name
)
def test_in_the_docs_python_runs_links_resolve_and_commands_parse(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    text, names = page.read_text(), {}
    for snippet in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(snippet, names)
    for link, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", text):
        assert (target := page.parent / (link or page.name)).exists()
        assert not anchor or anchor in anchors(target), f"{link}#{anchor}"
    for line in re.findall(
        r"^zoplan .*", "".join(re.findall(r"```sh\n(.*?)```", text, re.S)), re.M
    ):
        command, *arguments = shlex.split(line, comments=True)[1:]
        name, calls = {"list": "list_tasks"}.get(command, command), []
        spy = functools.wraps(getattr(cli, name))(lambda *_, calls=calls, **__: calls.append(1))
        monkeypatch.setattr(cli, name, spy)
        assert cli.main([command, *arguments]) == 0 and calls


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_reference_names_all_that_is_public():
    text = (ROOT / "docs/reference.md").read_text().partition("## Commands")[0]
    rows = [line.split("|")[1] for line in text.splitlines() if line.startswith("| `")]
    assert sorted(re.findall(r"`(\w+)`", "".join(rows))) == sorted(zoplan.__all__)

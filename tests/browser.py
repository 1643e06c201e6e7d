"""Headless Chromium, which can reach loopback alone, and a `zoplan` command that serves it."""

import contextlib
import re
import shutil
import signal
import subprocess
import sys
import urllib.parse

from playwright.sync_api import sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
_FLAGS = [
    *("--no-sandbox", "--use-angle=swiftshader", "--enable-unsafe-swiftshader"),
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
]


@contextlib.contextmanager
def new_page(width=1000, height=500):
    with sync_playwright() as playwright:
        with playwright.chromium.launch(executable_path=CHROMIUM, args=_FLAGS) as browser:
            yield browser.new_page(viewport={"width": width, "height": height})


@contextlib.contextmanager
def serving(*arguments, folder=None):
    """The process and the address that it prints. Ctrl-C must end it, with its viewer."""
    command = ["env", "-u", "DISPLAY", "-u", "WAYLAND_DISPLAY", sys.executable, "-m", "zoplan"]
    command += map(str, arguments)
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        try:
            addresses = (re.search(r"http://\S+", line) for line in process.stdout)
            yield process, urllib.parse.urlsplit(next(filter(None, addresses))[0])
            process.send_signal(signal.SIGINT)
            process.communicate(timeout=30)  # which waits for the viewer too, as it has the pipe
            assert process.returncode == 130
        finally:
            process.kill()


def connect(page, address):
    """Returns once the panels are drawn."""
    with page.expect_console_message(lambda m: "remote draw frame" in m.text, timeout=120_000):
        page.goto(address.geturl())

"""A real daemon and a real Chromium. BINARY names the first; `cargo test -- --ignored browser` sets it."""

import json
import os
import shutil
import subprocess
import time
from pathlib import Path

import pytest
from paho.mqtt import publish
from playwright.sync_api import expect, sync_playwright

CONFIG = Path(__file__).parents[2] / "config"
# Only a failing test waits this long.
expect.set_options(timeout=60_000)


class Process:
    """The binary, with all its ports on loopback."""

    def __init__(self, folder, *args, env=None):
        clean = {name: value for name, value in os.environ.items() if not name.startswith("TAILBACK_")}
        env = clean | {"TAILBACK_CACHE": str(folder.parent / "cache")} | (env or {})
        self.log = folder / "log.txt"
        with self.log.open("w") as log:
            self.child = subprocess.Popen(
                [os.environ["BINARY"], *map(str, args), "--json"],
                cwd=folder,
                env=env,
                stdout=subprocess.PIPE,
                stderr=log,
            )

    def dashboard(self):
        deadline = time.monotonic() + 120
        while "/\n" not in (said := self.log.read_text().partition("dashboard at ")[2]):
            assert self.child.poll() is None and time.monotonic() < deadline, self.log.read_text()
            time.sleep(0.05)
        return said.split()[0]

    def kill(self):
        self.child.kill()
        self.child.communicate()


@pytest.fixture
def start(tmp_path):
    started = []

    def start(*args, env=None):
        started.append(Process(tmp_path, *args, env=env))
        return started[-1]

    yield start
    for process in started:
        process.child.kill()
        process.child.wait()


@pytest.fixture
def daemon(start, tmp_path):
    def daemon(*plants, listen="0", env=None):
        for i, text in enumerate(plants):
            (tmp_path / f"{i}.toml").write_text(text)
        process = start(
            "run", *(f"{i}.toml" for i in range(len(plants))), "--mqtt-listen=0", f"--listen={listen}", env=env
        )
        addresses = json.loads(process.child.stdout.readline())
        process.url, port = addresses["http"], int(addresses["broker"].rpartition(":")[2])

        def send(*events):
            publish.single(
                f"tailback/{addresses['plant']}/events", json.dumps(events), qos=1, hostname="127.0.0.1", port=port
            )

        process.send = send
        return process

    return daemon


@pytest.fixture(scope="session")
def browser():
    program = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "there is no chromium on PATH; name it in CHROMIUM"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-quic"])


@pytest.fixture
def page(browser):
    """Fails its test on any error in the console but those in `page.allowed`, and on any request to elsewhere."""
    page = browser.new_page(viewport={"width": 1440, "height": 900})
    errors, page.allowed = [], []
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("request", lambda it: it.url.startswith(("http://127.0.0.1:", "file:", "data:")) or errors.append(it.url))
    yield page
    unexpected = [error for error in errors if not any(text in error for text in page.allowed)]
    page.close()
    assert not unexpected

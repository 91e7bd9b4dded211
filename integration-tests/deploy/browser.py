"""Headless Chromium, through the few WebDriver commands that the console's check needs."""

import base64
import json
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from harness import fetch, free_port, skip, wait_for

CONTROL_ENTER = "\ue009\ue007"


class Browser:
    def __init__(self, url: str) -> None:
        self.url = url

    def command(self, path: str, **body: object) -> Any:
        return json.loads(fetch(self.url + path, json.dumps(body).encode() if body else None))["value"]

    def evaluate(self, expression: str, *arguments: object) -> Any:
        return self.command("/execute/sync", script=f"return {expression}", args=arguments)

    def texts(self, selector: str) -> list[str]:
        return list(self.evaluate("[...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector))

    def _act(self, selector: str, action: str, text: str = "") -> None:
        (element,) = self.command("/element", using="css selector", value=selector).values()
        self.command(f"/element/{element}/{action}", text=text)

    def click(self, selector: str) -> None:
        self._act(selector, "click")

    def fill(self, selector: str, text: str) -> None:
        self._act(selector, "clear")
        self._act(selector, "value", text)

    def screenshot(self) -> bytes:
        return base64.b64decode(self.command("/screenshot"))


@contextmanager
def open_browser() -> Iterator[Browser]:
    chromium, port = shutil.which("chromium"), free_port()
    if not chromium or not shutil.which("chromedriver"):
        skip("it needs chromium and chromedriver, which Debian has as chromium-driver")
    flags = [
        "--headless",
        # The sandbox refuses to run as root, which CI is.
        "--no-sandbox",
        "--no-proxy-server",
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--hide-scrollbars",
    ]
    wanted = {"goog:chromeOptions": {"binary": chromium, "args": flags}, "goog:loggingPrefs": {"browser": "ALL"}}
    with subprocess.Popen(["chromedriver", f"--port={port}", "--silent"]) as process:
        try:
            driver = Browser(f"http://127.0.0.1:{port}")
            wait_for("chromedriver", lambda: driver.command("/status"))
            session = driver.command("/session", capabilities={"alwaysMatch": wanted})["sessionId"]
            browser = Browser(f"{driver.url}/session/{session}")
            try:
                yield browser
            finally:
                fetch(browser.url, method="DELETE")
        finally:
            process.terminate()

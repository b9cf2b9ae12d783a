"""Headless Chromium on a host of the lab, driven by the WebDriver protocol."""

import base64
import contextlib
import http.client
import json
import os
import shutil
from typing import Any

from lab import Host, wait_for

DRIVER_PORT = 9515
FLAGS = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
         "--disable-background-networking", "--disable-component-update", "--no-proxy-server",
         "--hide-scrollbars"]


def unavailable() -> str | None:
    return next((f"needs {name}" for name in ("chromium", "chromedriver") if not shutil.which(name)),
                None)


class Browser:
    """It ends with the lab."""

    def __init__(self, host: Host) -> None:
        self._host, self._session = host, ""
        driver = host.spawn("env", f"HOME={host.folder}", "chromedriver", f"--port={DRIVER_PORT}")
        host.wait_for_port(driver, DRIVER_PORT)
        flags = [*FLAGS, f"--user-data-dir={host.folder}/chromium"]
        if os.geteuid() == 0:
            flags.append("--no-sandbox")
        wanted = {"goog:chromeOptions": {"binary": shutil.which("chromium"), "args": flags},
                  "goog:loggingPrefs": {"browser": "ALL"}}
        self._session = "/" + self._ask("", capabilities={"alwaysMatch": wanted})["sessionId"]

    def _ask(self, path: str, **body: object) -> Any:
        with contextlib.closing(http.client.HTTPConnection("localhost")) as connection:
            connection.sock = self._host.socket(4)
            connection.sock.settimeout(90)
            connection.sock.connect(("127.0.0.1", DRIVER_PORT))
            connection.request("POST", f"/session{self._session}{path}", json.dumps(body))
            response = connection.getresponse()
            value = json.load(response)["value"]
        if response.status != 200:
            raise RuntimeError(f"{path}: {value['message']}")
        return value

    def _devtools(self, command: str, **parameters: object) -> Any:
        return self._ask("/goog/cdp/execute", cmd=command, params=parameters)

    def open(self, url: str) -> None:
        self._ask("/url", url="about:blank")
        self.console()
        self._ask("/url", url=url)

    def emulate(self, width: int, height: int, scheme: str = "light") -> None:
        self._devtools("Emulation.setDeviceMetricsOverride", width=width, height=height,
                       deviceScaleFactor=1, mobile=width < 600)
        self._devtools("Emulation.setEmulatedMedia",
                       features=[{"name": "prefers-color-scheme", "value": scheme}])

    def evaluate(self, expression: str, *arguments: object) -> Any:
        return self._ask("/execute/sync", script=f"return {expression}", args=arguments)

    def texts(self, selector: str) -> list[str]:
        """What the matching elements show, with single spaces between words."""
        found = self.evaluate("[...document.querySelectorAll(arguments[0])]"
                              ".filter(e => e.checkVisibility()).map(e => e.innerText)", selector)
        return [" ".join(text.split()) for text in found]

    def wait_for_text(self, selector: str, text: str) -> str:
        return wait_for(lambda: next((t for t in self.texts(selector) if text in t), None),
                        f"{text!r} in {selector}")

    def _find(self, selector: str) -> str:
        (reference,) = self._ask("/element", using="css selector", value=selector).values()
        return f"/element/{reference}"

    def click(self, selector: str) -> None:
        self._ask(self._find(selector) + "/click")

    def type(self, selector: str, text: str) -> None:
        """Replaces what the field holds: control-A first."""
        self._ask(self._find(selector) + "/value", text="\ue009a\ue000\ue003" + text)

    def console(self) -> list[str]:
        """Messages since the last call: errors of scripts, of loads and of the security policy."""
        return [entry["message"] for entry in self._ask("/se/log", type="browser")]

    def screenshot(self) -> bytes:
        return base64.b64decode(self._devtools("Page.captureScreenshot")["data"])

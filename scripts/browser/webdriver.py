"""As much of a WebDriver client as the browser test needs."""

import base64
import json
import os
import shutil
import socket
import subprocess
import time
import urllib.error
import urllib.request

# Nothing here may go through a proxy that the environment names.
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))
# Drawing in software is slow, so a test plays in a small window.
WINDOW = (500, 400)
SCREENSHOT_WINDOW = (1280, 860)


def fetch(url, body=None, method=None):
    request = urllib.request.Request(url, body, {"Content-Type": "application/json"}, method=method)
    with OPENER.open(request, timeout=120) as response:
        return response.read()


def wait_for(what, probe, seconds=60):
    """Returns the first true result of `probe`."""
    deadline = time.monotonic() + seconds
    while not (result := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.1)
    return result


def find(*names):
    return next(filter(None, map(shutil.which, names)), None)


def chromium_options():
    arguments = [
        "--headless",
        "--no-first-run",
        "--no-proxy-server",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--use-angle=swiftshader",
        "--enable-unsafe-swiftshader",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        arguments.append("--no-sandbox")
    # The driver's defaults would keep a hidden tab running, as no player's browser does.
    defaults = [
        "disable-background-timer-throttling",
        "disable-backgrounding-occluded-windows",
        "disable-renderer-backgrounding",
    ]
    options = {"args": arguments, "excludeSwitches": defaults}
    if binary := find("chromium", "chromium-browser"):
        options["binary"] = binary
    return {"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "ALL"}}


def firefox_options():
    # Without a screen, Firefox has no WebGL. Run under `xvfb-run` then.
    options = {
        "args": [] if os.environ.get("DISPLAY") else ["-headless"],
        "prefs": {"webgl.force-enabled": True, "network.proxy.type": 0},
    }
    if binary := find("firefox-esr", "firefox"):
        options["binary"] = binary
    return {"moz:firefoxOptions": options}


class Browser:
    """One browser with a new profile. Use it in a `with`."""

    def __init__(self, name):
        self.name = name
        program, options = {
            "chromium": ("chromedriver", chromium_options),
            "firefox": ("geckodriver", firefox_options),
        }[name]
        if not find(program):
            raise FileNotFoundError(f"{program} is not on the PATH; install it")
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        self.driver = subprocess.Popen([program, f"--port={port}"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        self.url = f"http://127.0.0.1:{port}"
        try:
            wait_for(program, self._is_ready)
            session = self._call("/session", {"capabilities": {"alwaysMatch": options()}})
        except BaseException:
            self.driver.kill()
            raise
        self.url += f"/session/{session['sessionId']}"
        self.version = session["capabilities"]["browserVersion"]

    def __enter__(self):
        self._resize(*WINDOW)
        return self

    def __exit__(self, *_):
        try:
            self._call("", method="DELETE")
        finally:
            self.driver.kill()
            self.driver.wait()

    def _resize(self, width, height):
        self._call("/window/rect", {"width": width, "height": height})

    def _is_ready(self):
        try:
            return self._call("/status")["ready"]
        except OSError:
            return False

    def _call(self, path, body=None, method=None):
        data = None if body is None else json.dumps(body).encode()
        try:
            return json.loads(fetch(self.url + path, data, method))["value"]
        except urllib.error.HTTPError as error:
            raise RuntimeError(f"{self.name} failed at {path}: {error.read().decode()[:500]}") from None

    def open(self, url):
        self._call("/url", {"url": url})

    def run(self, script):
        return self._call("/execute/sync", {"script": script, "args": []})

    def run_before_each_page(self, script):
        """Only in Chromium."""
        command = {"cmd": "Page.addScriptToEvaluateOnNewDocument", "params": {"source": script}}
        self._call("/goog/cdp/execute", command)

    def key(self, kind, key):
        """`kind` is keyDown or keyUp."""
        self._call("/actions", {"actions": [{"type": "key", "id": "keys", "actions": [{"type": kind, "value": key}]}]})

    def hide_tab(self, seconds):
        """Opens another tab in front of the game's, for so long."""
        game = self._call("/window")
        self._call("/window", {"handle": self._call("/window/new", {"type": "tab"})["handle"]})
        time.sleep(seconds)
        self._call("/window", method="DELETE")
        self._call("/window", {"handle": game})

    def console_errors(self):
        """Those since the last call. Only Chromium's driver gives them."""
        if self.name != "chromium":
            return []
        return [entry["message"] for entry in self._call("/se/log", {"type": "browser"}) if entry["level"] == "SEVERE"]

    def screenshot(self, path):
        self._resize(*SCREENSHOT_WINDOW)
        time.sleep(3)
        path.write_bytes(base64.b64decode(self._call("/screenshot")))
        self._resize(*WINDOW)

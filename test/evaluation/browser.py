"""Drives a headless Chromium over its DevTools pipe, with the input events that a user makes."""

import base64
import fcntl
import json
import os
import select
import shutil
import subprocess
import time

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-sync "
    "--disable-background-networking --disable-component-update --remote-debugging-pipe"
)
PATIENCE_S = 60
ALT, SHIFT = 1, 8
KEY_CODES = {"End": 35, "Home": 36, "ArrowLeft": 37, "ArrowRight": 39}


def pipe():
    """A pipe clear of descriptors 3 and 4, to which its ends are to be copied."""
    ends = os.pipe()
    moved = [fcntl.fcntl(end, fcntl.F_DUPFD_CLOEXEC, 10) for end in ends]
    for end in ends:
        os.close(end)
    return moved


class Browser:
    """One tab. `errors` collects the exceptions that its pages threw."""

    def __init__(self, profile):
        (its_input, self._commands), (self._answers, its_output) = pipe(), pipe()
        flags = FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0)
        shell = ["bash", "-c", f'exec "$@" 3<&{its_input} 4>&{its_output}', "bash"]
        self._process = subprocess.Popen(
            [*shell, CHROMIUM, *flags, f"--user-data-dir={profile}"],
            pass_fds=(its_input, its_output),
            stderr=subprocess.DEVNULL,
        )
        os.close(its_input)
        os.close(its_output)
        self.errors, self._buffer, self._count, self._session = [], b"", 0, {}
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **target)
        self.call("Runtime.enable")
        self.call("Page.enable")

    def close(self):
        # Chromium exits when its pipe closes.
        os.close(self._commands)
        self._process.wait(PATIENCE_S)
        os.close(self._answers)

    def call(self, method, **params):
        self._count += 1
        command = {"id": self._count, "method": method, "params": params, **self._session}
        os.write(self._commands, json.dumps(command).encode() + b"\0")
        while (message := self._receive()).get("id") != self._count:
            if message.get("method") == "Runtime.exceptionThrown":
                self.errors.append(message["params"]["exceptionDetails"])
        assert "error" not in message, message
        return message["result"]

    def _receive(self):
        while b"\0" not in self._buffer:
            assert select.select([self._answers], [], [], PATIENCE_S)[0], "Chromium does not answer"
            chunk = os.read(self._answers, 1 << 20)
            assert chunk, "Chromium has exited"
            self._buffer += chunk
        text, self._buffer = self._buffer.split(b"\0", 1)
        return json.loads(text)

    def value(self, script):
        answer = self.call(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def wait_for(self, script):
        deadline_s = time.monotonic() + PATIENCE_S
        while not self.value(script):
            assert not self.errors and time.monotonic() < deadline_s, (script, self.errors)
            time.sleep(0.01)

    def settle(self):
        """Wait until the page has been painted again."""
        self.value("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")

    def resize(self, width, height):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **metrics)

    def go(self, url):
        """Enter an address."""
        self.call("Page.navigate", url=url)

    def open(self, path, fragment="", size=(1366, 768)):
        """Load a report afresh."""
        self.go("about:blank")
        self.wait_for("location.href === 'about:blank'")
        self.resize(*size)
        self.go(path.resolve().as_uri() + fragment)
        self.wait_for("document.body?.dataset.ready")
        self.settle()

    def text(self, selector):
        return self.value(f"document.querySelector({selector!r}).innerText")

    def box(self, selector):
        """The element's x, y, width, height and so on, in the window."""
        return self.value(f"document.querySelector({selector!r}).getBoundingClientRect().toJSON()")

    def mouse(self, kind, selector, at=None, **params):
        """A mouse event at a pixel of an element, by default its middle."""
        box = self.box(selector)
        x, y = (box["width"] / 2, box["height"] / 2) if at is None else at
        self.call("Input.dispatchMouseEvent", type=kind, x=box["x"] + x, y=box["y"] + y, **params)

    def hover(self, selector, at=None):
        self.mouse("mouseMoved", selector, at)
        self.settle()

    def click(self, selector, at=None):
        self.drag(selector, at, at)

    def drag(self, selector, start, end):
        self.mouse("mousePressed", selector, start, button="left", buttons=1, clickCount=1)
        if end is not start:
            self.mouse("mouseMoved", selector, end, button="left", buttons=1)
        self.mouse("mouseReleased", selector, end, button="left", clickCount=1)
        self.settle()

    def zoom_in(self, selector, at=None, notches=1):
        for _ in range(notches):
            self.mouse("mouseWheel", selector, at, deltaX=0, deltaY=-100)
            self.settle()

    def press(self, key, modifiers=0):
        for kind in ("rawKeyDown", "keyUp"):
            event = {"key": key, "windowsVirtualKeyCode": KEY_CODES[key], "modifiers": modifiers}
            self.call("Input.dispatchKeyEvent", type=kind, **event)

    def screenshot(self):
        """The window as PNG."""
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])

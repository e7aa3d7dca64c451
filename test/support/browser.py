"""Opens a page in headless Chromium."""

import base64
import json
import os
import re
import shutil
import subprocess
from hashlib import sha256
from html import unescape

import pytest


def probed(page, probe, folder):
    """Run the script `probe` after the page's own, and return the JSON that it puts in the title."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not browser and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    assert browser, "install Chromium"
    digest = base64.b64encode(sha256(probe.encode()).digest()).decode()
    page = page.replace("script-src ", f"script-src 'sha256-{digest}' ", 1)
    (folder / "probe.html").write_text(page.replace("</body>", f"<script>{probe}</script></body>"), "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --enable-logging=stderr --virtual-time-budget=3000 --window-size=1300,900"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    words = [
        *flags.split(),
        f"--user-data-dir={folder}/profile",
        "--dump-dom",
        (folder / "probe.html").as_uri(),
    ]
    done = subprocess.run([browser, *words], capture_output=True, encoding="utf-8", timeout=120, check=True)
    assert [line for line in done.stderr.splitlines() if "CONSOLE" in line] == []
    return json.loads(unescape(re.search("<title>(.*?)</title>", done.stdout, re.DOTALL)[1]))

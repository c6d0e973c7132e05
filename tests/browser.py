"""Running a reader's script on a report's page, in Chromium."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

HELPERS = """
const all = (selector) => [...document.querySelectorAll(selector)];
const texts = (selector) => all(selector).map((node) => node.textContent);
const choose = (id, value, event = "change") => {
  document.getElementById(id).value = value;
  document.getElementById(id).dispatchEvent(new Event(event, { bubbles: true }));
};
const follow = (link) => new Promise((done) => {
  addEventListener("hashchange", done, { once: true });
  if (typeof link === "string") location.hash = link; else link.click();
});
const click = (words, within = "body") =>
  follow(all(`${within} a`).find((link) => link.textContent === words));
const seen = {};
addEventListener("error", (event) => { seen.error = event.message; });
"""
# A window cannot be as narrow as a phone, but a frame can.
FRAMES = """<body>{}<script>
const answers = [];
onmessage = (event) => {{
  answers.push(event.data);
  if (answers.length === frames.length) document.body.textContent = JSON.stringify(answers);
}};
</script></body>"""


def chromium(profile):
    """The command's first words. It uses no network."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("Chromium is not on the PATH")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    return [browser, *flags, f"--user-data-dir={profile}"]


def seen_in_browser(page, script, tmp_path, widths):
    """For each width, what the script left in its object `seen`. It may await."""
    tell = "() => parent.postMessage([innerWidth, seen], '*')"
    blame = "(error) => { seen.error = error.stack; }"
    reader = (
        f"<script>{{{HELPERS}(async () => {{{script}}})().catch({blame}).then({tell});}}</script>"
    )
    (tmp_path / "page.html").write_text(page.replace("</body>", f"{reader}</body>"), "utf-8")
    frames = (f'<iframe src="page.html" width="{x}" height="800"></iframe>' for x in widths)
    (tmp_path / "frames.html").write_text(FRAMES.format("".join(frames)))
    command = [*chromium(tmp_path / "profile"), "--virtual-time-budget=10000", "--dump-dom"]
    command.append((tmp_path / "frames.html").as_uri())
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=180, check=True)
    return dict(json.loads(html.unescape(re.search(r"<body>(.*\])", shown.stdout)[1])))

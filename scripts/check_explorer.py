"""Run the explorer in real JupyterLab on loopback, move a slider, and check that the output follows.

Leaves a screenshot in build/explorer.png.
"""

import json
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from playwright.sync_api import Page, expect, sync_playwright

ROOT = Path(__file__).resolve().parent.parent
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]


def drive(page: Page, url: str) -> None:
    page.set_default_timeout(120_000)
    page.goto(url)
    page.get_by_text("| Idle").wait_for()
    page.get_by_role("menuitem", name="Run", exact=True).click()
    page.get_by_role("menu").get_by_text("Run All Cells", exact=True).click()
    summary, picture = page.locator(".widget-html-content"), page.locator("img.widget-image")
    expect(summary).to_contain_text("energy at -15 dB", timeout=120_000)
    page.get_by_text("| Idle").wait_for()
    time.sleep(3)  # the cell below is still drawing
    handles, delays = page.locator(".noUi-handle"), []
    for text in ("energy at -14", "energy at -13", "fisher", "telegraph", "at -12", "At 125.9 samples"):
        before, start = picture.get_attribute("src"), time.monotonic()
        if "samples" in text:
            handles.last.press("ArrowRight")
        elif " at " in f" {text}":
            handles.first.press("ArrowRight")
        else:
            page.locator(".widget-toggle-button", has_text=text).click()
        page.wait_for_function(
            "([node, text]) => node.textContent.includes(text)", arg=[summary.element_handle(), text]
        )
        delays.append(time.monotonic() - start)
        expect(picture).not_to_have_attribute("src", before or "")
    print("The output followed every move, after", ", ".join(f"{delay:.2f}" for delay in delays), "s")
    picture.scroll_into_view_if_needed()
    page.screenshot(path=ROOT / "build/explorer.png")


def main() -> None:
    browser = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        raise SystemExit("Chromium was not found: install it, or set CHROMIUM to its path")
    with tempfile.TemporaryDirectory() as name:
        folder, token = Path(name), secrets.token_hex()
        (folder / "notebooks").mkdir()
        shutil.copy(ROOT / "notebooks/11_explore.ipynb", folder / "notebooks")
        private = ("JUPYTER_RUNTIME_DIR", "JUPYTER_CONFIG_DIR", "JUPYTERLAB_WORKSPACES_DIR")
        env = os.environ | {key: str(folder / key) for key in private} | {"JUPYTER_TOKEN": token}
        options = [
            "--no-browser", "--ip=127.0.0.1", "--allow-root", "--log-level=CRITICAL", "--LabApp.news_url=None",
            "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate", "--LabApp.extension_manager=readonly",
        ]  # fmt: skip
        with subprocess.Popen([sys.executable, "-m", "jupyterlab", *options], cwd=folder, env=env) as server:
            try:
                deadline = time.monotonic() + 60
                while not (found := list(folder.glob("*/jpserver-*.json"))):
                    if time.monotonic() > deadline or server.poll() is not None:
                        raise SystemExit("JupyterLab did not start")
                    time.sleep(0.2)
                time.sleep(1)
                url = f"{json.loads(found[0].read_text())['url']}lab/tree/notebooks/11_explore.ipynb?token={token}"
                with sync_playwright() as playwright:
                    chromium = playwright.chromium.launch(executable_path=browser, args=QUIET)
                    drive(chromium.new_page(viewport={"width": 1400, "height": 1500}), url)
            finally:
                server.terminate()


if __name__ == "__main__":
    main()

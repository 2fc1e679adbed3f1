import importlib.util
import os
import shutil

import pytest

from benchmarks import lab_browser
from controlsim.studies.labs import built_in_labs, find_lab

BROKEN = """
import marimo

app = marimo.App()

@app.cell
def _():
    1 / 0
"""


@pytest.fixture(scope="module")
def browser():
    if not (lab_browser.find_chromium() and importlib.util.find_spec("playwright")):
        reason = "No Chromium or no Playwright, so the labs ran as scripts only, with no slider moved in a browser."
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    with lab_browser.chromium() as browser:
        yield browser


def moves_without_errors(page, address, path):
    lab = lab_browser.OpenLab(page, address, path)
    assert not lab.errors(), path.name
    lab.move(lab.panels()[0], "ArrowRight")  # returns only once the page shows another result
    assert not lab.errors() and not lab.outside, path.name


def test_every_lab_answers_a_slider(browser, tmp_path):
    # One server of apps for them all, since each editor costs three times as much to start.
    for path in built_in_labs():
        shutil.copy(path, tmp_path)
    (tmp_path / "broken.py").write_text(BROKEN)
    command = ["-m", "marimo", "run", ".", "--headless", "--host", "127.0.0.1", "--no-sandbox"]
    with lab_browser.serving(command, tmp_path) as (address, _), browser.new_context() as context:
        for path in built_in_labs():
            with context.new_page() as page:
                moves_without_errors(page, f"{address}/?file={path.name}", path)
        with context.new_page() as page:
            assert lab_browser.OpenLab(page, f"{address}/?file=broken.py", tmp_path / "broken.py").errors()


def test_a_student_opens_a_lab_and_answers_an_exercise(browser, tmp_path):
    command = lab_browser.lab_command("collocation")
    with lab_browser.serving(command, tmp_path) as (address, _), browser.new_page() as page:
        moves_without_errors(page, address, find_lab("collocation"))
        cell = page.locator(".marimo-cell", has_text="exercise_1.check(")
        for answer, verdict in (("0.05", "Hint: The polynomial"), ("1 / 4", "Right.")):
            cell.scroll_into_view_if_needed()
            editor = cell.locator(".cm-content")
            editor.press("ControlOrMeta+a")
            page.keyboard.insert_text(f"exercise_1.check({answer})")
            editor.press("ControlOrMeta+Enter")
            cell.get_by_text(verdict).wait_for()

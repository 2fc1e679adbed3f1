import pytest
from PIL import Image

from controlsim.studies import gallery
from controlsim.studies.scenarios import find_scenario

SOURCE = '''"""Costs in $ <b>."""
import controlsim as cs, matplotlib.pyplot as plt
def run():
    report = cs.Report()
    for name in {names}:
        report.add_figure(name, plt.figure(figsize=(30, 1)))
    return report
'''


@pytest.fixture
def shelf(tmp_path, monkeypatch):
    """Puts scenarios with the given figures in the place of the project's own."""
    monkeypatch.syspath_prepend(tmp_path)
    scenarios = {}
    monkeypatch.setattr(gallery, "built_in_scenarios", lambda: scenarios)
    monkeypatch.setattr(gallery, "find_scenario", scenarios.get)

    def put(name, figures):
        (tmp_path / f"{name}.py").write_text(SOURCE.format(names=figures))
        scenarios[name] = find_scenario(str(tmp_path / f"{name}.py"))

    return put


def test_the_gallery_keeps_two_figures_a_scenario_and_no_stale_ones(shelf, tmp_path):
    folder = tmp_path / "figures"
    shelf("a", ["One", "two", "three"])
    shelf("a-b", ["c"])
    assert gallery.redraw(folder) == []
    assert {path.name for path in folder.glob("*.png")} == {"a-one.png", "a-two.png", "a-b-c.png"}
    with Image.open(folder / "a-one.png") as image:
        assert image.width <= gallery.MOST_PIXELS_WIDE and image.mode == "P"

    (folder / "logo.png").touch()
    shelf("a", ["b c"])
    assert gallery.redraw(folder, ["a"]) == []
    assert {path.name for path in folder.glob("*.png")} == {"a-b-c-2.png", "a-b-c.png", "logo.png"}
    index = (folder / "README.md").read_text()
    assert "(a-b-c.png)" in index and r"## Costs in \$ &lt;b>" in index

    shelf("a", "1 / 0")
    assert gallery.redraw(folder) == ["a: ZeroDivisionError: division by zero"]
    assert (folder / "README.md").read_text() == index and (folder / "a-b-c-2.png").exists()

import base64
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

from made_results import CORNER, ball, drill, make_ensemble, make_result
from simpeg_magmodulus._writing.pictures import facts
from simpeg_magmodulus._writing.pictures.report import write_report
from simpeg_magmodulus._writing.pictures.scene import simplify
from simpeg_magmodulus._writing.surfaces import body_surfaces

MARKUP = '</script><b id="x">{{ 7 * 7 }} & $\\alpha</b>'
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")


class Page(HTMLParser):
    """A report's tags, the addresses it uses, its text by section, and its 3D scene."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text, self._part = [], [], {"": ""}, ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.append(tag)
        self.addresses += [attributes[name] for name in ("src", "href") if name in attributes]
        if tag in ("section", "script", "style", "body"):
            self._part = attributes.get("id", tag)

    def handle_data(self, data):
        if data.strip():
            self.text[self._part] = self.text.get(self._part, "") + data.strip() + " "


@pytest.fixture(scope="module")
def result():
    result = drill(make_result(magnetization=(20.0, 0.0), assumptions=[MARKUP]), 170, 140)
    result.warnings.append(MARKUP)
    result.settings |= {"magnetization": "estimate", "source": MARKUP, "crs": MARKUP, MARKUP: 1}
    result.settings["command"] = "magmodulus invert caf\udce9.csv"  # a name that is not UTF-8
    return result


@pytest.fixture(scope="module")
def report(result, tmp_path_factory):
    before = pyplot.get_fignums(), dict(matplotlib.rcParams)
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(make_ensemble(result, error=MARKUP), path, true_model=result.level_set)
    assert (pyplot.get_fignums(), dict(matplotlib.rcParams)) == before
    return path


def test_report_needs_no_other_file_or_network(report):
    page = Page(report)
    assert page.tags.count("img") == 6
    assert all(address.startswith("data:") for address in page.addresses)
    assert not re.search(r"https?:|url\(|@import", "".join(page.text.values()))


def test_text_from_the_user_stays_text(report):
    page = Page(report)
    assert "b" not in page.tags
    for part in ("body", "warnings", "assumptions", "spread", "settings"):
        assert MARKUP in page.text[part]


def test_report_gives_the_bodies_holes_and_spread(report):
    text = Page(report).text
    assert "1 455298 7556472 135 210 60 150 × 150 × 150 40 70 free" in text["bodies"]
    assert "inside a body 6 6 outside every body 8 8" in text["holes"]
    assert "3 accepted, 1 ruled out, 1 failed" in text["spread"]
    assert "210 (190 to 240)" in text["spread"]
    assert "not a posterior" in text["spread"]
    assert "1 of 5 members failed" in text["warnings"]
    assert "Deepen the mesh" in text["warnings"]
    assert "Not known. Of 0.0125 to 0.2 SI tried, members from 0.025 to 0.1 SI" in text["body"]
    assert "Overlap with the true bodies 1.00" in text["body"]


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        (None, "Assumed induced"),
        ([20, 0], "Given: inclination 20.0°, declination 0.0°, which is 40° from"),
        ("estimate", "Estimated from the data: inclination 20.0°"),
    ],
)
def test_summary_says_what_was_assumed_and_what_estimated(setting, words):
    result = make_result(magnetization=(20.0, 0.0), settings={"magnetization": setting})
    summary = facts.summary(result, np.zeros(result.mesh.n_cells, bool))
    assert summary["Magnetization"].startswith(words)
    assert summary["Susceptibility"].startswith("0.05 SI, assumed")


def test_small_cells_keep_their_decimals():
    result = make_result([ball((1.2, 1, -0.7), 0.4)], cell=(0.1, 0.1, 0.1))
    assert facts.body_table(result)["Northing (m)"] == ["7556322.99"]


def test_scene_places_the_sphere_in_its_box(report):
    scene = json.loads(Page(report).text["scene"])
    vertices = np.frombuffer(base64.b64decode(scene["bodies"][1]["vertices"]), "<f4").reshape(-1, 3)
    points = vertices / scene["half"] * (300, 250, 175) + (300, 250, -175)
    assert np.abs(ball((440, 330, -160), 70)(points)).max() < 4


def test_simplifying_meets_the_budget_and_keeps_every_body():
    large = ball((300, 250, -175), 150)
    result = make_result([large, ball((25, 25, -25), 6)], cell=(10.0,) * 3, shape=(60, 50, 35))
    surfaces = body_surfaces(result)
    simple = simplify(surfaces, 10, 1500)
    assert 300 < len(simple[1].faces) < 1500 < len(surfaces[1].faces)
    assert np.abs(large(simple[1].vertices - CORNER)).max() < 5
    assert len(simple[2].faces) == 8


def test_a_report_is_replaced_only_when_asked(tmp_path):
    result, path = make_result([], settings={}), tmp_path / "report.html"
    result.history = result.history[:0]
    path.write_text("earlier")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_report(result, path)
    assert path.read_text() == "earlier"
    write_report(result, path, overwrite=True)
    assert {"spread", "holes", "scene"} & set(Page(path).text) == set()
    assert "No bodies" in Page(path).text["bodies"]


# Looks from above at where the sphere is, then drags the view half a turn and looks again.
DRAG = """<script>
const view = document.getElementById("view"), seen = [];
view.setPointerCapture = () => {};
window.requestAnimationFrame = (draw) => setTimeout(draw);
const settle = () => new Promise((done) => setTimeout(done, 10));
const send = (type, east, north) => {
  const box = view.getBoundingClientRect();
  const clientX = box.x + box.width / 2 + east, clientY = box.y + box.height / 2 - north;
  view.dispatchEvent(new PointerEvent(type, { clientX, clientY }));
};
const look = () => {
  send("pointermove", 88, 50);
  seen.push(document.getElementById("picked").textContent.split(":")[0]);
};
(async () => {
  document.querySelector('[data-view="0,90"]').click();
  await settle();
  look();
  send("pointerdown", -225, 0), send("pointermove", 225, 0), send("pointerup", 225, 0);
  await settle();
  look();
  document.body.textContent = "Seen: " + seen.join(", ");
})();
</script>"""


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not on PATH")
def test_dragging_rotates_the_view_in_a_browser(report, tmp_path):
    page = tmp_path / "drag.html"
    page.write_text(report.read_text(encoding="utf-8") + DRAG, encoding="utf-8")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --window-size=1280,900 "
        "--virtual-time-budget=2000 --dump-dom"
    )
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"
    command = [BROWSER, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout
    assert re.findall("Seen: [^<]*", shown) == ["Seen: Body 2, Body 1"]

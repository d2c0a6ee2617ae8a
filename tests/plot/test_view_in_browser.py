"""The 3D view in Chromium, worked by its controls and its pointer as a user would."""

import io
import math
import re
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from helpers import ROOT, study
from matplotlib import colormaps
from PIL import Image
from tissues import CENTRE, SCRIPT, SIDES, TAG, block

import tcell_fem

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update"]
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not CHROMIUM, reason="needs Chromium"),
    pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning"),
]


@pytest.fixture(scope="module")
def browser():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        software = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]  # WebGL without a graphics card
        yield driver.chromium.launch(executable_path=CHROMIUM, args=[*QUIET, "--disable-sync", *software])


@pytest.fixture(scope="module")
def tissue(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tissue")
    case = block(folder, apc__noncognate="1 + (x - 4.4) + 2 * (y + 3.4)")
    return tcell_fem.run(case, folder / "out"), folder / "out/report.html"


class Viewer:
    def __init__(self, page, frame):
        self.page, self.frame = page, frame

    def __getitem__(self, name):
        return self.frame.locator(f"#view-{name}")

    def set(self, **choices):
        for name, value in choices.items():
            (self[name].fill if name in ("time", "offset") else self[name].select_option)(str(value))
            self.wait()

    def wait(self):
        self.frame.wait_for_selector("#view[aria-busy=false]")

    def place(self, panel, right, down):
        """From the middle of a panel, in parts of its height."""
        self[panel].scroll_into_view_if_needed()
        box = self[panel].bounding_box()
        return box["x"] + box["width"] / 2 + right * box["height"], box["y"] + (0.5 + down) * box["height"]

    def point(self, panel, right=0.0, down=0.0):
        """What the pointer says there, if anything: the label, the value, the position, its unit, and the region."""
        place = self.place(panel, right, down)
        self.page.mouse.move(*self.place(panel, 0, -0.51))  # above the panel
        self["pointer"].wait_for(state="hidden")
        self.frame.evaluate("() => { window.moved = false; onpointermove = () => { window.moved = true; }; }")
        self.page.mouse.move(*place)
        self.frame.wait_for_function("() => window.moved")  # a notebook's frame hears of it later
        if self["pointer"].is_hidden():
            return None
        text = self["pointer"].text_content()
        said = re.fullmatch(r"(.+): (\S+).*\nx = (\S+), y = (\S+), z = (\S+) (\S+)(?:\nregion (.+))?", text)
        return said[1], float(said[2]), np.array(said.groups()[2:5], dtype=float), said[6], said[7]


@contextmanager
def opened(browser, path, *, before="", framed=False, **options):
    """It fails on any error in the console, and any request for anything but the page."""
    page, faults = browser.new_page(viewport={"width": 1200, "height": 900}, **options), []
    page.set_default_timeout(60_000)
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error))
    own = path.as_uri(), "data:", "blob:"
    page.on("request", lambda request: request.url.startswith(own) or faults.append(request.url))
    page.add_init_script(before)
    page.goto(path.as_uri())
    viewer = Viewer(page, page.frames[-1] if framed else page.main_frame)
    if options.get("java_script_enabled", True):
        viewer.wait()
    yield viewer
    page.close()
    assert not faults


def shown(value):
    """Three digits, of a value that was kept to 0.04%."""
    return pytest.approx(value, abs=4.1e-4 * abs(value) + 0.5 * 10 ** (math.floor(math.log10(abs(value))) - 2))


def test_the_pointer_shows_the_field_as_time_and_the_section_move_and_names_stay_text(browser, tissue):
    result, report = tissue
    with opened(browser, report) as view:
        seen = []
        for name, time, normal, plane, panel, right in [
            ("free", 0, 2, 3, "flat", -0.2),
            ("free", 2, 2, 9, "space", 0.03),
            ("bound", 1, 1, 5, "flat", 0.25),
            ("cognate_2", 1, 0, 2, "flat", 0),
            ("activated", 2, 0, 40, "flat", 0),
        ]:
            view.set(field=name, time=time, normal=normal, offset=plane)
            label, value, position, unit, region = view.point(panel, right)
            assert (label, unit) == ("probability per mm³", "mm")
            assert value == shown(result.fields.at(name, position, time))
            assert float(view["where"].text_content().split()[0]) == position[normal]
            assert view["when"].text_content() == ["1 h", "10 h", "45 h"][time]
            assert region == (SCRIPT if position[0] > CENTRE[0] + SIDES[0] / 4 else "_cortex")
            seen.append((region, *position))
        assert len(set(seen)) == 5 and {SCRIPT, "_cortex"} == {each[0] for each in seen}

        view.set(field="release_mean_time_cognate")
        label, hours, position, *_ = view.point("flat")
        assert (label, hours) == ("mean time (h)", shown(result.fields.at("release_mean_time_cognate", position) / 20))
        assert view["time"].is_disabled() and view.point("flat", 0, -0.48) is view.point("space", 0.45, -0.4) is None

        offered = view["field"].locator("option").evaluate_all("options => options.map(option => option.value)")
        assert set(offered) == {*result.fields.names, *result.fields.maps, "bound", "activated"}
        key = view["key"].locator("label").all_text_contents()
        share = 100 * result.exit_by_patch[TAG].probability
        assert f"region {SCRIPT}" in key and f"patch {TAG} ({share:.2g}% leave)" in key
        assert view.page.evaluate("window.ran") is None

        view.set(field="free", time=0)
        view["play"].click()
        view.page.locator("#view-when", has_text="45 h").wait_for()
        assert view["play"].text_content() == "Play"


def test_the_colour_under_the_pointer_is_its_value_in_both_panels_after_a_turn_and_a_zoom(browser, tissue):
    """The density rises evenly along x and y, so a colour tells where a pixel is without the view's own geometry."""
    shades = colormaps["viridis"](np.linspace(0, 1, 256))[:, :3] * 255

    with opened(browser, tissue[1]) as view:

        def compare(panel, warp):
            for right, down in [(-0.15, 0.02), (0.12, 0.03), (0, -0.08)]:
                value, (x, y) = view.point(panel, right, down)[1], view.place(panel, right, down)
                picture = view.page.screenshot(clip={"x": x, "y": y, "width": 1, "height": 1})
                colour = Image.open(io.BytesIO(picture)).convert("RGB").getpixel((0, 0))
                shade = np.linalg.norm(shades - colour, axis=1).argmin() / 255
                assert shade == pytest.approx((warp(value) - warp(1)) / (warp(3.8) - warp(1)), abs=0.03)

        for box in view["key"].locator("input").all():
            box.uncheck()
        view.set(field="apc_noncognate")
        before = view.point("space", 0.12, 0.03)[2]
        compare("flat", float)
        compare("space", float)
        x, y = view.place("space", 0, 0)

        def drag(*end, **how):
            view.page.mouse.move(x, y)
            view.page.mouse.down(**how)
            view.page.mouse.move(*end, steps=5)
            view.page.mouse.up(**how)
            view.page.wait_for_timeout(300)

        for _ in range(5):  # how far plotly turns depends on its frame rate, and may come to a whole turn
            drag(*view.place("flat", -0.45, 0.03))  # it ends outside the picture
            view.page.mouse.move(x, y)
            view.page.mouse.wheel(0, -15)
            view.page.wait_for_timeout(300)
            if np.linalg.norm((after := view.point("space", 0.12, 0.03)[2]) - before) > 0.1:
                break
        assert np.linalg.norm(after - before) > 0.1
        compare("space", float)
        view.set(scale="log")
        assert view.point("space", 0.12, 0.03)[2].tolist() == after.tolist()
        compare("space", math.log)
        drag(x + 2, y, button="right")
        drag(*view.place("space", 0, 0.45))  # to straight above, where up and ahead are one line
        compare("space", math.log)


def test_a_notebook_shows_each_node_of_a_radial_circulation_in_micrometres(browser, tmp_path):
    case = tcell_fem.load(ROOT / "examples/mouse.toml", {"geometry.radius": "333 um", "output.times": [2, 9]})
    result, path = tcell_fem.simulate(case), tmp_path / "notebook.html"
    path.write_text(f"<meta charset='utf-8'>{tcell_fem.plot.view(result)._repr_html_()}", encoding="utf-8")
    with opened(browser, path, framed=True) as view:
        for node, fields in [("node", result.fields), ("other_nodes", result.copies["other_nodes"].fields)]:
            view.set(node=node, time=1, normal=1, offset=80)
            _, value, position, unit, _ = view.point("flat", 0.1, 0.15)
            assert unit == "µm" and position.all() and value == shown(1e9 * fields.at("free", position, 1))


def test_without_webgl_the_section_of_a_curved_ball_still_shows(browser, tmp_path):
    case = study(geometry__shape="ball", cells__release=[0, 0.3, 0.6], output__times=[60], solver__rtol=0.05)
    result = tcell_fem.simulate(case.replace({"geometry.size": 0.7, "solver.degree": 3}))
    tcell_fem.plot.view(result).save(tmp_path / "view.html")
    none = """const real = HTMLCanvasElement.prototype.getContext;
        HTMLCanvasElement.prototype.getContext = function (kind) {
            return kind === "2d" ? real.call(this, kind) : null;
        };"""
    with opened(browser, tmp_path / "view.html", before=none) as view:
        assert view["space"].is_hidden() and "no WebGL" in view["help"].text_content()
        _, value, position, *_ = view.point("flat", 0.1, -0.1)
        assert position[2] == 0.6 and value == shown(result.fields.at("free", position, 0))


def test_without_scripts_the_figures_still_show(browser, tissue):
    with opened(browser, tissue[1], java_script_enabled=False) as view:
        assert view["missing"].is_visible() and view["panels"].is_hidden()
        pictures = view.page.locator("img:visible").all()
        assert len(pictures) == 7 and all(picture.bounding_box()["height"] > 250 for picture in pictures)

"""The `show` page, in a real browser, and the Matplotlib figures."""

import re

import numpy as np
import pytest
from matplotlib.figure import Figure

from lab import BOX, steered
from reader_ctl import InputError, load_scenario, plot_beams, plot_coverage, show
from reader_ctl.model.link import Links

ANGLES_DEG = [55, 70, 85, 100]
HALL = load_scenario("hall-915")
BOOK = steered(HALL, angles_deg=ANGLES_DEG)


def pointing(browser, x_m, y_m):
    """Actions that begin with the pointer over this place on the first map."""
    from selenium.webdriver import ActionChains

    canvas = browser.find_element("css selector", "#book-0 .map")
    script = "const m = books[0].map; return [m.x(arguments[1]), m.y(arguments[0])]"
    left, top = browser.execute_script(script, x_m, y_m)
    offset = left - canvas.size["width"] / 2, top - canvas.size["height"] / 2
    return ActionChains(browser, 0).move_to_element_with_offset(canvas, *map(round, offset))


@pytest.mark.heavy
def test_a_user_can_explore_two_codebooks(browser, tmp_path):
    other = steered(HALL, angles_deg=[100])
    browser.get(show(BOOK, tmp_path / "p.html", compare=other).as_uri())

    def part(selector):
        return browser.find_element("css selector", selector)

    def pixels(name):
        return browser.execute_script("return arguments[0].toDataURL()", part(f"#book-0 .{name}"))

    pointing(browser, 6 * np.sin(np.radians(70)), -6 * np.cos(np.radians(70))).perform()
    for index, book in enumerate((BOOK, other)):
        text = part(f"#book-{index} .readout").text.replace("−", "-")
        *_, picked_db, best, best_db = map(float, re.findall(r"[-+]?\d+\.?\d*", text))
        x, y = browser.execute_script("return data.layers[0].places[state.place]")
        assert f"x {x:.2f} m, y {y:.2f} m" in text
        (margin_db,) = Links(HALL, book.beams, np.array([[x, y, 0]])).margin_db
        assert best == margin_db.argmax() == (1, 0)[index]
        shown_db = margin_db.clip(-32)  # The page says "below" from there on.
        assert (picked_db, best_db) == pytest.approx((shown_db[0], shown_db.max()), abs=0.51)

    before = pixels("map"), pixels("pattern")
    pointing(browser, 6, -0.5).click().perform()
    assert part("#book-0 .codeword").get_attribute("value") == "2"
    assert pixels("map") != before[0] and pixels("pattern") != before[1]
    row = browser.find_elements("css selector", "#book-0 .weights tr")[4].text.split()
    weight = BOOK.beams.sensing[2, 3]
    expected = 3, 20 * np.log10(abs(weight)) + 30, np.angle(weight, deg=True)
    assert [float(cell) for cell in row[:3]] == pytest.approx(expected, abs=0.06)
    pattern = browser.execute_script(
        "return books[0].angles_deg.map((_, i) => eirpDbm(books[0], 0, i))"
    )
    assert np.argmax(pattern) / 4 == pytest.approx(85, abs=1)

    views = set()
    for view in ("footprint", "coverage", "limits", "best", "difference"):
        part(f"[value={view}]").click()
        views.add(pixels("map"))
    assert len(views) == 5
    assert browser.get_log("browser") == []


@pytest.mark.heavy
def test_the_page_is_offline_and_keeps_names_as_text(cli, tmp_path):
    shelves = HALL.changed(region={"z_m": [-1, 1]}, channel={"model": "room", "room": BOX})
    steered(shelves, 2).save("<b>a&.json")
    assert cli("show", "<b>a&.json", "--json").json["output"] == "<b>a&.html"
    page = (tmp_path / "<b>a&.html").read_text()
    assert "<b>" not in page and "http" not in page
    assert re.findall("<option.*?>(.*?)<", page) == ["z = -1 m", "z = 0 m", "z = 1 m"]
    assert cli("show", "<b>a&.json").code == 2
    assert cli("show", "<b>a&.json", "--force").code == 0


def test_the_figures_show_the_chosen_codeword():
    left, right = Figure().subplots(1, 2)
    assert plot_beams(BOOK, 1, axes=left) is left.figure
    angles_deg, eirp_dbm = left.lines[0].get_data()
    assert angles_deg[eirp_dbm.argmax()] == pytest.approx(70, abs=1.5)
    plot_coverage(BOOK, 1, axes=right)
    y, x = np.mean([path.vertices[0] for path in right.collections[2].get_paths()], axis=0)
    assert np.degrees(np.arctan2(x, -y)) == pytest.approx(70, abs=3)
    with pytest.raises(InputError, match="from 0 to 3"):
        plot_beams(BOOK, 4)

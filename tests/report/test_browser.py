"""The page in a browser: each control is used, and its values are checked against the CSVs."""

# ruff: noqa: F811

import os
import re
import shutil
import tarfile
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from report_support import HOSTILE, compared, few_figures, other_runs  # noqa: F401

import sbt_jax

TESTS = {
    "reference": "Reference set",
    "reclow": "Low recruitment (reclow)",
    "rechigh": "High recruitment (rechigh)",
}
DIGITS = {"rtol": 1e-4, "atol": 1e-12}
_OPTION = """place => echarts.getInstanceByDom(place).getOption().series.map(
    ({name, type, data}) => ({name, type, data: data.map(point => point?.value ?? point)}))"""


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update"]
        yield playwright.chromium.launch(executable_path=chromium, args=quiet)


@contextmanager
def opened(browser, path, **options):
    """The page, which must make no request and say nothing on the console."""
    page, requests, errors = browser.new_page(**options), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", errors.append)
    page.goto(path.as_uri())
    yield page
    page.close()
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert errors == []


@pytest.fixture(scope="module")
def comparison_page(compared, once):
    return once("comparison.html", lambda out: sbt_jax.write_report(compared, out=out))


@pytest.fixture
def page(browser, comparison_page):
    with opened(browser, comparison_page) as page:
        yield page


def choice(page, group, name):
    return page.get_by_role("group", name=group).get_by_label(name, exact=True)


def show(page, view):
    page.get_by_role("tab", name=view).click()


def chart(page, title):
    return page.locator("#view").get_by_role("img", name=title, exact=True)


def drawn(page, title):
    """The data of a chart's named series."""
    return {
        own["name"]: own["data"] for own in chart(page, title).evaluate(_OPTION) if own.get("name")
    }


def hover(page, title, point, **axes):
    place = chart(page, title)
    place.scroll_into_view_if_needed()
    find = "(place, [axes, point]) => echarts.getInstanceByDom(place).convertToPixel(axes, point)"
    x, y = place.evaluate(find, [axes or {"seriesIndex": 0}, point])
    place.hover(position={"x": x, "y": y})
    return place.locator(".tip").inner_text()


def numbers(text):
    return [float(word.replace(",", "")) for word in re.findall(r"\d[\d,]*\.?\d*", text)]


def saved(page, control):
    with page.expect_download() as download:
        control.click()
    return download.value.path()


def rows_of(run, table, **wanted):
    rows = run.table(table)
    return rows[np.all([rows[key] == value for key, value in wanted.items()], axis=0)]


def assert_rounded(text, value):
    """The text is the value, to within half of its last digit that is not a filling zero."""
    shown, digits = numbers(text)[0], re.search(r"[\d,.]+", text)[0].replace(",", "")
    value = abs(value) * (100 if "%" in text else 1)
    if text[0] in "<>":
        assert (value < shown) == (text[0] == "<"), (text, value)
        return
    zeros = len(digits) - len(digits.rstrip("0"))
    step = 10.0 ** (-len(digits.partition(".")[2]) if "." in digits else zeros)
    assert abs(shown - value) <= 0.5001 * step, (text, value)


def test_time_series_follow_the_choice_of_cases_quantities_and_period(page, compared):
    assert page.locator("#view .chart").count() == 6
    choice(page, "Quantities", "Removals (t)").check()
    title = f"Removals (t): {TESTS['reclow']}"
    case = {"procedure": "other", "test": "reclow", "quantity": "catch"}
    fan = rows_of(compared, "fans", **case).set_index("year", drop=False)
    assert list(drawn(page, title)) == [HOSTILE, "other"]
    np.testing.assert_allclose(drawn(page, title)["other"], fan[["year", "estimate"]], **DIGITS)
    said = hover(page, title, [2040, 1000]).splitlines()
    assert said[0] == "2040" and said[1].startswith(HOSTILE)
    expected = [fan["estimate"][2040], 80, fan["lower"][2040], fan["upper"][2040]]
    np.testing.assert_allclose(numbers(said[2]), expected, rtol=5e-3)

    choice(page, "Procedures", HOSTILE).uncheck()
    page.get_by_label("Period").last.select_option("short")
    first, last = compared.summary["periods"]["short"]
    assert list(drawn(page, title)) == ["other"]
    assert [year for year, _ in drawn(page, title)["other"]] == list(range(first, last + 1))
    assert "custom" in [own["type"] for own in chart(page, title).evaluate(_OPTION)]
    choice(page, "Show", "Intervals").uncheck()
    choice(page, "Show", "Single replicates").check()
    series = chart(page, title).evaluate(_OPTION)
    assert "custom" not in [own["type"] for own in series]
    path = rows_of(compared, "paths", **case, replicate=0).query(f"year <= {last}")
    np.testing.assert_allclose(series[1]["data"], path[["year", "value"]], **DIGITS)

    tests = page.get_by_role("group", name="Tests")
    tests.get_by_text("First only").click()
    assert page.locator("#view .chart").count() == 3
    choice(page, "Tests", TESTS["reference"]).uncheck()
    assert "nothing to show" in page.locator("#view").inner_text()
    tests.get_by_text("All", exact=True).click()
    assert page.locator("#view .chart").count() == 9


def test_boxes_are_the_replicates_quantiles_and_bars_the_chances(page, compared):
    show(page, "Box plots")
    page.get_by_label("Period").last.select_option("long")
    choice(page, "Statistics", "TAC at the end (t)").check()
    for statistic in ("final_tac_long", "aav_long", "p_below_limit_long"):
        stated = rows_of(compared, "comparison", procedure="other", statistic=statistic)
        title = stated["meaning"].iloc[0]
        title = title[0].upper() + title[1:]
        each = rows_of(compared, "replicate_statistics", procedure="other", statistic=statistic)
        boxes = [
            np.percentile(each["value"][each["test"] == t], [10, 25, 50, 75, 90]) for t in TESTS
        ]
        expected = stated["estimate"] if statistic.startswith("p_") else boxes
        np.testing.assert_allclose(drawn(page, title)["other"], expected, **DIGITS)
    choice(page, "Procedures", HOSTILE).uncheck()
    title, box = "Median TAC in 2050, t", drawn(page, "Median TAC in 2050, t")["other"][1]
    said = hover(page, title, [(box[1] + box[3]) / 2, 1], gridIndex=0).splitlines()
    assert said[0] == f"other, {TESTS['reclow']}"
    np.testing.assert_allclose(numbers(said[-1]), [80, box[0], box[4]], rtol=5e-3)


@pytest.mark.parametrize("period", ["", "short"])
def test_the_table_has_every_statistic_and_shades_the_better(page, compared, period):
    show(page, "Table")
    page.get_by_label("Period").last.select_option(period)
    page.get_by_role("group", name="Statistics").get_by_text("All", exact=True).click()
    table = compared.table("comparison").fillna({"period": ""}).query("period == @period")
    statistics = list(table["statistic"].unique())

    def shown():
        cells = pd.read_csv(saved(page, page.locator("#view").get_by_text("CSV")), dtype=str)
        cells = cells.replace("^'", "", regex=True)  # which keeps text from being a formula
        last_row = page.locator("#view tr").last.locator("td").all_inner_texts()
        assert cells.iloc[-1].fillna("").tolist() == last_row
        return cells.set_index(["Procedure", "Test"]).set_axis(statistics, axis=1)

    cells = shown()
    for row in table.itertuples():
        assert_rounded(cells.loc[(row.procedure, TESTS[row.test]), row.statistic], row.estimate)
    for name, better in [("mean_tac", 1), ("aav", -1)]:
        key = f"{name}_{period}".rstrip("_")
        column = page.locator(f"#view td:nth-child({statistics.index(key) + 3})")
        shades = column.evaluate_all("cells => cells.map(cell => cell.style.backgroundColor)")
        values = table[table["statistic"] == key].set_index(["procedure", "test"])["estimate"]
        values = [values[procedure, test] for test in TESTS for procedure in (HOSTILE, "other")]
        assert better * np.corrcoef([numbers(s)[-1] for s in shades], values)[0, 1] > 0.99

    choice(page, "Show", "Paired differences").check()
    cells, differences = shown(), rows_of(compared, "differences", against_procedure=HOSTILE)
    differences = differences.query("procedure == 'other' and statistic in @statistics")
    assert len(differences) > 20
    for row in differences.itertuples():
        text = cells.loc[("other", TESTS[row.test]), row.statistic]
        assert text[0] == ("+−"[row.difference < 0] if numbers(text.lstrip("+−"))[0] else "0")
        assert_rounded(text.lstrip("+−"), row.difference)


def test_trade_offs_take_any_two_statistics(page, compared):
    show(page, "Trade-offs")
    page.get_by_label("Across").last.select_option("aav")
    page.get_by_label("Up", exact=True).last.select_option("lowest_tro")
    title, table = "Lowest relative TRO against AAV (%)", compared.table("comparison")
    wide = table.pivot_table("estimate", ["procedure", "test"], "statistic", sort=False)
    for procedure, points in drawn(page, title).items():
        np.testing.assert_allclose(points, wide.loc[procedure, ["aav", "lowest_tro"]], **DIGITS)
    point = wide.loc[(HOSTILE, "reclow"), ["aav", "lowest_tro"]].tolist()
    heading, *said = hover(page, title, point).splitlines()
    assert heading == f"{HOSTILE}, {TESTS['reclow']}" and page.locator(".tip b b").count() == 0
    for line, value in zip(said, point, strict=True):
        assert_rounded(line.partition(": ")[2], value)
    values = pd.read_csv(saved(page, page.locator("#view").get_by_text("CSV")))
    np.testing.assert_allclose(values["aav"], wide["aav"], **DIGITS)


def test_the_kobe_plot_moves_through_the_years(page, compared):
    show(page, "Kobe")
    page.get_by_role("slider", name="Year").fill("2031")
    case = {"procedure": "other", "test": "reclow"}
    fans = rows_of(compared, "fans", **case).pivot(
        index="year", columns="quantity", values="estimate"
    )
    path = fans.loc[:2031, ["tro_over_tromsy", "f_over_fmsy"]].dropna()
    title = f"Kobe plot to 2031: {TESTS['reclow']}"
    np.testing.assert_allclose(drawn(page, title)["other"], path, **DIGITS)
    assert "2031" in hover(page, title, path.iloc[-1].tolist())

    each = rows_of(compared, "replicate_series", **case, year=2031).set_index("statistic")["value"]
    tro, f = each["tro_over_tromsy"].to_numpy() > 1, each["f_over_fmsy"].to_numpy() < 1
    shares = [100 * np.mean(own) for own in (tro & f, ~tro & f, tro & ~f, ~tro & ~f)]
    said = hover(
        page, f"Replicates in each quadrant: {TESTS['reclow']}", ["2031", 0.5], gridIndex=1
    )
    assert said.startswith("other, 2031") and numbers(said)[1:] == pytest.approx(shares, abs=0.06)


def test_figures_and_tables_can_be_taken_out(page, compared):
    for figure in (page.locator("#summary .picture").first, page.locator("#view figure").first):
        assert "Relative TRO" in saved(page, figure.get_by_text("SVG")).read_text()
        picture = saved(page, figure.get_by_text("PNG")).read_bytes()
        assert picture.startswith(b"\x89PNG") and int.from_bytes(picture[16:20]) > 1200
    table = page.locator("#summary .table").first
    cells = pd.read_csv(saved(page, table.get_by_text("CSV")), dtype=str)
    assert list(cells)[1:3] == [HOSTILE, "other"]
    assert_rounded(cells["other"][0], compared.summary["cases"][3]["performance"]["relative_tro"])
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    table.get_by_text("Copy").click()
    table.get_by_text("Copied").wait_for()
    assert page.evaluate("navigator.clipboard.readText()").startswith(f"Statistic\t{HOSTILE}\t")


def test_the_main_figures_show_without_scripts_on_paper_and_on_a_phone(browser, comparison_page):
    with opened(browser, comparison_page, java_script_enabled=False) as page:
        assert page.locator("img:visible").count() == 3 and page.locator("#explorer").is_hidden()
        assert page.locator("button:visible").count() == 0
    with opened(browser, comparison_page, viewport={"width": 390, "height": 800}) as page:
        for view in ("Box plots", "Table", "Trade-offs", "Kobe"):
            show(page, view)
            assert page.evaluate("document.documentElement.scrollWidth") == 390
        page.emulate_media(media="print")
        assert page.locator("img:visible").count() == 3 and page.locator("nav").is_hidden()


def test_a_comparison_from_an_earlier_release_is_explored_as_far_as_it_goes(
    browser, tmp_path, few_figures
):
    with tarfile.open(ROOT / "tests/runs/formats/1-later-jobs.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    run = sbt_jax.Run(tmp_path / "compare")
    with opened(browser, sbt_jax.write_report(run)) as page:
        show(page, "Box plots")
        stated = rows_of(run, "comparison", procedure="cape-town", statistic="mean_tac")
        lines = np.array(drawn(page, "Mean TAC to 2035, t")["Cape Town"])[:, ::2]
        np.testing.assert_allclose(lines, stated[["lower", "estimate", "upper"]], **DIGITS)
        for view in ("Table", "Trade-offs", "Time series"):
            show(page, view)
            assert page.locator("#view figure").count()
        show(page, "Kobe")
        assert "no MSY values" in page.locator("#view-caption").inner_text()


def test_a_plain_projection_is_explored_too(browser, other_runs, tmp_path, few_figures):
    run = other_runs["loop"]
    with opened(browser, sbt_jax.write_report(run, out=tmp_path / "page.html")) as page:
        show(page, "Kobe")
        path = np.array(drawn(page, "Kobe plot to 2050: As projected")["Cape Town"])
        fan = rows_of(run, "fans", quantity="f_over_fmsy")
        np.testing.assert_allclose(path[:, 1], fan["estimate"], **DIGITS)


def test_runs_of_every_kind_share_a_page_whose_contents_unfold_it(
    browser, other_runs, tmp_path, command
):
    first = shutil.copytree(other_runs["loop"].path, tmp_path / "_$x$ & y")
    others = [run.path for name, run in other_runs.items() if name != "loop"]
    assert command("report", first, *others).out.strip().endswith("report.html")
    with opened(browser, first / "report.html") as page:
        widths = page.locator("img").evaluate_all("images => images.map(i => i.naturalWidth)")
        assert len(widths) > 15 and min(widths) > 0 and page.locator("table b").count() == 0
        section = page.locator("details.section", has_text="Retrospective")
        assert section.locator("img").first.is_hidden()
        page.locator("nav").get_by_text("Diagnostics").click()
        assert section.locator("img").first.is_visible()
        page.locator("#open-all").click()
        item = page.locator(".item", has_text="The rule's terms")
        item.get_by_role("tab").last.click()
        assert [figure.is_visible() for figure in item.locator("figure").all()] == [False, True]
        text = page.locator("body").inner_text()
    assert HOSTILE in text and "_$x$ & y" in text and "The TAC breakdown" in text

import json
import re
import signal
import time
from urllib.request import urlopen

import pytest
from conftest import CONFIG
from openapi_spec_validator import validate
from plants import KNOWN_STOP, ODD_NAMES, PALLET_LOOP, large, odd_names, state
from playwright.sync_api import expect

# What the browser itself logs while there is no server.
NO_SERVER = ["net::ERR_", "status of 503"]

FAULTS = """() => {
  const faults = [], map = document.getElementById("map"), page = document.documentElement;
  if (page.scrollWidth > page.clientWidth) faults.push("the page scrolls sideways");
  for (const node of document.querySelectorAll(".panel, #headline, #frame, .element, .element *, td, dd")) {
    if (node.clientWidth && node.scrollWidth > node.clientWidth + 1) faults.push(`cut off: ${node.textContent.slice(0, 60)}`);
  }
  const pieces = [...map.querySelectorAll(".name, .figure, .caption:not(:empty), .break")];
  const boxes = pieces.map((node) => node.getBoundingClientRect());
  const meet = (a, b) => a.left < b.right - 1 && b.left < a.right - 1 && a.top < b.bottom - 1 && b.top < a.bottom - 1;
  const name = (i) => pieces[i].closest(".element").dataset.id;
  boxes.forEach((a, i) => boxes.slice(0, i).forEach((b, j) => meet(a, b) && faults.push(`${name(i)} overlaps ${name(j)}`)));
  const origin = map.getBoundingClientRect();
  let [x, y] = [0, 0];
  for (const [, step, a, b] of map.querySelector(".wire").getAttribute("d").matchAll(/([MHV])([-\\d.]+) ?([-\\d.]+)?/g)) {
    const [toX, toY] = step === "M" ? [+a, +b] : step === "H" ? [+a, y] : [x, +a];
    const [left, right, top, bottom] = [Math.min(x, toX), Math.max(x, toX), Math.min(y, toY), Math.max(y, toY)];
    const line = { left: left + origin.left, right: right + origin.left, top: top + origin.top, bottom: bottom + origin.top };
    if (step !== "M") boxes.forEach((box, i) => meet(box, line) && faults.push(`a wire crosses ${name(i)}`));
    if (toX < 0 || toX > origin.width || toY < 0 || toY > origin.height) faults.push("a wire leaves the map");
    [x, y] = [toX, toY];
  }
  return faults;
}"""

ORANGE = """(canvas) => { const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  return data.filter((red, i) => i % 4 === 0 && red > data[i + 2] + 80).length / (data.length / 4); }"""


def words(pattern):
    return re.compile(pattern.replace(" ", r"\s"))


def element(page, name):
    return page.locator(f'.element[data-id="{name}"]')


def seconds(locator, before):
    return int(words(before + r" (\d+) s").search(locator.text_content())[1])


def assert_tidy(page, widths=(1440, 1024, 768)):
    for width in widths:
        page.set_viewport_size({"width": width, "height": 900})
        page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
        assert page.evaluate(FAULTS) == [], width


def opened(page, daemon):
    """Returns once the daemon takes events."""
    page.goto(daemon.url)
    expect(page.locator("#alarm")).to_contain_text("STALE: no event has arrived")
    return daemon


def stop_the_filler(page, daemon):
    daemon.send(state("filler", "running", ago=100), state("filler", "down", until=time.time() + 200))
    expect(page.locator("#headline")).to_contain_text("Filler down")


def test_a_stop_shows_its_tailback_its_countdown_and_what_to_do(page, daemon):
    twin = opened(page, daemon(KNOWN_STOP.replace('length = "20 m"', 'length = "60 m"')))
    stop_the_filler(page, twin)
    headline = page.locator("#headline-text")
    expect(headline).to_have_text(
        words(r"Filler down 0:\d\d\. Washer blocked in about \d+ s \(100 %\)\. Hold the infeed for")
    )
    expect(element(page, "filler")).to_contain_text(words(r"✕ down 0:\d\d"))
    expect(element(page, "c2")).to_contain_text(words(r"tailback [\d.]+ m"))
    expect(page.locator("#alarm")).to_be_hidden()
    first = seconds(element(page, "washer"), "blocked in")
    expect(element(page, "washer")).not_to_contain_text(words(f"blocked in {first} s"))
    assert seconds(element(page, "washer"), "blocked in") < first <= 60

    page.locator("#slider").fill("100")
    expect(page.locator("#when")).to_have_text("In 1:40, if nothing else breaks")
    expect(element(page, "washer")).to_contain_text(words("■ blocked"))
    expect(element(page, "c2")).to_contain_text(words("tailback 60 m 600 of 600"))
    # The picture says the same as the words: the belt is all tailback.
    assert element(page, "c2").locator("canvas").evaluate(ORANGE) > 0.6
    assert page.locator("#space").evaluate(ORANGE) > 0.1
    page.locator("#slider").fill("-100")
    expect(page.locator("#when")).to_have_text("1:40 ago: not known")

    twin.send(
        {"element": "mixer", "type": "state", "state": "down"}, {"element": "washer", "type": "feed", "online": False}
    )
    expect(page.locator("#feeds")).to_contain_text(words('Stale feeds: washer.*unknown element "mixer"'))


def test_a_what_if_stands_beside_the_real_forecast(page, daemon):
    opened(page, daemon(KNOWN_STOP)).send(state("filler", "running", ago=100))
    expect(page.locator("#alarm")).to_be_hidden()
    page.get_by_label("Element", exact=True).select_option("filler")
    page.get_by_role("button", name="Run").click()
    answer = page.locator("#what-answer")
    expect(answer).to_contain_text(words("If filler stops for 10 min: 1 500 parts fewer in the next 5 min"))
    expect(answer.get_by_role("row", name="washer blocked").get_by_role("cell")).to_have_text(
        ["washer blocked", "no", words(r"in 2[01] s \(100 %\)")]
    )
    expect(page.locator("#headline")).to_contain_text("Nothing is down")
    expect(element(page, "filler")).to_contain_text("running")
    page.get_by_label("Show it on the map").check()
    expect(element(page, "filler")).to_contain_text("down")

    page.get_by_label("What happens").select_option("longer")
    page.get_by_role("button", name="Run").click()
    expect(page.locator("#what-error")).to_contain_text("filler is not stopped")
    expect(element(page, "filler")).to_contain_text("running")


def test_a_lost_connection_is_obvious_and_the_page_comes_back_with_the_daemon(page, daemon):
    page.allowed = NO_SERVER
    twin = opened(page, daemon(KNOWN_STOP))
    stop_the_filler(page, twin)
    expect(element(page, "filler")).to_contain_text(words("down 0:0[3-9]|down 0:[1-5]"))
    twin.kill()
    expect(page.locator("#alarm")).to_contain_text("NOT LIVE: no connection")
    expect(page.locator("#headline-text")).to_have_text(words("^Last known: (?!.*Hold)"))
    expect(page.locator("main")).to_have_css("filter", "grayscale(1)")
    expect(page).to_have_title(words("^Not live"))

    twin = daemon(KNOWN_STOP, listen=twin.url.removeprefix("http://"))
    expect(page.locator("#link")).to_contain_text("● Live")
    expect(page.locator("#headline-text")).to_have_text(words("^Filler down"))
    # A connection that is open but dead.
    twin.child.send_signal(signal.SIGSTOP)
    expect(page.locator("#alarm")).to_contain_text("NOT LIVE")
    twin.child.send_signal(signal.SIGCONT)
    expect(page.locator("#alarm")).to_be_hidden()
    twin.send(state("filler", "running"))
    expect(page.locator("#headline")).to_contain_text("Nothing is down")


def test_names_stay_text_on_the_page_and_in_the_report(page, daemon, start, tmp_path):
    twin = opened(page, daemon(odd_names()))
    twin.send(
        state(ODD_NAMES[0], "running", ago=60), state(ODD_NAMES[0], "down"), {"element": "<script>alert(2)</script>"}
    )
    expect(page.locator("#headline-text")).to_contain_text(ODD_NAMES[0] + " down")
    expect(page.locator("#feeds")).to_contain_text("<script>alert(2)</script>")
    assert sorted(page.locator(".name").all_text_contents()) == sorted(ODD_NAMES)
    for name in ODD_NAMES:
        page.get_by_role("button", name=name, exact=True).click()
        expect(page.locator("#chosen")).to_have_value(name)
    expect(page.locator("h1")).to_have_text("Tailback <b>line")
    assert page.locator("main img, main script, h1 b").count() == 0
    assert_tidy(page)

    stop = f"--stop={ODD_NAMES[0]}@100..200"
    assert start("simulate", "0.toml", "--for=6min", "--record=log", stop).child.wait() == 0
    assert start("replay", "0.toml", "log", "--report=report.html").child.wait() == 0
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator(".verdict b")).to_have_text(ODD_NAMES[0])
    expect(page.locator("#causes tr").nth(1).locator("td")).to_contain_text([ODD_NAMES[0], "down", "1", "100 s"])
    expect(page.locator("figure").last).to_contain_text(ODD_NAMES[0])
    assert page.locator("img, script, h1 b").count() == 0


def test_in_the_demo_a_click_breaks_a_machine_and_the_keyboard_reaches_every_control(page, start):
    page.goto(start("demo", "--mqtt-listen=0", "--listen=0").dashboard())
    expect(page.get_by_label("Follow the advice")).to_be_visible()
    page.get_by_label("Follow the advice").press("Space")
    expect(element(page, "filler")).to_contain_text("down")
    page.get_by_label("Break packer").click()
    expect(element(page, "packer")).to_contain_text("down")
    expect(page.locator("#saving")).to_contain_text(words("Saved [1-9]"))
    assert page.request.get(page.url + "api/v1/scene").json()["particles"]["table"]["detections"]
    page.get_by_role("button", name="Run").press("Enter")
    expect(page.get_by_role("button", name="Clear")).to_be_visible()

    page.locator("#theme").focus()
    controls = page.locator(":is(a, button, input, select):visible")
    for _ in range(controls.count()):
        page.evaluate("document.activeElement.dataset.reached = ''")
        page.keyboard.press("Tab")
    assert (
        controls.evaluate_all("(all) => all.filter((it) => !('reached' in it.dataset)).map((it) => it.outerHTML)") == []
    )
    page.locator("#slider").press("End")
    expect(page.locator("#when")).to_contain_text("In 5:00")
    assert_tidy(page)


def test_a_density_shows_its_pile(page, daemon):
    twin = opened(page, daemon((CONFIG / "big-table.toml").read_text()))
    twin.send(state("labeller", "down", ago=240), state("infeed", "running"))
    expect(element(page, "table")).to_contain_text(words(r"tailback [\d.]+ m"))
    assert 0.1 < page.locator("#surface").evaluate(ORANGE) < 0.5
    assert_tidy(page)


PLACED = PALLET_LOOP.replace('id = "c51"', 'id = "c51"\nposition = [9, 4]').replace(
    'id = "c24"', 'id = "c24"\nposition = [3, 1]'
)


@pytest.mark.parametrize(
    "plant, count, broken",
    [(PALLET_LOOP, 11, "station2"), (PLACED, 11, "station2"), (large(), 200, "B-m5")],
    ids=["loop", "placed", "large"],
)
def test_nothing_on_the_map_overlaps_or_is_cut_off(page, daemon, plant, count, broken):
    opened(page, daemon(plant)).send(state(broken, "running", ago=280), state(broken, "down", ago=60))
    expect(element(page, broken)).to_contain_text("down")
    expect(page.locator(".element")).to_have_count(count)
    # Given positions are kept at any width, so their ten columns scroll on a tablet.
    assert_tidy(page, [1440] if plant == PLACED else [1440, 1024, 768])
    if plant == PLACED:
        low, high = (element(page, name).bounding_box() for name in ("c51", "c24"))
        assert high["x"] < low["x"] and high["y"] < low["y"]


def test_the_page_asks_for_the_token_and_switches_between_plants(page, daemon):
    page.allowed = ["status of 401"]
    twin = daemon(KNOWN_STOP, PALLET_LOOP, env={"TAILBACK_HTTP_TOKEN": "s3c+rät"})
    page.goto(twin.url)
    for token, shown in [("guess", "That token was refused"), ("s3c+rät", "washer")]:
        page.get_by_label("Token").fill(token)
        page.keyboard.press("Enter")
        expect(page.get_by_text(shown).first).to_be_visible()
    page.get_by_label("Plant", exact=True).select_option("pallet-loop")
    expect(element(page, "station1")).to_be_visible()
    page.evaluate("localStorage.clear()")
    page.goto(twin.url + "/?plant=known-stop#token=s3c+r%C3%A4t")
    expect(element(page, "washer")).to_be_visible()
    assert "token" not in page.url
    with urlopen(twin.url + "/api/v1/openapi.json") as document:
        validate(json.load(document))


def test_a_replay_is_served_and_stays_up_at_its_end(page, start):
    files = [CONFIG / "known-stop.toml", CONFIG / "known-stop.jsonl"]
    replay = start("replay", *files, "--serve", "--listen=0", "--speed=50")
    page.goto(replay.dashboard())
    expect(page.locator("#link")).to_contain_text("End of the replay, 2026-03-02")
    expect(page.locator("#headline-text")).to_contain_text(words(r"Filler down 0:00\. Washer blocked in about 20 s"))
    page.locator("#slider").fill("-88")
    expect(element(page, "c2")).to_contain_text("0 of 200")
    expect(element(page, "c1")).to_contain_text("50 of 100")
    page.goto("about:blank")
    replay.child.terminate()
    assert replay.child.wait() == 0

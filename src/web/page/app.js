// Joins the controls, the state and the views.

import { ask, setToken, stored } from "./api.js";
import { drawDetail, showFacts } from "./detail.js";
import { fill, find, offer } from "./dom.js";
import { span, stopwatch } from "./format.js";
import { showHeadline } from "./headline.js";
import { connect, showLink } from "./link.js";
import { LineMap } from "./map.js";
import { showFeeds, showInflow, showLearned, showSaving, showScore } from "./panels.js";
import { PAST, elapsed, instant, longestStep, state } from "./state.js";
import { clearWhatIf, setUpWhatIf } from "./whatif.js";

/** A screen that is left showing another time goes back to the present after this long. */
const BACK_TO_NOW_MS = 120_000;

const [slider, supposed, following] = ["slider", "what-map", "follow"].map((id) => find(id, HTMLInputElement));
const [chosen, source, plants, whatElement] = ["chosen", "source", "plants", "what-element"].map((id) =>
  find(id, HTMLSelectElement),
);
/** @type {{ plant: Plant, map: LineMap } | null} */ let built = null;
let [isDrawDue, touchedAt, orderedAt] = [false, 0, -Infinity];

function redraw() {
  if (isDrawDue) return;
  isDrawDue = true;
  // Frames stop in a hidden tab, whose title must still tell the truth.
  if (document.hidden) setTimeout(draw);
  else requestAnimationFrame(draw);
}

/** @param {object} order */
function command(order) {
  orderedAt = performance.now();
  ask("demo", order).catch(redraw);
}

/** @param {string} id */
function pick(id) {
  chosen.value = id;
  if ([...whatElement.options].some((option) => option.value === id)) whatElement.value = id;
  if (find("detail").getBoundingClientRect().top > innerHeight - 120) {
    find("detail").scrollIntoView({ block: "nearest" });
    chosen.focus({ preventScroll: true });
  }
  redraw();
}

/** @param {Now} now */
function build({ plant, forecast }) {
  /** @param {string[]} kinds */
  const ids = (...kinds) =>
    kinds.flatMap((kind) => plant.elements.filter((element) => element.kind === kind).map(({ id }) => id));
  const isFirst = !built;
  offer(
    chosen,
    plant.elements.map(({ id }) => id),
  );
  offer(source, ids("source"));
  offer(whatElement, ids("machine", "conveyor", "surface", "source", "sink"));
  source.hidden = source.length < 2;
  if (isFirst && forecast.bottleneck !== null) {
    whatElement.value = forecast.bottleneck;
    chosen.value = plant.elements.find(({ to }) => to.includes(whatElement.value))?.id ?? forecast.bottleneck;
  }
  const step = plant.horizon_s / 300;
  Object.assign(slider, { min: -PAST * plant.horizon_s, max: plant.horizon_s, step, value: 0 });
  fill(find("plant"), plant.name);
  fill(find("mark-past"), `−${span(PAST * plant.horizon_s)}`);
  fill(find("mark-ahead"), `+${span(plant.horizon_s)}`);
  find("key-camera").hidden = ids("surface").length === 0;
  offer(plants, state.status?.plants ?? []);
  [plants.value, plants.hidden] = [plant.name, plants.length < 2];
  clearWhatIf();
  return { plant, map: new LineMap(plant, pick, state.status?.demo ? (id) => command({ break: id }) : null) };
}

/** The map's title, and its elements unless it shows the present. @param {Now} now @param {number} offset */
function viewAt(now, offset) {
  const isSupposed = supposed.checked && offset >= 0;
  if (offset === 0 && !isSupposed) return { title: "Now", stillOf: null };
  const course = offset < 0 ? state.past : isSupposed ? state.whatIf : state.future;
  const place = course ? instant(course, now.time + offset) : -1;
  const isKnown =
    course && place >= 0 && (offset >= 0 || now.time + offset - course.times[place] <= longestStep(now.plant));
  const when = offset < 0 ? `${stopwatch(-offset)} ago` : `${isSupposed ? "What if: in" : "In"} ${stopwatch(offset)}`;
  const title = when + (!isKnown ? ": not known" : offset > 0 && !isSupposed ? ", if nothing else breaks" : "");
  return { title, stillOf: (/** @type {string} */ id) => (isKnown && course.elements.get(id)?.[place]) || {} };
}

function backToNow() {
  [slider.value, supposed.checked] = ["0", false];
}

function draw() {
  isDrawDue = false;
  const isLive = showLink();
  const { now, status, scores } = state;
  if (!now || !status || state.link === "locked") return;
  if (built?.plant !== now.plant) built = build(now);
  if (performance.now() - touchedAt > BACK_TO_NOW_MS) backToNow();
  const [passed, offset] = [elapsed(), Math.round(100 * slider.valueAsNumber) / 100];
  const { title, stillOf } = viewAt(now, offset);
  const element = now.plant.elements[chosen.selectedIndex];
  showHeadline(now, passed, isLive);
  fill(find("when"), stillOf || isLive ? title : "Last known");
  slider.ariaValueText = title;
  find("line").dataset.view = stillOf ? "other" : "now";
  built.map.show(now, stillOf, passed, element.id);
  showFacts(now, element, passed);
  drawDetail(now, element, offset, supposed.checked);
  showInflow(now, source.value, passed, isLive);
  showFeeds(now.forecast, status);
  showLearned(now);
  if (scores) showScore(scores);
  find("demo").hidden = !status.demo;
  if (status.demo) {
    // An order takes a moment to show in the status.
    if (state.heardAt - orderedAt > 500) following.checked = status.demo.follows_advice;
    showSaving(status.demo);
  }
}

const darkness = matchMedia("(prefers-color-scheme: dark)");

function showTheme(theme = stored("theme") || (darkness.matches ? "dark" : "light")) {
  document.documentElement.dataset.theme = theme;
  fill(find("theme"), theme === "dark" ? "Light" : "Dark");
  redraw();
}

darkness.addEventListener("change", () => showTheme());
find("theme").addEventListener("click", () =>
  showTheme(stored("theme", document.documentElement.dataset.theme === "dark" ? "light" : "dark") ?? ""),
);
find("now").addEventListener("click", () => {
  backToNow();
  redraw();
});
for (const control of [slider, supposed, chosen, source]) {
  control.addEventListener("input", () => {
    touchedAt = performance.now();
    redraw();
  });
}
following.addEventListener("change", () => command({ follow_advice: following.checked }));
plants.addEventListener("change", () => (location.search = new URLSearchParams({ plant: plants.value }).toString()));
find("login").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(find("token", HTMLInputElement).value);
  state.link = "connecting";
  showLink();
  void connect(redraw);
});
addEventListener("resize", redraw);
document.addEventListener("visibilitychange", draw);
setInterval(redraw, 1000);
setUpWhatIf(redraw);
showTheme();

// For a screen without a keyboard. What follows the # is never sent to a server.
if (location.hash.startsWith("#token=")) {
  setToken(new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B")).get("token") ?? "");
  history.replaceState(null, "", location.pathname + location.search);
}
void connect(redraw);

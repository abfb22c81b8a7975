// The dashboard's entry point: wires the controls to the state, and redraws the views.

import { requestJson, setToken, storedSetting } from "./api.js";
import { drawDetail, showFacts } from "./detail.js";
import { setContent, getElement, setOptions } from "./dom.js";
import { formatDuration, formatStopwatch } from "./format.js";
import { showHeadline } from "./headline.js";
import { connect, showConnection } from "./connection.js";
import { LineMap } from "./map.js";
import { showFeeds, showInflow, showLearned, showSaving, showScore } from "./panels.js";
import { PAST_SHARE_OF_HORIZON, countdownElapsed, sampleIndexAt, maxSampleGap, state } from "./state.js";
import { clearWhatIf, setUpWhatIf } from "./whatif.js";

/** If nobody touches the controls for this long, the time slider returns to now. */
const IDLE_RETURN_MS = 120_000;

const [slider, whatIfToggle, followAdviceToggle] = ["slider", "what-map", "follow"].map((id) =>
  getElement(id, HTMLInputElement),
);
const [elementSelect, sourceSelect, plantSelect, whatIfElementSelect] = [
  "chosen",
  "source",
  "plants",
  "what-element",
].map((id) => getElement(id, HTMLSelectElement));
/** @type {{ plant: Plant, map: LineMap } | null} */ let drawnPlant = null;
let [isDrawDue, touchedAt, commandSentAt] = [false, 0, -Infinity];

function redraw() {
  if (isDrawDue) return;
  isDrawDue = true;
  // A hidden tab gets no animation frames, but its title must still be updated.
  if (document.hidden) setTimeout(draw);
  else requestAnimationFrame(draw);
}

/** @param {object} command */
function sendDemoCommand(command) {
  commandSentAt = performance.now();
  requestJson("demo", command).catch(redraw);
}

/** @param {string} id */
function selectElement(id) {
  elementSelect.value = id;
  if ([...whatIfElementSelect.options].some((option) => option.value === id)) whatIfElementSelect.value = id;
  if (getElement("detail").getBoundingClientRect().top > innerHeight - 120) {
    getElement("detail").scrollIntoView({ block: "nearest" });
    elementSelect.focus({ preventScroll: true });
  }
  redraw();
}

/** @param {LiveState} now */
function setUpPlant({ plant, forecast }) {
  /** @param {string[]} kinds */
  const ids = (...kinds) =>
    kinds.flatMap((kind) => plant.elements.filter((element) => element.kind === kind).map(({ id }) => id));
  const isFirst = !drawnPlant;
  setOptions(
    elementSelect,
    plant.elements.map(({ id }) => id),
  );
  setOptions(sourceSelect, ids("source"));
  setOptions(whatIfElementSelect, ids("machine", "conveyor", "surface", "source", "sink"));
  sourceSelect.hidden = sourceSelect.length < 2;
  if (isFirst && forecast.bottleneck !== null) {
    whatIfElementSelect.value = forecast.bottleneck;
    elementSelect.value =
      plant.elements.find(({ to }) => to.includes(whatIfElementSelect.value))?.id ?? forecast.bottleneck;
  }
  const step = plant.horizon_s / 300;
  Object.assign(slider, { min: -PAST_SHARE_OF_HORIZON * plant.horizon_s, max: plant.horizon_s, step, value: 0 });
  setContent(getElement("plant"), plant.name);
  setContent(getElement("mark-past"), `−${formatDuration(PAST_SHARE_OF_HORIZON * plant.horizon_s)}`);
  setContent(getElement("mark-ahead"), `+${formatDuration(plant.horizon_s)}`);
  getElement("key-camera").hidden = ids("surface").length === 0;
  setOptions(plantSelect, state.status?.plants ?? []);
  [plantSelect.value, plantSelect.hidden] = [plant.name, plantSelect.length < 2];
  clearWhatIf();
  return {
    plant,
    map: new LineMap(plant, selectElement, state.status?.demo ? (id) => sendDemoCommand({ break: id }) : null),
  };
}

/**
 * The map's title at `offset` seconds from now, and a look-up of each element's sample then (null for now).
 * @param {LiveState} now @param {number} offset
 */
function viewAt(now, offset) {
  const isWhatIf = whatIfToggle.checked && offset >= 0;
  if (offset === 0 && !isWhatIf) return { title: "Now", sampleOf: null };
  const timeSeries = offset < 0 ? state.past : isWhatIf ? state.whatIf : state.future;
  const index = timeSeries ? sampleIndexAt(timeSeries, now.time + offset) : -1;
  const isKnown =
    timeSeries && index >= 0 && (offset >= 0 || now.time + offset - timeSeries.times[index] <= maxSampleGap(now.plant));
  const when =
    offset < 0 ? `${formatStopwatch(-offset)} ago` : `${isWhatIf ? "What if: in" : "In"} ${formatStopwatch(offset)}`;
  const title = when + (!isKnown ? ": not known" : offset > 0 && !isWhatIf ? ", if nothing else breaks" : "");
  return { title, sampleOf: (/** @type {string} */ id) => (isKnown && timeSeries.elements.get(id)?.[index]) || {} };
}

function backToNow() {
  [slider.value, whatIfToggle.checked] = ["0", false];
}

function draw() {
  isDrawDue = false;
  const isLive = showConnection();
  const { now, status, scores } = state;
  if (!now || !status || state.connection === "locked") return;
  if (drawnPlant?.plant !== now.plant) drawnPlant = setUpPlant(now);
  if (performance.now() - touchedAt > IDLE_RETURN_MS) backToNow();
  const [elapsedSeconds, offset] = [countdownElapsed(), Math.round(100 * slider.valueAsNumber) / 100];
  const { title, sampleOf } = viewAt(now, offset);
  const element = now.plant.elements[elementSelect.selectedIndex];
  showHeadline(now, elapsedSeconds, isLive);
  setContent(getElement("when"), sampleOf || isLive ? title : "Last known");
  slider.ariaValueText = title;
  getElement("line").dataset.view = sampleOf ? "other" : "now";
  drawnPlant.map.show(now, sampleOf, elapsedSeconds, element.id);
  showFacts(now, element, elapsedSeconds);
  drawDetail(now, element, offset, whatIfToggle.checked);
  showInflow(now, sourceSelect.value, elapsedSeconds, isLive);
  showFeeds(now.forecast, status);
  showLearned(now);
  if (scores) showScore(scores);
  getElement("demo").hidden = !status.demo;
  if (status.demo) {
    // A demo command takes a moment to show in the server's status, so the checkbox is left alone meanwhile.
    if (state.lastMessageAt - commandSentAt > 500) followAdviceToggle.checked = status.demo.follows_advice;
    showSaving(status.demo);
  }
}

const darkModeQuery = matchMedia("(prefers-color-scheme: dark)");

function showTheme(theme = storedSetting("theme") || (darkModeQuery.matches ? "dark" : "light")) {
  document.documentElement.dataset.theme = theme;
  setContent(getElement("theme"), theme === "dark" ? "Light" : "Dark");
  redraw();
}

darkModeQuery.addEventListener("change", () => showTheme());
getElement("theme").addEventListener("click", () =>
  showTheme(storedSetting("theme", document.documentElement.dataset.theme === "dark" ? "light" : "dark") ?? ""),
);
getElement("now").addEventListener("click", () => {
  backToNow();
  redraw();
});
for (const control of [slider, whatIfToggle, elementSelect, sourceSelect]) {
  control.addEventListener("input", () => {
    touchedAt = performance.now();
    redraw();
  });
}
followAdviceToggle.addEventListener("change", () => sendDemoCommand({ follow_advice: followAdviceToggle.checked }));
plantSelect.addEventListener(
  "change",
  () => (location.search = new URLSearchParams({ plant: plantSelect.value }).toString()),
);
getElement("login").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(getElement("token", HTMLInputElement).value);
  state.connection = "connecting";
  showConnection();
  void connect(redraw);
});
addEventListener("resize", redraw);
document.addEventListener("visibilitychange", draw);
setInterval(redraw, 1000);
setUpWhatIf(redraw);
showTheme();

// A screen without a keyboard gets its token from `#token=…` in the URL, a part that browsers never send to a server.
if (location.hash.startsWith("#token=")) {
  setToken(new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B")).get("token") ?? "");
  history.replaceState(null, "", location.pathname + location.search);
}
void connect(redraw);

// Asks for a what-if, and sets the answer beside the real forecast from the same moment.

import { ApiError, requestJson } from "./api.js";
import { setContent, getElement, createElement, isolatedText, lookUp, createTable } from "./dom.js";
import {
  formatClockTime,
  epochSeconds,
  formatTimeAndChance,
  formatParts,
  formatOutputBand,
  formatDuration,
} from "./format.js";
import { adviceSentences, threatSentence } from "./headline.js";
import { parseTimeSeries, state } from "./state.js";

const MAX_ROWS = 6;

const kindSelect = getElement("what-kind", HTMLSelectElement);
/** Numbers the what-if requests, so that only the answer to the latest is shown. */
let latestRequest = 0;

/**
 * Table rows for the machines whose blocking or starving the what-if changes, the soonest first.
 * @param {WhatIf} answer
 */
function changedStandstillRows({ real, forecast }) {
  const rows = Object.entries(forecast.elements).flatMap(([id, whatIf]) =>
    /** @type {const} */ (["blocked", "starved"]).map((name) => {
      const texts = [lookUp(real.elements, id), whatIf].map((it) =>
        formatTimeAndChance(it?.[`p_${name}`], it?.[`${name}_in_s`]),
      );
      return {
        time: whatIf[`${name}_in_s`]?.p50 ?? Infinity,
        label: createElement("span", "", isolatedText(id), ` ${name}`),
        texts,
      };
    }),
  );
  const changed = rows.filter(({ time, texts }) => time < Infinity && texts[0] !== texts[1]);
  return changed.sort((a, b) => a.time - b.time).map(({ label, texts }) => [label, ...texts]);
}

/** @param {InlineContent} question @param {WhatIf} answer */
function showAnswer(question, answer) {
  const both = [answer.real, answer.forecast];
  const hasSink = state.now?.plant.elements.some((element) => element.kind === "sink");
  // A closed loop has no sink, so its output is taken at the bottleneck.
  const outputs = both.map(
    (it) => (hasSink ? it : lookUp(it.elements, answer.real.bottleneck ?? ""))?.output ?? it.output,
  );
  const [lost, horizon, changed] = [
    outputs[0].mean - outputs[1].mean,
    formatDuration(answer.real.horizon_s),
    changedStandstillRows(answer),
  ];
  const cost =
    Math.abs(lost) < 0.5 ? "no output is lost" : `${formatParts(Math.abs(lost))} ${lost > 0 ? "fewer" : "more"}`;
  const advice = both.map((it) => createElement("span", "", ...(adviceSentences(it, 0)[0] ?? ["Feed as offered."])));
  const rows = [
    [hasSink ? "Output" : "Bottleneck's output", ...outputs.map(formatOutputBand)],
    ...changed.slice(0, MAX_ROWS),
    ...(hasSink ? [["Advice", ...advice]] : []),
  ];
  const more = changed.length > MAX_ROWS ? `, with ${changed.length - MAX_ROWS} later standstills left out` : "";
  getElement("what-answer").replaceChildren(
    createElement(
      "p",
      "",
      createElement("b", "", "If ", ...question, `: ${cost} in the next ${horizon}. `),
      ...threatSentence(answer.threats, 0),
    ),
    createTable(["", "Real forecast", "What if"], rows),
    createElement(
      "p",
      "note",
      `Both as of ${formatClockTime(epochSeconds(answer.real.time))}${more}. The twin is not changed.`,
    ),
  );
}

export function clearWhatIf() {
  latestRequest += 1;
  state.whatIf = null;
  getElement("what-map", HTMLInputElement).checked = false;
  getElement("what-actions").hidden = true;
  setContent(getElement("what-answer"));
  setContent(getElement("what-error"));
}

async function runWhatIf() {
  const element = getElement("what-element", HTMLSelectElement).value;
  const [length, start] = ["what-minutes", "what-start"].map(
    (id) => 60 * Number(getElement(id, HTMLInputElement).value),
  );
  const isStop = kindSelect.value === "stop";
  const words = isStop
    ? ` stops for ${formatDuration(length)}${start ? `, starting in ${formatDuration(start)}` : ""}`
    : ` stays down ${formatDuration(length)} longer`;
  clearWhatIf();
  const question = latestRequest;
  try {
    // The server would refuse this request too, but its message names JSON fields that the user never sees.
    if (!isStop && !state.now?.scene.stops.some((stop) => stop.element === element)) {
      throw new ApiError(400, `${element} is not stopped, so no repair can take longer`);
    }
    setContent(getElement("what-answer"), "Working it out…");
    /** @type {WhatIf} */
    const answer = await requestJson(
      "what-if",
      isStop ? { element, stop_s: length, start_s: start } : { element, longer_s: length },
    );
    if (question !== latestRequest) return;
    state.whatIf = parseTimeSeries(answer.future);
    getElement("what-actions").hidden = false;
    showAnswer([isolatedText(element), words], answer);
  } catch (failure) {
    if (question !== latestRequest) return;
    setContent(getElement("what-answer"));
    setContent(
      getElement("what-error"),
      `No answer: ${failure instanceof ApiError ? failure.message : "the twin cannot be reached"}.`,
    );
  }
}

/** @param {() => void} redraw */
export function setUpWhatIf(redraw) {
  kindSelect.addEventListener("change", () => (getElement("what-start-label").hidden = kindSelect.value !== "stop"));
  getElement("what-if").addEventListener("submit", (event) => {
    event.preventDefault();
    void runWhatIf().then(redraw);
  });
  getElement("what-clear").addEventListener("click", () => {
    clearWhatIf();
    getElement("what-run").focus();
    redraw();
  });
}

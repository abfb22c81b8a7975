// Asks for a what-if, and sets the answer beside the real forecast from the same moment.

import { Refusal, ask } from "./api.js";
import { fill, find, make, named, own, table } from "./dom.js";
import { clock, epoch, likelihood, parts, range, span } from "./format.js";
import { adviceSentences, threatSentence } from "./headline.js";
import { course, state } from "./state.js";

const MAX_ROWS = 6;

const kind = find("what-kind", HTMLSelectElement);
/** Only the answer to the last question is shown. */
let questions = 0;

/** The standstills that the what-if changes, the soonest first. @param {WhatIf} answer */
function standstills({ real, forecast }) {
  const rows = Object.entries(forecast.elements).flatMap(([id, supposed]) =>
    /** @type {const} */ (["blocked", "starved"]).map((name) => {
      const texts = [own(real.elements, id), supposed].map((it) => likelihood(it?.[`p_${name}`], it?.[`${name}_in_s`]));
      return { time: supposed[`${name}_in_s`]?.p50 ?? Infinity, label: make("span", "", named(id), ` ${name}`), texts };
    }),
  );
  const changed = rows.filter(({ time, texts }) => time < Infinity && texts[0] !== texts[1]);
  return changed.sort((a, b) => a.time - b.time).map(({ label, texts }) => [label, ...texts]);
}

/** @param {Words} question @param {WhatIf} answer */
function show(question, answer) {
  const both = [answer.real, answer.forecast];
  const hasSink = state.now?.plant.elements.some((element) => element.kind === "sink");
  // A closed loop has no output but that of its machines.
  const outputs = both.map(
    (it) => (hasSink ? it : own(it.elements, answer.real.bottleneck ?? ""))?.output ?? it.output,
  );
  const [lost, horizon, changed] = [
    outputs[0].mean - outputs[1].mean,
    span(answer.real.horizon_s),
    standstills(answer),
  ];
  const cost = Math.abs(lost) < 0.5 ? "no output is lost" : `${parts(Math.abs(lost))} ${lost > 0 ? "fewer" : "more"}`;
  const advice = both.map((it) => make("span", "", ...(adviceSentences(it, 0)[0] ?? ["Feed as offered."])));
  const rows = [
    [hasSink ? "Output" : "Bottleneck's output", ...outputs.map(range)],
    ...changed.slice(0, MAX_ROWS),
    ...(hasSink ? [["Advice", ...advice]] : []),
  ];
  const more = changed.length > MAX_ROWS ? `, with ${changed.length - MAX_ROWS} later standstills left out` : "";
  find("what-answer").replaceChildren(
    make(
      "p",
      "",
      make("b", "", "If ", ...question, `: ${cost} in the next ${horizon}. `),
      ...threatSentence(answer.threats, 0),
    ),
    table(["", "Real forecast", "What if"], rows),
    make("p", "note", `Both as of ${clock(epoch(answer.real.time))}${more}. The twin is not changed.`),
  );
}

export function clearWhatIf() {
  questions += 1;
  state.whatIf = null;
  find("what-map", HTMLInputElement).checked = false;
  find("what-actions").hidden = true;
  fill(find("what-answer"));
  fill(find("what-error"));
}

async function run() {
  const element = find("what-element", HTMLSelectElement).value;
  const [length, start] = ["what-minutes", "what-start"].map((id) => 60 * Number(find(id, HTMLInputElement).value));
  const isStop = kind.value === "stop";
  const words = isStop
    ? ` stops for ${span(length)}${start ? `, starting in ${span(start)}` : ""}`
    : ` stays down ${span(length)} longer`;
  clearWhatIf();
  const question = questions;
  try {
    // The server would refuse it too, but in terms of its fields.
    if (!isStop && !state.now?.scene.stops.some((stop) => stop.element === element)) {
      throw new Refusal(400, `${element} is not stopped, so no repair can take longer`);
    }
    fill(find("what-answer"), "Working it out…");
    /** @type {WhatIf} */
    const answer = await ask(
      "what-if",
      isStop ? { element, stop_s: length, start_s: start } : { element, longer_s: length },
    );
    if (question !== questions) return;
    state.whatIf = course(answer.future);
    find("what-actions").hidden = false;
    show([named(element), words], answer);
  } catch (failure) {
    if (question !== questions) return;
    fill(find("what-answer"));
    fill(
      find("what-error"),
      `No answer: ${failure instanceof Refusal ? failure.message : "the twin cannot be reached"}.`,
    );
  }
}

/** @param {() => void} redraw */
export function setUpWhatIf(redraw) {
  kind.addEventListener("change", () => (find("what-start-label").hidden = kind.value !== "stop"));
  find("what-if").addEventListener("submit", (event) => {
    event.preventDefault();
    void run().then(redraw);
  });
  find("what-clear").addEventListener("click", () => {
    clearWhatIf();
    find("what-run").focus();
    redraw();
  });
}

// The smaller panels: inflow, feeds, the score, what was learned, and the demo's saving.

import { Chart, axisTicks } from "./charts.js";
import { setContent, getElement, createElement, isolatedText, lookUp, createTable } from "./dom.js";
import {
  formatClockTime,
  epochSeconds,
  formatNumber,
  formatParts,
  formatPercent,
  formatRate,
  rateUnit,
  formatDuration,
  withUnit,
  formatWhole,
} from "./format.js";
import { adviceSentence } from "./headline.js";

/** @param {InlineContent} words */
const paragraph = (...words) => createElement("p", "", ...words);

/** @param {LiveState} now @param {string} id @param {number} elapsed @param {boolean} isLive */
export function showInflow({ forecast, scene }, id, elapsed, isLive) {
  const { sources, saves_queued_part_s, costs_output, long_run } = forecast.inflow;
  const advice = lookUp(sources, id);
  getElement("inflow").hidden = !advice;
  if (!advice) return;
  const released = lookUp(scene.releases, id) ?? 0;
  const sentence = isLive
    ? (adviceSentence(id, advice, elapsed) ?? ["Feed as offered."])
    : ["No advice while this is not live: feed as offered."];
  const present = ` It offers ${formatRate(advice.offer)}, and now releases ${formatRate(released, advice.offer)}`;
  setContent(
    getElement("inflow-text"),
    createElement("b", "", ...sentence),
    present,
    advice.counted ? "." : ", by the model alone.",
  );
  const gains = [
    saves_queued_part_s > 0 &&
      `The plan saves ${formatWhole(saves_queued_part_s / 60)} part-minutes of queueing and costs ${formatParts(costs_output)}.`,
    long_run &&
      `Followed for good, it cuts queueing by ${formatPercent(long_run.saves_queued)} for ${withUnit(100 * long_run.output_loss, "%")} of the output.`,
    long_run &&
      !advice.counted &&
      "To follow it, send this source's counts: without them the twin never sees it hold back.",
  ];
  setContent(getElement("inflow-gain"), gains.filter(Boolean).join(" "));

  const [name, seconds] = rateUnit(advice.offer);
  const horizon = forecast.horizon_s;
  const top = 1.08 * seconds * (Math.max(advice.offer, released, ...advice.plan.map((stage) => stage.rate)) || 1);
  const chart = new Chart(getElement("plan", HTMLCanvasElement), -horizon / 8, horizon, top);
  const steps = advice.plan.flatMap((stage, i) =>
    [stage.from_s, advice.plan[i + 1]?.from_s ?? horizon].map((time) => [time, stage.rate * seconds]),
  );
  chart.area([[0, 0], ...steps, [horizon, 0]], "parts", 0.2);
  chart.line(steps, "parts");
  chart.line(
    [
      [-horizon, advice.offer * seconds],
      [horizon, advice.offer * seconds],
    ],
    "ink",
    [5, 4],
    1,
  );
  chart.line(
    [
      [-horizon, released * seconds],
      [0, released * seconds],
    ],
    "ink",
    [],
    3,
  );
  chart.axes(axisTicks(top), 0);
  setContent(getElement("plan-caption"), `Parts${name}: the present rate, then the plan. Dashed: the offer.`);
}

/** @param {Forecast} forecast @param {Status} status */
export function showFeeds({ stale_feeds, warnings }, { rejected: { count, recent } }) {
  const silent = stale_feeds.flatMap((id, i) => [i ? ", " : "", isolatedText(id)]);
  const rejections = recent.map(({ received, topic, cause, payload }) =>
    createElement(
      "li",
      "",
      `${formatClockTime(epochSeconds(received))} `,
      isolatedText(cause),
      createElement("br", ""),
      createElement("code", "", isolatedText(topic), " ", isolatedText(payload)),
    ),
  );
  setContent(
    getElement("feeds"),
    silent.length ? createElement("p", "error", "Stale feeds: ", ...silent) : paragraph("No feed is stale."),
    warnings.length ? createElement("ul", "", ...warnings.map((warning) => createElement("li", "", warning))) : "",
    count
      ? createElement("h3", "", `Rejected since the start: ${formatWhole(count)}`)
      : paragraph("No message has been rejected."),
    createElement("ul", "", ...rejections),
  );
}

/** @param {Scores} scores */
export function showScore({
  horizon_s,
  score,
  stop_score: { hits, misses, false_alarms, warning_s, repair_coverage },
}) {
  const rows = Object.entries(score).map(([id, it]) => [
    isolatedText(id),
    formatNumber(it.mean_output),
    formatNumber(it.mae),
    it.naive_mae === null ? "–" : formatNumber(it.naive_mae),
    it.mean_so_far_mae === null ? "–" : formatNumber(it.mean_so_far_mae),
    formatPercent(it.coverage),
  ]);
  const stops = [
    hits + misses
      ? `Alerts foretold ${hits} of ${hits + misses} standstills after a stop`
      : "No standstill after a stop has been scored yet",
    warning_s === null ? "." : `, typically ${formatDuration(warning_s)} ahead.`,
    hits + false_alarms ? ` False alarms: ${false_alarms}.` : "",
    repair_coverage === null ? "" : ` ${formatPercent(repair_coverage)} of repairs ended in their band.`,
  ];
  const note = rows.length
    ? `Parts per ${formatDuration(horizon_s)}. Naive is the error of “the same as last time”, and Mean that of “the mean so far”. In band should be near 80 %.`
    : `Output is scored once a machine's counter has covered ${formatDuration(horizon_s)}.`;
  setContent(
    getElement("score"),
    paragraph(...stops),
    rows.length ? createTable(["Machine", "Output", "Error", "Naive", "Mean", "In band"], rows) : "",
    createElement("p", "note", note),
  );
}

/** @param {LiveState} now */
export function showLearned({ plant, forecast }) {
  const all = plant.elements.flatMap((element) => {
    const learned = lookUp(forecast.learned, element.id);
    return learned ? [{ element, ...learned }] : [];
  });
  const rows = all
    .filter((it) => it.rate || it.stops)
    .map((it) => [
      isolatedText(it.element.id),
      it.rate ? formatRate(it.rate) : "–",
      String(it.stops ?? "–"),
      it.mtbf_s ? formatDuration(it.mtbf_s) : "–",
      it.mttr_s ? formatDuration(it.mttr_s) : "–",
    ]);
  const notes = all.flatMap(({ element: { id }, split, miscount, short_stops, capacity, travel_s }) => [
    short_stops
      ? paragraph(
          isolatedText(id),
          ` stops for about ${formatDuration(short_stops.length_s)} every ${formatDuration(short_stops.every_s)}, without reporting it.`,
        )
      : "",
    capacity ? paragraph(isolatedText(id), ` holds ${formatParts(capacity)}.`) : "",
    travel_s ? paragraph("Parts cross ", isolatedText(id), ` in ${formatDuration(travel_s)}.`) : "",
    split ? paragraph(isolatedText(id), ` splits ${split.map(formatPercent).join(" : ")}.`) : "",
    miscount
      ? paragraph(
          "The counters around ",
          isolatedText(id),
          ` differ by ${withUnit(100 * Math.abs(miscount), "%")}, which is corrected.`,
        )
      : "",
  ]);
  const nothing = all.length ? "" : paragraph("Nothing yet: the plant file's values are in use.");
  setContent(
    getElement("learned"),
    nothing,
    rows.length ? createTable(["Machine", "Rate", "Stops", "MTBF", "MTTR"], rows) : "",
    ...notes,
  );
}

/** @param {NonNullable<Status["demo"]>} demo */
export function showSaving({ follows_advice, queued_part_s, saved_part_s, output, lost_output }) {
  const share = queued_part_s >= 1 ? ` (${formatPercent(saved_part_s / queued_part_s)})` : "";
  const cost =
    lost_output >= 0.5 ? `${formatWhole(lost_output)} of ${formatParts(output)} fewer out so far` : "no output lost";
  const saving = `Saved ${formatWhole(saved_part_s)} part-seconds of queueing${share} against the same line without it; ${cost}.`;
  setContent(getElement("saving"), follows_advice ? saving : "Break a machine, and watch the tailback grow.");
}

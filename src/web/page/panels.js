// The smaller panels: inflow, feeds, the score, what was learned, and the demo's saving.

import { Chart, ticks } from "./charts.js";
import { fill, find, make, named, own, table } from "./dom.js";
import { clock, epoch, number, parts, percent, rate, rateUnit, span, unit, whole } from "./format.js";
import { adviceSentence } from "./headline.js";

/** @param {Words} words */
const paragraph = (...words) => make("p", "", ...words);

/** @param {Now} now @param {string} id @param {number} elapsed @param {boolean} isLive */
export function showInflow({ forecast, scene }, id, elapsed, isLive) {
  const { sources, saves_queued_part_s, costs_output, long_run } = forecast.inflow;
  const advice = own(sources, id);
  find("inflow").hidden = !advice;
  if (!advice) return;
  const released = own(scene.releases, id) ?? 0;
  const sentence = isLive
    ? (adviceSentence(id, advice, elapsed) ?? ["Feed as offered."])
    : ["No advice while this is not live: feed as offered."];
  const present = ` It offers ${rate(advice.offer)}, and now releases ${rate(released, advice.offer)}`;
  fill(find("inflow-text"), make("b", "", ...sentence), present, advice.counted ? "." : ", by the model alone.");
  const gains = [
    saves_queued_part_s > 0 &&
      `The plan saves ${whole(saves_queued_part_s / 60)} part-minutes of queueing and costs ${parts(costs_output)}.`,
    long_run &&
      `Followed for good, it cuts queueing by ${percent(long_run.saves_queued)} for ${unit(100 * long_run.output_loss, "%")} of the output.`,
    long_run &&
      !advice.counted &&
      "To follow it, send this source's counts: without them the twin never sees it hold back.",
  ];
  fill(find("inflow-gain"), gains.filter(Boolean).join(" "));

  const [name, seconds] = rateUnit(advice.offer);
  const horizon = forecast.horizon_s;
  const top = 1.08 * seconds * (Math.max(advice.offer, released, ...advice.plan.map((stage) => stage.rate)) || 1);
  const chart = new Chart(find("plan", HTMLCanvasElement), -horizon / 8, horizon, top);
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
  chart.axes(ticks(top), 0);
  fill(find("plan-caption"), `Parts${name}: the present rate, then the plan. Dashed: the offer.`);
}

/** @param {Forecast} forecast @param {Status} status */
export function showFeeds({ stale_feeds, warnings }, { rejected: { count, recent } }) {
  const silent = stale_feeds.flatMap((id, i) => [i ? ", " : "", named(id)]);
  const rejections = recent.map(({ received, topic, cause, payload }) =>
    make(
      "li",
      "",
      `${clock(epoch(received))} `,
      named(cause),
      make("br", ""),
      make("code", "", named(topic), " ", named(payload)),
    ),
  );
  fill(
    find("feeds"),
    silent.length ? make("p", "error", "Stale feeds: ", ...silent) : paragraph("No feed is stale."),
    warnings.length ? make("ul", "", ...warnings.map((warning) => make("li", "", warning))) : "",
    count ? make("h3", "", `Rejected since the start: ${whole(count)}`) : paragraph("No message has been rejected."),
    make("ul", "", ...rejections),
  );
}

/** @param {Scores} scores */
export function showScore({
  horizon_s,
  score,
  stop_score: { hits, misses, false_alarms, warning_s, repair_coverage },
}) {
  const rows = Object.entries(score).map(([id, it]) => [
    named(id),
    number(it.mean_output),
    number(it.mae),
    it.naive_mae === null ? "–" : number(it.naive_mae),
    percent(it.coverage),
  ]);
  const stops = [
    hits + misses
      ? `Alerts foretold ${hits} of ${hits + misses} standstills after a stop`
      : "No standstill after a stop has been scored yet",
    warning_s === null ? "." : `, typically ${span(warning_s)} ahead.`,
    hits + false_alarms ? ` False alarms: ${false_alarms}.` : "",
    repair_coverage === null ? "" : ` ${percent(repair_coverage)} of repairs ended in their band.`,
  ];
  const note = rows.length
    ? `Parts per ${span(horizon_s)}. Naive is the error of “the same as last time”. In band should be near 80 %.`
    : `Output is scored once a machine's counter has covered ${span(horizon_s)}.`;
  fill(
    find("score"),
    paragraph(...stops),
    rows.length ? table(["Machine", "Output", "Error", "Naive", "In band"], rows) : "",
    make("p", "note", note),
  );
}

/** @param {Now} now */
export function showLearned({ plant, forecast }) {
  const all = plant.elements.flatMap((element) => {
    const learned = own(forecast.learned, element.id);
    return learned ? [{ element, ...learned }] : [];
  });
  const rows = all
    .filter((it) => it.rate || it.stops)
    .map((it) => [
      named(it.element.id),
      it.rate ? rate(it.rate) : "–",
      String(it.stops ?? "–"),
      it.mtbf_s ? span(it.mtbf_s) : "–",
      it.mttr_s ? span(it.mttr_s) : "–",
    ]);
  const notes = all.flatMap(({ element: { id }, split, miscount }) => [
    split ? paragraph(named(id), ` splits ${split.map(percent).join(" : ")}.`) : "",
    miscount
      ? paragraph(
          "The counters around ",
          named(id),
          ` differ by ${unit(100 * Math.abs(miscount), "%")}, which is corrected.`,
        )
      : "",
  ]);
  const nothing = all.length ? "" : paragraph("Nothing yet: the plant file's values are in use.");
  fill(
    find("learned"),
    nothing,
    rows.length ? table(["Machine", "Rate", "Stops", "MTBF", "MTTR"], rows) : "",
    ...notes,
  );
}

/** @param {NonNullable<Status["demo"]>} demo */
export function showSaving({ follows_advice, queued_part_s, saved_part_s, output, lost_output }) {
  const share = queued_part_s >= 1 ? ` (${percent(saved_part_s / queued_part_s)})` : "";
  const cost = lost_output >= 0.5 ? `${whole(lost_output)} of ${parts(output)} fewer out so far` : "no output lost";
  const saving = `Saved ${whole(saved_part_s)} part-seconds of queueing${share} against the same line without it; ${cost}.`;
  fill(find("saving"), follows_advice ? saving : "Break a machine, and watch the tailback grow.");
}

//! Turns a rate for every step into a plan short enough for a person or a PLC to follow.

use crate::sim::scenario::plan::{RateStage, ReleasePlan};
use crate::text::round;

const MAX_STAGES: usize = 16;

#[derive(Clone, Copy)]
struct RateSegment {
    span_s: f64,
    rate: f64,
}

/// Converts one rate for each step into a plan of at most [`MAX_STAGES`] stages with the same total release.
pub(super) fn plan_from_rates(rates: impl Iterator<Item = f64>, step_s: f64) -> ReleasePlan {
    let mut stretches = merge_segments(rates.map(|rate| RateSegment { span_s: step_s, rate }), 1e-7);
    sharpen_rate_changes(&mut stretches, step_s);
    let mut tolerance = 1e-3;
    while stretches.len() > MAX_STAGES {
        stretches = merge_segments(stretches, tolerance);
        tolerance *= 1.5;
    }
    let mut end_s = 0.0;
    let stages = stretches.iter().map(|stretch| {
        let from_s = end_s;
        end_s += stretch.span_s;
        RateStage { from_s, rate: stretch.rate }
    });
    ReleasePlan(stages.collect())
}

/// Merges neighbouring segments wherever their mean rate moves the cumulative release by less than `tolerance` parts.
fn merge_segments(stretches: impl IntoIterator<Item = RateSegment>, tolerance: f64) -> Vec<RateSegment> {
    let mut joined: Vec<RateSegment> = Vec::new();
    for next in stretches {
        if let Some(last) = joined.last_mut() {
            let (gap, weight) = (next.rate - last.rate, next.span_s / (last.span_s + next.span_s));
            if gap.abs() * weight * last.span_s < tolerance {
                *last = RateSegment { span_s: last.span_s + next.span_s, rate: last.rate + gap * weight };
                continue;
            }
        }
        joined.push(next);
    }
    joined
}

/// Replaces brief ramps by one sharp change of rate that releases the same number of parts. Such a ramp of a step or
/// two is how a change of rate within a step shows.
fn sharpen_rate_changes(stretches: &mut Vec<RateSegment>, step_s: f64) {
    let mut first = 1;
    while first + 1 < stretches.len() {
        let brief =
            stretches[first..stretches.len() - 1].iter().take(4).take_while(|s| s.span_s < 1.5 * step_s).count();
        let (before, after) = (stretches[first - 1].rate, stretches[first + brief].rate);
        let ramp = &stretches[first..first + brief];
        if brief > 0 && ramp.iter().all(|stretch| (stretch.rate - before) * (after - stretch.rate) > 0.0) {
            let span_s: f64 = ramp.iter().map(|stretch| stretch.span_s).sum();
            let as_after_s: f64 = ramp.iter().map(|s| s.span_s * (s.rate - before) / (after - before)).sum();
            stretches[first - 1].span_s += span_s - as_after_s;
            stretches[first + brief].span_s += as_after_s;
            stretches.drain(first..first + brief);
        }
        first += 1;
    }
}

/// Returns a plan whose cumulative release stays near that of `rates`: at first within a fortieth of `stock` parts, and
/// more loosely later on, where new advice will have replaced the plan. A small correction is thus put off until it
/// matters. Rates are rounded, and snap to 0 or to one of `round_rates` if they are close.
pub(super) fn approximate_plan(rates: &[f64], step_s: f64, stock: f64, round_rates: [f64; 2]) -> ReleasePlan {
    let mut parts = vec![0.0];
    rates.iter().for_each(|rate| parts.push(parts[parts.len() - 1] + rate * step_s));
    let tolerance = |step: usize| (stock / 40.0).max(0.5) * (1.0 + 30.0 * step as f64 / rates.len() as f64);
    let rate = |from: usize, to: usize| (parts[to] - parts[from]) / (to - from) as f64;
    // Douglas-Peucker simplification: add a knot where the polyline is furthest from the cumulative release.
    let mut knots = vec![0, rates.len()];
    while knots.len() <= MAX_STAGES {
        let misses = knots.array_windows().flat_map(|&[from, to]| {
            let (rate, parts) = (rate(from, to), &parts);
            (from + 1..to).map(move |step| (step, (parts[step] - parts[from] - rate * (step - from) as f64).abs()))
        });
        let worst = misses.map(|(step, miss)| (step, miss / tolerance(step))).max_by(|a, b| a.1.total_cmp(&b.1));
        let Some((step, _)) = worst.filter(|&(_, miss)| miss > 1.0) else { break };
        knots.insert(knots.partition_point(|&knot| knot < step), step);
    }
    let most = round_rates[1];
    let rounded = |rate: f64| {
        let round_rate = [0.0].iter().chain(&round_rates).find(|&&round| (rate - round).abs() <= 0.004 * most);
        round_rate.copied().unwrap_or_else(|| round(rate, 2 - libm::log10(rate).floor() as i32).min(most))
    };
    let stages = knots.array_windows();
    let stages =
        stages.map(|&[from, to]| RateStage { from_s: from as f64 * step_s, rate: rounded(rate(from, to) / step_s) });
    let mut stages: Vec<RateStage> = stages.collect();
    stages.dedup_by_key(|stage| stage.rate);
    ReleasePlan(stages)
}

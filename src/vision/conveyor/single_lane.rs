//! Corrects a single lane of discrete parts by a camera frame.

use super::{ConveyorObservation, PartInView};
use crate::model::discrete::single_lane::{LaneGeometry, SingleLane};

/// A part of the lane after the model's parts have been merged with those in a camera frame.
#[derive(Clone, Copy)]
struct MergedPart {
    part: PartInView,
    /// The part's unhindered position in the model, if the model's part is kept unchanged. None for an observed part.
    kept_unhindered: Option<f64>,
}

impl SingleLane {
    /// Replaces the lane's parts within the camera's view by those observed, leaving at most `max_parts` in the lane.
    pub fn apply_observation(&mut self, geometry: &LaneGeometry, row: &ConveyorObservation, max_parts: usize) {
        let (was, now): (Vec<f64>, Vec<f64>) = (self.free_positions().collect(), self.positions().collect());
        let in_view = now.iter().filter(|&&front| (row.view_start..=row.view_end).contains(&(front - 0.5))).count();
        let fits = (row.view_end - row.view_start).ceil() as usize;
        if row.is_filled_by_tailback() && in_view as f64 + 2.0 * row.part_length >= row.parts.len().min(fits) as f64 {
            return;
        }
        let mut parts = row.merge_with_model(geometry, &was, &now);
        while parts.len() > max_parts.min(now.len() - in_view + fits + 1) {
            parts.remove(parts.iter().rposition(|part| part.kept_unhindered.is_none()).unwrap_or(parts.len() - 1));
        }
        let [first, last] = [
            parts.iter().position(|part| part.kept_unhindered.is_none()),
            parts.iter().rposition(|part| part.kept_unhindered.is_none()),
        ];
        let (first, end) = (first.unwrap_or(0), last.map_or(0, |last| last + 1));
        let front: Vec<PartInView> = parts[..end].iter().map(|part| part.part).collect();
        let queued = if geometry.non_accumulating {
            0
        } else {
            row.count_queued(&front, geometry.length_pitches, self.queue(geometry) >= 1.0)
        };
        let unhindered = parts.iter().enumerate().map(|(i, part)| match part.kept_unhindered {
            _ if i < queued && queued > first => {
                was.get(i).unwrap_or(&0.0).max(geometry.finished_position() - i as f64)
            }
            // Parts upstream of the view stay in the tailback only if the tailback runs through the whole view.
            Some(free) if i < first || queued == end => free,
            _ => part.part.position.min(geometry.length_pitches),
        });
        self.set_free_positions(geometry, unhindered.collect());
    }
}

impl ConveyorObservation {
    /// Returns the positions at least one place apart that are nearest to the observed ones (least squares). Parts side
    /// by side, or seen too close together, are spread out both ways. If they were only pushed back, the next frame
    /// would not match them, and would add them again.
    fn single_lane_positions(&self) -> impl Iterator<Item = f64> {
        // Pool adjacent violators. Each run of touching parts holds the position that the foremost part in view would
        // have if the run reached up to it, and the number of parts in the run.
        let mut runs: Vec<(f64, f64)> = Vec::new();
        for (i, part) in self.parts.iter().enumerate() {
            let mut run = (part.position + i as f64, 1.0);
            while let Some(ahead) = runs.pop_if(|ahead| ahead.0 < run.0) {
                run = ((ahead.0 * ahead.1 + run.0 * run.1) / (ahead.1 + run.1), ahead.1 + run.1);
            }
            runs.push(run);
        }
        let heads = runs.into_iter().flat_map(|(head, count)| std::iter::repeat_n(head, count as usize));
        heads.enumerate().map(|(i, head)| head - i as f64)
    }

    /// Matches the model's parts with the observed ones, in order. An unmatched model part is removed and an unmatched
    /// observed part is added, unless it is so near the view's edge that its partner may be outside.
    fn merge_with_model(&self, geometry: &LaneGeometry, was: &[f64], now: &[f64]) -> Vec<MergedPart> {
        // The model's position is that of a part's front, and a camera sees its centre: hence the half places.
        let (entry, exit) = self.resets_ends(geometry.length_pitches);
        let low = if entry { f64::NEG_INFINITY } else { self.view_start + self.edge_margin + 0.5 - 1e-9 };
        let high = if exit { f64::INFINITY } else { self.view_end - self.edge_margin + 0.5 };
        let is_sure = |place: f64| (low..=high).contains(&place);
        let seen: Vec<PartInView> = self
            .parts
            .iter()
            .zip(self.single_lane_positions())
            .map(|(part, place)| PartInView { position: place + 0.5, ..*part })
            .collect();
        let reach = if self.belt_travel.is_some() { 0.95 * self.part_length } else { 0.0 };
        let (mut merged, mut i, mut j) = (Vec::new(), 0, 0);
        while i < now.len() || j < seen.len() {
            let apart = |i: usize, j: usize| {
                now.get(i).zip(seen.get(j)).map_or(f64::INFINITY, |(place, part)| (place - part.position).abs())
            };
            let kept = |i: usize| MergedPart {
                part: PartInView { position: now[i], speed_ratio: None, is_stopped: was[i] > now[i] + 0.5 },
                kept_unhindered: Some(was[i]),
            };
            let model_leads = j == seen.len() || i < now.len() && now[i] > seen[j].position;
            // At the view's downstream edge, a part whose partner may have left yields the match to a nearer part
            // behind.
            let yields = match model_leads {
                true => now[i] > high && apart(i + 1, j) < apart(i, j),
                false => seen[j].position > high && apart(i, j + 1) < apart(i, j),
            };
            if apart(i, j) < reach && !yields {
                // At the downstream edge the model's part is kept, because the model times the hand-over at the exit.
                merged.push(if now[i] > high { kept(i) } else { MergedPart { part: seen[j], kept_unhindered: None } });
                (i, j) = (i + 1, j + 1);
            } else if model_leads {
                merged.extend((!is_sure(now[i])).then(|| kept(i)));
                i += 1;
            } else {
                merged.extend(
                    is_sure(self.parts[j].position + 0.5)
                        .then_some(MergedPart { part: seen[j], kept_unhindered: None }),
                );
                j += 1;
            }
        }
        merged
    }
}

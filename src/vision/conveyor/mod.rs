//! Corrects a conveyor's model by a camera frame: the parts seen replace the model's, within the view only. Distances
//! are measured from the entry in places. A conveyor is as many places long as it holds parts.

mod flow;
mod single_lane;

use crate::model::observation::CameraObservation;

/// The parts that one camera frame shows on a conveyor, with positions in places from the entry.
pub(crate) struct ConveyorObservation {
    /// The parts in view, the one nearest to the exit first.
    parts: Vec<PartInView>,
    view_start: f64,
    view_end: f64,
    /// Within this distance of the view's edge, camera and model may disagree on whether a part is in view.
    edge_margin: f64,
    /// How many places the belt has moved since the previous frame. None if the tracker could not link the two frames.
    belt_travel: Option<f64>,
    /// Whether no other frame came in the minute before this one.
    is_first_frame: bool,
    /// The length of one part in places, which equals the number of lanes.
    part_length: f64,
}

#[derive(Clone, Copy)]
struct PartInView {
    position: f64,
    /// The part's speed as a share of the belt's, if the tracker has measured it.
    speed_ratio: Option<f64>,
    is_stopped: bool,
}

impl ConveyorObservation {
    /// Converts an observation from metres to places. `speed` is the belt's, and `size_m` is the length of a part.
    pub fn new(observation: &CameraObservation, length_m: f64, places: f64, size_m: f64, speed: f64) -> Self {
        let ((low, high), scale) = (observation.view.bounds(), places / length_m);
        // A part that has only just entered the belt cannot be confirmed yet, so it is accepted unconfirmed.
        let believed = observation.parts.iter().filter(|part| part.confirmed || part.at.x < observation.edge_margin_m);
        let seen = believed.map(|part| PartInView {
            position: part.at.x * scale,
            speed_ratio: part.velocity.filter(|_| speed > 0.0).map(|velocity| velocity.x / speed),
            is_stopped: part.is_stopped && !observation.may_alias,
        });
        let mut parts: Vec<PartInView> = seen.collect();
        parts.sort_by(|a, b| b.position.total_cmp(&a.position));
        Self {
            parts,
            view_start: (low.x * scale).max(0.0),
            view_end: (high.x * scale).min(places),
            edge_margin: observation.edge_margin_m * scale,
            belt_travel: observation.tracked_interval_s.map(|since_s| since_s * speed * scale),
            is_first_frame: observation.frame_gap_s.is_none(),
            part_length: (size_m * scale).max(1.0),
        }
    }

    /// Counts the parts whose centre is past `place`.
    fn count_past(&self, place: f64) -> usize {
        self.parts.partition_point(|part| part.position > place)
    }

    /// Counts the parts past `place`, including the fraction of each part that straddles it.
    fn fractional_count_past(&self, place: f64) -> f64 {
        let (whole, touched) =
            (self.count_past(place + self.part_length / 2.0), self.count_past(place - self.part_length / 2.0));
        whole as f64
            + self.parts[whole..touched]
                .iter()
                .map(|part| (part.position - place) / self.part_length + 0.5)
                .sum::<f64>()
    }

    /// Whether the frame resets the conveyor's (entry, exit): it shows that end, and is not linked to an earlier frame.
    pub fn resets_ends(&self, places: f64) -> (bool, bool) {
        (
            self.belt_travel.is_none() && self.view_start <= 0.0,
            self.belt_travel.is_none() && self.view_end >= places - 1e-9,
        )
    }

    /// Whether several parts are stopped at the downstream end of the view, although the belt runs.
    pub fn has_stopped_queue(&self) -> bool {
        let foremost = self.parts.get(..3 * self.part_length.round() as usize);
        foremost.is_some_and(|parts| {
            self.view_end - parts[0].position < 2.0 * self.part_length && parts.iter().all(|part| part.is_stopped)
        })
    }

    /// Whether a tailback runs through the whole view, in which case the model should not be thinned out. Real parts
    /// never queue at exactly the plant file's pitch. If the model's parts were thinned out to match in every frame,
    /// those behind would close up, and the tailback would drain away at the camera.
    fn is_filled_by_tailback(&self) -> bool {
        let is_slow = match self.belt_travel {
            Some(_) => mean_speed_ratio(&self.parts).is_none_or(|pace| pace < 0.9),
            // Frames far apart give no speeds. A view that begins at the entry has no tailback behind it to protect.
            None => !self.is_first_frame && self.view_start > 0.0,
        };
        is_slow
            && self.parts.len() as f64 >= 0.75 * (self.view_end - self.view_start)
            && self.parts.last().is_some_and(|last| last.position - self.view_start < 3.0 * self.part_length)
    }

    /// Counts how many of `parts` form a tailback whose front is at the place `head`.
    fn count_queued(&self, parts: &[PartInView], head: f64, had_queue: bool) -> usize {
        let (mut count, mut ahead, abreast) = (0, head, self.part_length.round() as usize);
        for (i, part) in parts.iter().enumerate() {
            if ahead - part.position > 3.5 * self.part_length {
                break;
            }
            let follows = i.checked_sub(abreast).map_or(head, |ahead| parts[ahead].position) - part.position
                < 1.35 * self.part_length;
            if part.is_stopped
                || follows && parts[0].position - part.position <= 1.12 * i as f64 + self.part_length - 0.5
            {
                count = i + 1;
            }
            ahead = part.position;
        }
        let run = &parts[..count];
        // Parts that merely ride close together (a platoon) are no queue: as one, they would leave the model too early.
        let is_platoon =
            count <= abreast * if had_queue { 2 } else { 4 } || mean_speed_ratio(run).is_some_and(|pace| pace > 0.95);
        if !is_platoon || run.iter().any(|part| part.is_stopped && part.speed_ratio.is_some()) { count } else { 0 }
    }
}

fn mean_speed_ratio(parts: &[PartInView]) -> Option<f64> {
    let (sum, count) =
        parts.iter().filter_map(|part| part.speed_ratio).fold((0.0, 0.0), |(sum, n), pace| (sum + pace, n + 1.0));
    (count > 0.0).then(|| sum / count)
}

//! Corrects a conveyor's model by a camera frame: the parts seen replace the model's, within the view only. Distances
//! are measured from the entry in places. A conveyor is as many places long as it holds parts.

mod flow;
mod single_lane;

use crate::model::observation::Glance;

/// The parts that one camera frame shows on a conveyor, with positions in places from the entry.
pub(crate) struct Row {
    /// The parts in view, the one nearest to the exit first.
    parts: Vec<Seen>,
    from: f64,
    to: f64,
    /// Within this distance of the view's edge, camera and model may disagree on whether a part is in view.
    margin: f64,
    /// How many places the belt has moved since the previous frame. None if the tracker could not link the two frames.
    moved: Option<f64>,
    /// Whether no other frame came in the minute before this one.
    is_first: bool,
    /// The length of one part in places, which equals the number of lanes.
    length: f64,
}

#[derive(Clone, Copy)]
struct Seen {
    place: f64,
    /// The part's speed as a share of the belt's, if the tracker has measured it.
    pace: Option<f64>,
    stands: bool,
}

impl Row {
    /// Converts an observation from metres to places. `speed` is the belt's, and `size_m` is the length of a part.
    pub fn new(glance: &Glance, length_m: f64, places: f64, size_m: f64, speed: f64) -> Self {
        let ((low, high), scale) = (glance.view.bounds(), places / length_m);
        // A part that has only just entered the belt cannot be confirmed yet, so it is accepted unconfirmed.
        let believed = glance.parts.iter().filter(|part| part.confirmed || part.at.x < glance.margin_m);
        let seen = believed.map(|part| Seen {
            place: part.at.x * scale,
            pace: part.velocity.filter(|_| speed > 0.0).map(|velocity| velocity.x / speed),
            stands: part.stands && !glance.may_alias,
        });
        let mut parts: Vec<Seen> = seen.collect();
        parts.sort_by(|a, b| b.place.total_cmp(&a.place));
        Self {
            parts,
            from: (low.x * scale).max(0.0),
            to: (high.x * scale).min(places),
            margin: glance.margin_m * scale,
            moved: glance.since_s.map(|since_s| since_s * speed * scale),
            is_first: glance.gap_s.is_none(),
            length: (size_m * scale).max(1.0),
        }
    }

    /// Counts the parts whose centre is past `place`.
    fn past(&self, place: f64) -> usize {
        self.parts.partition_point(|part| part.place > place)
    }

    /// Counts the parts past `place`, including the fraction of each part that straddles it.
    fn smeared(&self, place: f64) -> f64 {
        let (whole, touched) = (self.past(place + self.length / 2.0), self.past(place - self.length / 2.0));
        whole as f64
            + self.parts[whole..touched].iter().map(|part| (part.place - place) / self.length + 0.5).sum::<f64>()
    }

    /// Whether the frame resets the conveyor's (entry, exit): it shows that end, and is not linked to an earlier frame.
    pub fn resets(&self, places: f64) -> (bool, bool) {
        (self.moved.is_none() && self.from <= 0.0, self.moved.is_none() && self.to >= places - 1e-9)
    }

    /// Whether several parts are stopped at the downstream end of the view, although the belt runs.
    pub fn stands(&self) -> bool {
        let foremost = self.parts.get(..3 * self.length.round() as usize);
        foremost
            .is_some_and(|parts| self.to - parts[0].place < 2.0 * self.length && parts.iter().all(|part| part.stands))
    }

    /// Whether a tailback runs through the whole view, in which case the model should not be thinned out. Real parts
    /// never queue at exactly the plant file's pitch. If the model's parts were thinned out to match in every frame,
    /// those behind would close up, and the tailback would drain away at the camera.
    fn is_packed(&self) -> bool {
        let is_slow = match self.moved {
            Some(_) => mean_pace(&self.parts).is_none_or(|pace| pace < 0.9),
            // Frames far apart give no speeds. A view that begins at the entry has no tailback behind it to protect.
            None => !self.is_first && self.from > 0.0,
        };
        is_slow
            && self.parts.len() as f64 >= 0.75 * (self.to - self.from)
            && self.parts.last().is_some_and(|last| last.place - self.from < 3.0 * self.length)
    }

    /// Counts how many of `parts` form a tailback whose front is at the place `head`.
    fn queued(&self, parts: &[Seen], head: f64, had_queue: bool) -> usize {
        let (mut count, mut ahead, abreast) = (0, head, self.length.round() as usize);
        for (i, part) in parts.iter().enumerate() {
            if ahead - part.place > 3.5 * self.length {
                break;
            }
            let follows =
                i.checked_sub(abreast).map_or(head, |ahead| parts[ahead].place) - part.place < 1.35 * self.length;
            if part.stands || follows && parts[0].place - part.place <= 1.12 * i as f64 + self.length - 0.5 {
                count = i + 1;
            }
            ahead = part.place;
        }
        let run = &parts[..count];
        // Parts that merely ride close together (a platoon) are no queue: as one, they would leave the model too early.
        let is_platoon =
            count <= abreast * if had_queue { 2 } else { 4 } || mean_pace(run).is_some_and(|pace| pace > 0.95);
        if !is_platoon || run.iter().any(|part| part.stands && part.pace.is_some()) { count } else { 0 }
    }
}

fn mean_pace(parts: &[Seen]) -> Option<f64> {
    let (sum, count) =
        parts.iter().filter_map(|part| part.pace).fold((0.0, 0.0), |(sum, n), pace| (sum + pace, n + 1.0));
    (count > 0.0).then(|| sum / count)
}

//! The parts that a camera sees on a conveyor, which replace the model's in that stretch only.
//! Distances are in places from the entry, of which the conveyor has as many as parts fit.

mod flow;
mod single_lane;

use crate::model::observation::Glance;

/// The parts in view.
pub(crate) struct Row {
    /// From the foremost back.
    parts: Vec<Seen>,
    from: f64,
    to: f64,
    /// This near to the rim of the view, camera and model may disagree on which side a part is.
    margin: f64,
    /// How far the belt has moved since the last frame. None if this frame stands alone.
    moved: Option<f64>,
    /// No frame came shortly before this one.
    is_first: bool,
    /// The places that one part's length covers: the number of lanes.
    length: f64,
}

#[derive(Clone, Copy)]
struct Seen {
    place: f64,
    /// Its speed as a share of the belt's, if a camera has measured that.
    pace: Option<f64>,
    stands: bool,
}

impl Row {
    /// `speed` is the belt's, and `size_m` the length of a part.
    pub fn new(glance: &Glance, length_m: f64, places: f64, size_m: f64, speed: f64) -> Self {
        let ((low, high), scale) = (glance.view.bounds(), places / length_m);
        // What has only just come onto the belt cannot be confirmed yet.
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

    /// How many parts have their middle past `place`.
    fn past(&self, place: f64) -> usize {
        self.parts.partition_point(|part| part.place > place)
    }

    /// How many are past `place`, with the share of those that lie across it.
    fn smeared(&self, place: f64) -> f64 {
        let (whole, touched) = (self.past(place + self.length / 2.0), self.past(place - self.length / 2.0));
        whole as f64
            + self.parts[whole..touched].iter().map(|part| (part.place - place) / self.length + 0.5).sum::<f64>()
    }

    /// Whether a frame that stands alone shows the entry, and the exit.
    pub fn resets(&self, places: f64) -> (bool, bool) {
        (self.moved.is_none() && self.from <= 0.0, self.moved.is_none() && self.to >= places - 1e-9)
    }

    /// Whether several parts stand at the far end of the view, although the belt runs.
    pub fn stands(&self) -> bool {
        let foremost = self.parts.get(..3 * self.length.round() as usize);
        foremost
            .is_some_and(|parts| self.to - parts[0].place < 2.0 * self.length && parts.iter().all(|part| part.stands))
    }

    /// Whether a tailback runs through the whole view. Real parts never queue at exactly the plant
    /// file's pitch. If the model's were thinned out to match in every frame, those behind would
    /// close up, and the tailback would drain away through the camera.
    fn is_packed(&self) -> bool {
        let is_slow = match self.moved {
            Some(_) => mean_pace(&self.parts).is_none_or(|pace| pace < 0.9),
            // Frames far apart tell no speeds, and nothing is behind a view that begins at the entry.
            None => !self.is_first && self.from > 0.0,
        };
        is_slow
            && self.parts.len() as f64 >= 0.75 * (self.to - self.from)
            && self.parts.last().is_some_and(|last| last.place - self.from < 3.0 * self.length)
    }

    /// How many of `parts` are a tailback that begins at `head`.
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
        // Taken for a queue, parts that merely ride close together would be let out before their time.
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

//! Sets the stretch of a conveyor that a camera sees, and keeps the rest: for single parts, and for
//! a flow. Distances are in places from the entry, of which the conveyor has as many as parts fit.

use super::link::{Link, LinkState};
use super::parts::{Course, File};
use super::tracking::Glance;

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
    /// Its speed as a share of the belt's.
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
            stands: part.stands,
        });
        let mut parts: Vec<Seen> = seen.collect();
        parts.sort_by(|a, b| b.place.total_cmp(&a.place));
        Self {
            parts,
            from: (low.x * scale).max(0.0),
            to: (high.x * scale).min(places),
            margin: glance.margin_m * scale,
            moved: glance.since_s.map(|since_s| since_s * speed * scale),
            is_first: glance.is_first,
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
        let is_platoon = (count as f64) < 5.0 * self.length || mean_pace(run).is_some_and(|pace| pace > 0.95);
        if had_queue || !is_platoon || run.iter().any(|part| part.stands) { count } else { 0 }
    }
}

fn mean_pace(parts: &[Seen]) -> Option<f64> {
    let (sum, count) =
        parts.iter().filter_map(|part| part.pace).fold((0.0, 0.0), |(sum, n), pace| (sum + pace, n + 1.0));
    (count > 0.0).then(|| sum / count)
}

impl File {
    /// At most `most` parts result.
    pub fn see(&mut self, course: &Course, row: &Row, most: usize) {
        // A position is that of a part's front, and a camera sees its middle.
        let middle = 0.5;
        let (was, now): (Vec<f64>, Vec<f64>) = (self.unhindered().collect(), self.positions().collect());
        let seen: Vec<Seen> = row.parts.iter().map(|part| Seen { place: part.place + middle, ..*part }).collect();
        // The cuts go where neither has a part, so that none is lost or doubled there.
        let clearance = |cut: f64| {
            now.iter()
                .copied()
                .chain(seen.iter().map(|part| part.place))
                .map(|place| (place - cut).abs())
                .fold(1.0, f64::min)
        };
        let cut = |edge: f64, inward: f64| {
            let stride = inward * ((row.to - row.from) / 8.0).min(1.0) / 4.0;
            let cuts = (0..5).map(|i| edge + middle + inward * row.margin + stride * f64::from(i));
            cuts.map(|cut| (clearance(cut), cut))
                .fold((-1.0, edge), |best, cut| if cut.0 > best.0 { cut } else { best })
                .1
        };
        let (low, high) = match (row.moved, row.resets(course.places)) {
            (Some(_), _) => (cut(row.from, 1.0), cut(row.to, -1.0)),
            (None, (entry, exit)) => (
                if entry { f64::NEG_INFINITY } else { row.from + middle - 1e-9 },
                if exit { f64::INFINITY } else { row.to + middle },
            ),
        };
        let (first, behind) = (now.partition_point(|&place| place > high), now.partition_point(|&place| place > low));
        let room = most.saturating_sub(first + now.len() - behind).min((high - low + 1.0) as usize);
        let mut in_view: Vec<Seen> =
            seen.into_iter().filter(|part| low < part.place && part.place <= high).take(room).collect();
        if row.is_packed() && in_view.len() < behind - first {
            return;
        }
        // Parts side by side go into one file, and must not be pushed out of the view by that.
        let mut least = low.max(course.start - 1.0) + 1e-6;
        for part in in_view.iter_mut().rev() {
            part.place = part.place.max(least).min(high).min(course.places);
            least += 1.0;
        }
        let ahead = (0..first).map(|i| Seen { place: now[i], pace: None, stands: was[i] > now[i] + 0.5 });
        let front: Vec<Seen> = ahead.chain(in_view).collect();
        let queued = if course.rigid { 0 } else { row.queued(&front, course.places, self.queue(course) >= 1.0) };
        let unhindered = front.iter().enumerate().map(|(i, part)| match was.get(i) {
            old if i < queued && queued > first => old.unwrap_or(&0.0).max(course.overdue() - i as f64),
            Some(&old) if i < first => old,
            _ => part.place,
        });
        let rest = if queued == front.len() { &was } else { &now };
        self.set(course, unhindered.chain(rest[behind..].iter().copied()).collect());
    }
}

impl LinkState<1> {
    pub fn see(&mut self, link: &Link, row: &Row) {
        let (places, scale, old) = (link.capacity, link.capacity / link.travel_steps, self.clone());
        // The parts past a place: had nothing held them up, and as they are.
        let unhindered = |place: f64| old.beyond(place / scale);
        let actual = |place: f64| unhindered(place).min(places - place).max(0.0);

        // The counts are only known a step of the belt apart. Set again and again between two such
        // samples, they would spill out of the view. So from frame to frame, only whole cells are set.
        let (at_entry, at_exit) = (row.from <= 0.0, row.to >= places - 1e-9);
        let sample = |place: f64, round: fn(f64) -> f64| old.sample(place / scale, round) * scale;
        let inner_low = if at_entry { 0.0 } else { sample(row.from + row.margin, f64::ceil) };
        let inner_high = if at_exit { places } else { sample(row.to - row.margin, f64::floor) };
        let needed =
            [at_entry, at_exit].map(|at_end| if at_end { 0.0 } else { scale + row.margin }).iter().sum::<f64>();
        if let Some(moved) = row.moved.filter(|_| row.to - row.from <= needed) {
            return self.see_go_by(link, row, moved);
        }
        let (low, high) = if row.moved.is_some() { (inner_low, inner_high) } else { (row.from, row.to) };

        let (past, smeared) = (|place| row.past(place), |place| row.smeared(place));
        let (gone, all) = match row.moved {
            None => {
                (if at_exit { 0.0 } else { past(high) as f64 }, past(low - if at_entry { places } else { 1e-9 }) as f64)
            }
            Some(_) => (
                if at_exit { past(places + row.length / 4.0) as f64 } else { smeared(high) },
                if at_entry { row.parts.len() as f64 } else { smeared(low) },
            ),
        };
        let in_view = (all - gone).min(high - low + if row.moved.is_none() { 1.0 } else { 0.0 });
        let more = (in_view - (actual(low) - actual(high))).min(places - old.level().get());
        if more < 0.0 && row.is_packed() {
            return;
        }

        let joins = !link.rigid && (at_exit || unhindered(high) > places - high - 0.5);
        let parts = &row.parts[gone.round() as usize..(all.round() as usize).max(gone.round() as usize)];
        let queued = if joins { row.queued(parts, high, old.queue(link) >= 1.0) } else { 0 };
        let behind = |place: f64| more + if joins && queued == parts.len() { unhindered(place) } else { actual(place) };
        let tailback = match queued {
            0 => actual(high),
            _ if queued == parts.len() => behind(low),
            _ => actual(high) + queued as f64,
        };
        let beyond = |place: f64| match place {
            _ if place < low => behind(place),
            _ if queued > 0 && places - place < tailback => unhindered(place).max(places - place + 1.0).min(tailback),
            _ if place >= high => unhindered(place).min(tailback),
            _ => (actual(high) + (smeared(place) - gone).clamp(0.0, in_view)).max(tailback),
        };
        // The sample past the exit is set so that the count at the exit itself comes out right.
        let last = sample(places - 1e-9, f64::floor).max(0.0);
        let slope = (beyond(places) - beyond(last)) / (places - last);
        self.reshape(link, old.level().get() + more, |back| match back * scale {
            place if at_exit && place > places => beyond(places) + slope * (place - places),
            place => beyond(place),
        });
    }

    /// A view too short to hold a whole cell is a turnstile: each part counts once, as it goes by.
    fn see_go_by(&mut self, link: &Link, row: &Row, moved: f64) {
        let (places, scale, old) = (link.capacity, link.capacity / link.travel_steps, self.clone());
        let (low, high) = (row.from + row.margin, row.to - row.margin);
        let middle = (low + high) / 2.0;
        // The cell in view is already partly corrected. What the model brings is in the one before it.
        let front = old.sample(middle / scale, f64::floor).max(1.0).min(link.travel_steps);
        let actual = |back: f64| old.beyond(back).min(places - back * scale);
        let brought = (actual(front - 1.0) - actual(front)) / scale;
        let seen = (row.smeared(low) - row.smeared(high)) / (high - low);
        let more = ((seen - brought) * moved).min(places - old.level().get());
        if more > 0.0 || !row.is_packed() {
            let beyond = |back: f64| old.beyond(back) + if back * scale < middle { more } else { 0.0 };
            self.reshape(link, old.level().get() + more, beyond);
        }
    }
}

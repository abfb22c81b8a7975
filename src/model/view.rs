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

/// A part of a file after a frame.
#[derive(Clone, Copy)]
struct Merged {
    seen: Seen,
    /// Its f, if the model's part is kept as it is.
    kept: Option<f64>,
}

impl File {
    /// At most `most` parts result.
    pub fn see(&mut self, course: &Course, row: &Row, most: usize) {
        let (was, now): (Vec<f64>, Vec<f64>) = (self.unhindered().collect(), self.positions().collect());
        let in_view = now.iter().filter(|&&front| (row.from..=row.to).contains(&(front - 0.5))).count();
        let fits = (row.to - row.from).ceil() as usize;
        if row.is_packed() && in_view as f64 + 2.0 * row.length >= row.parts.len().min(fits) as f64 {
            return;
        }
        let mut parts = row.merge(course, &was, &now);
        while parts.len() > most.min(now.len() - in_view + fits + 1) {
            parts.remove(parts.iter().rposition(|part| part.kept.is_none()).unwrap_or(parts.len() - 1));
        }
        let [first, last] =
            [parts.iter().position(|part| part.kept.is_none()), parts.iter().rposition(|part| part.kept.is_none())];
        let (first, end) = (first.unwrap_or(0), last.map_or(0, |last| last + 1));
        let front: Vec<Seen> = parts[..end].iter().map(|part| part.seen).collect();
        let queued = if course.rigid { 0 } else { row.queued(&front, course.places, self.queue(course) >= 1.0) };
        let unhindered = parts.iter().enumerate().map(|(i, part)| match part.kept {
            _ if i < queued && queued > first => was.get(i).unwrap_or(&0.0).max(course.overdue() - i as f64),
            // Those behind the view are still in the tailback only if that runs through it.
            Some(free) if i < first || queued == end => free,
            _ => part.seen.place.min(course.places),
        });
        self.set(course, unhindered.collect());
    }
}

impl Row {
    /// The nearest places, in the least squares, that are a whole place apart: parts side by side, or
    /// seen too close, are spread out both ways. Pushed back only, they would not be known again in
    /// the next frame, and be added once more.
    fn in_one_file(&self) -> impl Iterator<Item = f64> {
        // Runs of parts that touch: where the first part of all would be if it touched them, and how many.
        let mut runs: Vec<(f64, f64)> = Vec::new();
        for (i, part) in self.parts.iter().enumerate() {
            let mut run = (part.place + i as f64, 1.0);
            while let Some(ahead) = runs.pop_if(|ahead| ahead.0 < run.0) {
                run = ((ahead.0 * ahead.1 + run.0 * run.1) / (ahead.1 + run.1), ahead.1 + run.1);
            }
            runs.push(run);
        }
        let heads = runs.into_iter().flat_map(|(head, count)| std::iter::repeat_n(head, count as usize));
        heads.enumerate().map(|(i, head)| head - i as f64)
    }

    /// Pairs the model's parts with those seen, in order. One without a partner is taken off or
    /// added, unless it is so near the rim of the view that its partner may be beyond it.
    fn merge(&self, course: &Course, was: &[f64], now: &[f64]) -> Vec<Merged> {
        // A position is that of a part's front, and a camera sees its middle.
        let (entry, exit) = self.resets(course.places);
        let low = if entry { f64::NEG_INFINITY } else { self.from + self.margin + 0.5 - 1e-9 };
        let high = if exit { f64::INFINITY } else { self.to - self.margin + 0.5 };
        let is_sure = |place: f64| (low..=high).contains(&place);
        let seen: Vec<Seen> = self
            .parts
            .iter()
            .zip(self.in_one_file())
            .map(|(part, place)| Seen { place: place + 0.5, ..*part })
            .collect();
        let reach = if self.moved.is_some() { 0.95 * self.length } else { 0.0 };
        let (mut merged, mut i, mut j) = (Vec::new(), 0, 0);
        while i < now.len() || j < seen.len() {
            let apart = |i: usize, j: usize| {
                now.get(i).zip(seen.get(j)).map_or(f64::INFINITY, |(place, part)| (place - part.place).abs())
            };
            let kept = |i: usize| Merged {
                seen: Seen { place: now[i], pace: None, stands: was[i] > now[i] + 0.5 },
                kept: Some(was[i]),
            };
            let model_leads = j == seen.len() || i < now.len() && now[i] > seen[j].place;
            // At the far rim, one that may have lost its partner gives way to a nearer one behind it.
            let yields = match model_leads {
                true => now[i] > high && apart(i + 1, j) < apart(i, j),
                false => seen[j].place > high && apart(i, j + 1) < apart(i, j),
            };
            if apart(i, j) < reach && !yields {
                // At the exit, the model times the hand-over.
                merged.push(if now[i] > high { kept(i) } else { Merged { seen: seen[j], kept: None } });
                (i, j) = (i + 1, j + 1);
            } else if model_leads {
                merged.extend((!is_sure(now[i])).then(|| kept(i)));
                i += 1;
            } else {
                merged.extend(is_sure(self.parts[j].place + 0.5).then_some(Merged { seen: seen[j], kept: None }));
                j += 1;
            }
        }
        merged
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
        // The last cell times the hand-over, and is left alone unless a queue does that.
        let has_queue = !link.rigid && (old.queue(link) >= 1.0 || row.queued(&row.parts, places, false) > 0);
        let (at_entry, at_exit) = (row.from <= 0.0, row.to >= places - 1e-9 && (row.moved.is_none() || has_queue));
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
            Some(_) => (smeared(high), if at_entry { row.parts.len() as f64 } else { smeared(low) }),
        };
        let in_view = (all - gone).min(high - low + if row.moved.is_none() { 1.0 } else { 0.0 });
        let more = (in_view - (actual(low) - actual(high))).min(places - old.level().get());
        if more < row.length && row.is_packed() {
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
        if !row.is_packed() || brought < 0.75 {
            let beyond = |back: f64| old.beyond(back) + if back * scale < middle { more } else { 0.0 };
            self.reshape(link, old.level().get() + more, beyond);
        }
    }
}

//! Sorts any number of draft events in bounded memory, by an external merge sort.
//!
//! Sorted runs go to a temporary file and are merged from there. A run is opened only when the merge reaches its start
//! time, so the runs of a log that was already in order are read one after the other.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};

use crate::feed::sequence::{Draft, Role};
use crate::plant::Plant;
use crate::time::Time;

/// The total `Event::memory_weight` at which the drafts in memory are sorted and written out as a run.
const RUN: usize = if cfg!(test) { 64 } else { 1 << 16 };
/// The number of drafts that are written to the temporary file, and read back, at a time.
const PAGE: usize = if cfg!(test) { 8 } else { 256 };

/// A draft with its position in the file, which breaks ties. The position is negated in a newest-first file.
type Placed = (Draft, i64);

#[derive(Debug, Default)]
pub(super) struct Sorter {
    waiting: Vec<Placed>,
    weight: usize,
    file: Option<File>,
    /// The runs that the merge has not reached. After `finish_adding`, they are sorted with the earliest start last.
    unopened: Vec<Run>,
    /// The runs being merged, sorted so that the run with the next draft is last.
    open: Vec<Run>,
    last: Option<Time>,
    /// How often a draft was later than the draft added before it.
    forward_steps: u64,
    /// How often a draft was earlier than the draft added before it.
    backward_steps: u64,
    /// Whether the file lists its newest row first, so that of two rows that tie the upper one is the later. Decided at
    /// the first sort.
    is_reversed: Option<bool>,
    pub added: u64,
}

#[derive(Debug)]
struct Run {
    start: Time,
    page: VecDeque<Placed>,
    /// The byte offset of the run's next page in the temporary file.
    offset: u64,
    pages: usize,
}

fn order(a: &Placed, b: &Placed, plant: &Plant) -> std::cmp::Ordering {
    a.0.order(&b.0, plant).then(a.1.cmp(&b.1))
}

impl Sorter {
    pub fn add(&mut self, plant: &Plant, draft: Draft) -> io::Result<()> {
        if draft.role != Role::Closes {
            let last = self.last.replace(draft.event.time).unwrap_or(draft.event.time);
            self.forward_steps += u64::from(draft.event.time > last);
            self.backward_steps += u64::from(draft.event.time < last);
        }
        self.weight += draft.event.weight();
        self.waiting.push((draft, self.added as i64));
        self.added += 1;
        if self.weight >= RUN { self.spill(plant) } else { Ok(()) }
    }

    fn sort(&mut self, plant: &Plant) -> Option<Time> {
        if *self.is_reversed.get_or_insert(self.backward_steps > 4 * self.forward_steps) {
            self.waiting.iter_mut().for_each(|(_, place)| *place = -*place);
        }
        self.waiting.sort_by(|a, b| order(a, b, plant));
        self.waiting.first().map(|(draft, _)| draft.event.time)
    }

    fn spill(&mut self, plant: &Plant) -> io::Result<()> {
        let Some(start) = self.sort(plant) else { return Ok(()) };
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile()?),
        };
        let (offset, pages) = (file.stream_position()?, self.waiting.len().div_ceil(PAGE));
        for page in self.waiting.chunks(PAGE) {
            let bytes = postcard::to_stdvec(page).map_err(io::Error::other)?;
            file.write_all(&(bytes.len() as u64).to_le_bytes())?;
            file.write_all(&bytes)?;
        }
        self.unopened.push(Run { start, page: VecDeque::new(), offset, pages });
        self.waiting.clear();
        self.weight = 0;
        Ok(())
    }

    /// Sorts the drafts still in memory and prepares the merge. Call it after the last `add` and before `next`.
    pub fn close(&mut self, plant: &Plant) {
        if let Some(start) = self.sort(plant) {
            self.unopened.push(Run { start, page: std::mem::take(&mut self.waiting).into(), offset: 0, pages: 0 });
        }
        self.unopened.sort_by_key(|run| std::cmp::Reverse(run.start));
    }

    pub fn next(&mut self, plant: &Plant) -> io::Result<Option<Draft>> {
        loop {
            let due = self.open.last().map(|run| run.page[0].0.event.time);
            let Some(run) = self.unopened.pop_if(|run| due.is_none_or(|due| run.start <= due)) else { break };
            self.queue(plant, run)?;
        }
        let Some(mut run) = self.open.pop() else { return Ok(None) };
        let next = run.page.pop_front();
        self.queue(plant, run)?;
        Ok(next.map(|(draft, _)| draft))
    }

    /// Inserts a run among the open runs, loading its next page if needed. An exhausted run is dropped.
    fn queue(&mut self, plant: &Plant, mut run: Run) -> io::Result<()> {
        if let Some(file) = self.file.as_mut().filter(|_| run.page.is_empty() && run.pages > 0) {
            let mut length = [0; 8];
            file.seek(SeekFrom::Start(run.offset))?;
            file.read_exact(&mut length)?;
            let mut bytes = vec![0; u64::from_le_bytes(length) as usize];
            file.read_exact(&mut bytes)?;
            run.page = postcard::from_bytes(&bytes).map_err(io::Error::other)?;
            (run.offset, run.pages) = (run.offset + 8 + bytes.len() as u64, run.pages - 1);
        }
        if let Some(first) = run.page.front() {
            let place = self.open.partition_point(|other| order(&other.page[0], first, plant).is_gt());
            self.open.insert(place, run);
        }
        Ok(())
    }
}

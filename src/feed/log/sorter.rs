//! Puts any number of drafts in order, in bounded memory.
//!
//! Sorted runs go to a temporary file and are merged from there. A run is opened only when its turn
//! has come, so those of a log that was in order are read one after the other.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};

use crate::feed::sequence::{Draft, Role};
use crate::plant::Plant;
use crate::time::Time;

/// The weight of the drafts in a run, and the number in one of its pages.
const RUN: usize = if cfg!(test) { 64 } else { 1 << 16 };
const PAGE: usize = if cfg!(test) { 8 } else { 256 };

/// A draft, and its place among those that tie with it.
type Placed = (Draft, i64);

#[derive(Debug, Default)]
pub(super) struct Sorter {
    waiting: Vec<Placed>,
    weight: usize,
    file: Option<File>,
    /// In the end, the one that starts last comes first.
    unopened: Vec<Run>,
    /// In the end, the one whose turn it is comes last.
    open: Vec<Run>,
    last: Option<Time>,
    /// How often the time has risen, and fallen.
    steps: (u64, u64),
    /// In a file with the newest row first, the later of two rows that tie stands above the other.
    is_reversed: Option<bool>,
    pub added: u64,
}

#[derive(Debug)]
struct Run {
    start: Time,
    page: VecDeque<Placed>,
    /// Where its next page is in the file, and how many are left.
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
            self.steps.0 += u64::from(draft.event.time > last);
            self.steps.1 += u64::from(draft.event.time < last);
        }
        self.weight += draft.event.weight();
        self.waiting.push((draft, self.added as i64));
        self.added += 1;
        if self.weight >= RUN { self.spill(plant) } else { Ok(()) }
    }

    fn sort(&mut self, plant: &Plant) -> Option<Time> {
        if *self.is_reversed.get_or_insert(self.steps.1 > 4 * self.steps.0) {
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

    /// After the last draft has been added.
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

    /// Puts a run in its place among the open ones, unless it is used up.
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

//! Sorts any number of draft events in bounded memory, by an external merge sort.
//!
//! Sorted runs go to a temporary file and are merged from there. A run is opened only when the merge reaches its start
//! time, so the runs of a log that was already in order are read one after the other.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};

use crate::feed::sequence::{DraftEvent, StopRole};
use crate::plant::Plant;
use crate::time::Time;

/// The total `Event::memory_weight` at which the drafts in memory are sorted and written out as a run.
const MAX_RUN_WEIGHT: usize = if cfg!(test) { 64 } else { 1 << 16 };
/// The number of drafts that are written to the temporary file, and read back, at a time.
const DRAFTS_PER_PAGE: usize = if cfg!(test) { 8 } else { 256 };

/// A draft with its position in the file, which breaks ties. The position is negated in a newest-first file.
type RankedDraft = (DraftEvent, i64);

#[derive(Debug, Default)]
pub(super) struct ExternalSorter {
    unsorted: Vec<RankedDraft>,
    unsorted_weight: usize,
    spill_file: Option<File>,
    /// The runs that the merge has not reached. After `finish_adding`, they are sorted with the earliest start last.
    unopened_runs: Vec<SortedRun>,
    /// The runs being merged, sorted so that the run with the next draft is last.
    open_runs: Vec<SortedRun>,
    last_time: Option<Time>,
    /// How often a draft was later than the draft added before it.
    forward_steps: u64,
    /// How often a draft was earlier than the draft added before it.
    backward_steps: u64,
    /// Whether the file lists its newest row first, so that of two rows that tie the upper one is the later. Decided at
    /// the first sort.
    is_newest_first: Option<bool>,
    pub draft_count: u64,
}

#[derive(Debug)]
struct SortedRun {
    start: Time,
    page: VecDeque<RankedDraft>,
    /// The byte offset of the run's next page in the temporary file.
    offset: u64,
    pages_left: usize,
}

fn compare_ranked(a: &RankedDraft, b: &RankedDraft, plant: &Plant) -> std::cmp::Ordering {
    a.0.apply_order(&b.0, plant).then(a.1.cmp(&b.1))
}

impl ExternalSorter {
    pub fn add(&mut self, plant: &Plant, draft: DraftEvent) -> io::Result<()> {
        if draft.role != StopRole::StopEnd {
            let last = self.last_time.replace(draft.event.time).unwrap_or(draft.event.time);
            self.forward_steps += u64::from(draft.event.time > last);
            self.backward_steps += u64::from(draft.event.time < last);
        }
        self.unsorted_weight += draft.event.memory_weight();
        self.unsorted.push((draft, self.draft_count as i64));
        self.draft_count += 1;
        if self.unsorted_weight >= MAX_RUN_WEIGHT { self.spill(plant) } else { Ok(()) }
    }

    fn sort(&mut self, plant: &Plant) -> Option<Time> {
        if *self.is_newest_first.get_or_insert(self.backward_steps > 4 * self.forward_steps) {
            self.unsorted.iter_mut().for_each(|(_, place)| *place = -*place);
        }
        self.unsorted.sort_by(|a, b| compare_ranked(a, b, plant));
        self.unsorted.first().map(|(draft, _)| draft.event.time)
    }

    fn spill(&mut self, plant: &Plant) -> io::Result<()> {
        let Some(start) = self.sort(plant) else { return Ok(()) };
        let file = match &mut self.spill_file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile()?),
        };
        let (offset, pages) = (file.stream_position()?, self.unsorted.len().div_ceil(DRAFTS_PER_PAGE));
        for page in self.unsorted.chunks(DRAFTS_PER_PAGE) {
            let bytes = postcard::to_stdvec(page).map_err(io::Error::other)?;
            file.write_all(&(bytes.len() as u64).to_le_bytes())?;
            file.write_all(&bytes)?;
        }
        self.unopened_runs.push(SortedRun { start, page: VecDeque::new(), offset, pages_left: pages });
        self.unsorted.clear();
        self.unsorted_weight = 0;
        Ok(())
    }

    /// Sorts the drafts still in memory and prepares the merge. Call it after the last `add` and before `next`.
    pub fn finish_adding(&mut self, plant: &Plant) {
        if let Some(start) = self.sort(plant) {
            self.unopened_runs.push(SortedRun {
                start,
                page: std::mem::take(&mut self.unsorted).into(),
                offset: 0,
                pages_left: 0,
            });
        }
        self.unopened_runs.sort_by_key(|run| std::cmp::Reverse(run.start));
    }

    pub fn next(&mut self, plant: &Plant) -> io::Result<Option<DraftEvent>> {
        loop {
            let due = self.open_runs.last().map(|run| run.page[0].0.event.time);
            let Some(run) = self.unopened_runs.pop_if(|run| due.is_none_or(|due| run.start <= due)) else { break };
            self.enqueue_run(plant, run)?;
        }
        let Some(mut run) = self.open_runs.pop() else { return Ok(None) };
        let next = run.page.pop_front();
        self.enqueue_run(plant, run)?;
        Ok(next.map(|(draft, _)| draft))
    }

    /// Inserts a run among the open runs, loading its next page if needed. An exhausted run is dropped.
    fn enqueue_run(&mut self, plant: &Plant, mut run: SortedRun) -> io::Result<()> {
        if let Some(file) = self.spill_file.as_mut().filter(|_| run.page.is_empty() && run.pages_left > 0) {
            let mut length = [0; 8];
            file.seek(SeekFrom::Start(run.offset))?;
            file.read_exact(&mut length)?;
            let mut bytes = vec![0; u64::from_le_bytes(length) as usize];
            file.read_exact(&mut bytes)?;
            run.page = postcard::from_bytes(&bytes).map_err(io::Error::other)?;
            (run.offset, run.pages_left) = (run.offset + 8 + bytes.len() as u64, run.pages_left - 1);
        }
        if let Some(first) = run.page.front() {
            let place = self.open_runs.partition_point(|other| compare_ranked(&other.page[0], first, plant).is_gt());
            self.open_runs.insert(place, run);
        }
        Ok(())
    }
}

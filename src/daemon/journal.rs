//! The twin with all that is needed to take each message in once. It has no clock and no socket.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::task::block_in_place;

use super::receipts::{RECENT, Receipts, receipt};
use super::reception::Reception;
use super::resume::{Resumed, resume};
use crate::error::Result;
use crate::feed;
use crate::mqtt::{Message, Session};
use crate::plant::Plant;
use crate::store::{Commit, Store};
use crate::time::Time;
use crate::twin::{SET_BACK_S, Twin};

/// A batch ends with the message that takes it past this many rows.
const MAX_ROWS: usize = 20_000;
/// Messages that give no row need no commit of their own, up to this many.
const MAX_UNCOMMITTED: i64 = 2000;

/// What is stored with each commit that changes it.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Memory {
    /// How many sessions the broker has begun, and what the last is subscribed to.
    session: u64,
    filters: Vec<String>,
    edges: Vec<(u64, String, bool)>,
    /// Whether any event has come with a time of its own.
    has_clocks: bool,
}

pub(crate) struct Journal {
    pub twin: Twin,
    pub(super) reception: Reception,
    /// The rows since the stored snapshot; one more if that is not this twin's.
    pub unsaved: usize,
    receipts: Receipts,
    session: u64,
    /// The time of the last message.
    clock: Option<Time>,
    /// As the store has them once the last batch is committed.
    stored: (i64, Memory),
    /// The messages since then, and their receipts.
    uncommitted: (i64, Vec<u64>),
}

/// What the first `taken` of some messages have come to. They may be acknowledged once its commit is stored.
#[derive(Default)]
pub(crate) struct Batch {
    pub taken: usize,
    pub commit: Option<Commit>,
    pub resent: u64,
    pub ignored: u64,
    /// By how much the twin has followed a clock that was set back.
    pub set_back_s: Option<f64>,
}

impl Journal {
    pub async fn open(plant: &Arc<Plant>, store: &Store) -> Result<Self> {
        let Resumed { mut twin, unsaved } = resume(plant, store, None).await?;
        let progress = store.progress(RECENT).await?;
        let memory: Memory = progress.memory.and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default();
        let mut receipts = Receipts::default();
        progress.receipts.into_iter().for_each(|receipt| receipts.add(receipt));
        Ok(Self {
            reception: block_in_place(|| Reception::new(&mut twin, &memory.edges, memory.has_clocks)),
            twin,
            unsaved,
            receipts,
            session: memory.session,
            clock: None,
            stored: (progress.messages, memory),
            uncommitted: (0, Vec::new()),
        })
    }

    /// What the broker's session was last known to be subscribed to.
    pub fn filters(&self) -> &[String] {
        &self.stored.1.filters
    }

    /// The number of the oldest message whose receipt is still needed.
    pub fn oldest_receipt(&self) -> i64 {
        self.stored.0 - RECENT as i64
    }

    /// The time that `now` counts as. A clock that is set back a little stands until it has caught up, or a
    /// restart could come before its stop. One that is set back far takes the twin along, by the seconds given.
    pub fn follow_clock(&mut self, now: Time) -> (Time, Option<f64>) {
        let now = self.clock.filter(|last| (0.0..=SET_BACK_S).contains(&last.since(now))).unwrap_or(now);
        let set_back_s = self.twin.follow_clock(now);
        if set_back_s.is_some() {
            self.reception.translator.forget_clocks(self.twin.newest());
            self.unsaved += 1;
        }
        (now, set_back_s)
    }

    /// Applies messages to the twin. With a `refusal`, they are only stored, with that as the cause.
    ///
    /// None if that panicked. The journal is then spoilt, and must be opened again.
    pub fn read(&mut self, messages: &[Message], refusal: Option<&str>) -> Option<Batch> {
        catch_unwind(AssertUnwindSafe(|| self.apply(messages, refusal))).ok()
    }

    fn apply(&mut self, messages: &[Message], refusal: Option<&str>) -> Batch {
        let (mut batch, mut arrivals) = (Batch::default(), Vec::new());
        for message in messages {
            if arrivals.len() >= MAX_ROWS {
                break;
            }
            batch.taken += 1;
            if message.session == Session::Begins {
                (self.session, self.uncommitted.0) = (self.session + 1, self.uncommitted.0 + 1);
                continue;
            }
            let receipt = receipt(message, self.session);
            if message.is_resent() && receipt.is_some_and(|receipt| self.receipts.has(receipt)) {
                batch.resent += 1;
                continue;
            }
            receipt.inspect(|&receipt| self.receipts.add(receipt));
            self.uncommitted.0 += 1;
            self.uncommitted.1.extend(receipt);
            let (received, set_back_s) = self.follow_clock(message.received);
            (self.clock, batch.set_back_s) = (Some(received), set_back_s.or(batch.set_back_s));
            let rows = self.reception.read(&mut self.twin, message, received, refusal);
            batch.ignored += u64::from(rows.is_empty());
            arrivals.extend(rows);
        }
        // An event that the twin cannot apply must show now, before it is stored.
        self.twin.revision();
        let plant = self.twin.plant();
        let memory = Memory {
            session: self.session,
            filters: feed::filters(plant),
            edges: self.reception.edges(plant),
            has_clocks: self.reception.has_clocks,
        };
        let has_changed = memory != self.stored.1;
        if !arrivals.is_empty() || has_changed && self.uncommitted.0 > 0 || self.uncommitted.0 >= MAX_UNCOMMITTED {
            let (before, (count, receipts)) = (self.stored.0, std::mem::take(&mut self.uncommitted));
            let json = has_changed.then(|| serde_json::json!(memory).to_string());
            (self.stored, self.unsaved) = ((before + count, memory), self.unsaved + arrivals.len());
            batch.commit = Some(Commit { messages: (before, before + count), arrivals, receipts, memory: json });
        }
        batch
    }
}

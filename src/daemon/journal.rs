//! The twin, plus the bookkeeping that makes each message count exactly once. The journal has no clock and no socket,
//! so a test can crash it anywhere.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::task::block_in_place;

use super::ingestor::Ingestor;
use super::receipts::{MAX_RECEIPTS, RecentReceipts, receipt_of};
use super::resume::{ResumedTwin, resume};
use crate::error::Result;
use crate::feed;
use crate::mqtt::{Message, Session};
use crate::plant::Plant;
use crate::store::{Commit, Store};
use crate::time::Time;
use crate::twin::{MIN_CLOCK_ROLLBACK_S, Twin};

/// A batch ends with the message that takes it past this many rows.
const MAX_BATCH_ROWS: usize = 20_000;
/// Messages that produce no row are left uncommitted until there are this many.
const MAX_UNCOMMITTED_MESSAGES: i64 = 2000;

/// The state needed to read the next message after a restart. It is stored with each commit that changes it.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct IntakeState {
    /// How many persistent sessions the broker has begun for this plant.
    session: u64,
    /// The topic filters that the latest session is subscribed to.
    filters: Vec<String>,
    /// The last reading of each `becomes` condition, by feed key and element id.
    edges: Vec<(u64, String, bool)>,
    /// Whether any event has come with a timestamp of its own.
    #[serde(rename = "has_clocks")]
    has_timestamps: bool,
}

/// Applies batches of messages to the twin, drops redeliveries, and prepares the commits for the store.
pub(crate) struct Journal {
    pub twin: Twin,
    pub(super) ingestor: Ingestor,
    /// The number of rows since the stored snapshot, plus one if that snapshot needs replacing for another reason.
    pub rows_since_snapshot: usize,
    receipts: RecentReceipts,
    session_number: u64,
    /// When the last message was received.
    last_received: Option<Time>,
    /// The message count and the intake state, as the store will have them once the last batch is committed.
    committed: (i64, IntakeState),
    /// The number of messages since the last commit, and their receipts.
    uncommitted: (i64, Vec<u64>),
}

/// The result of applying a batch of messages. They may be acknowledged once `commit` is stored.
#[derive(Default)]
pub(crate) struct BatchOutcome {
    /// How many of the offered messages were handled, counted from the first.
    pub handled: usize,
    pub commit: Option<Commit>,
    /// How many messages were dropped as redeliveries.
    pub resent: u64,
    /// How many messages produced no row.
    pub ignored: u64,
    /// How far the twin was rolled back, if the wall clock was set back.
    pub clock_rollback_s: Option<f64>,
}

impl Journal {
    pub async fn open(plant: &Arc<Plant>, store: &Store) -> Result<Self> {
        let ResumedTwin { mut twin, rows_since_snapshot } = resume(plant, store, None).await?;
        let progress = store.intake_progress(MAX_RECEIPTS).await?;
        let memory: IntakeState =
            progress.intake_state.and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default();
        let mut receipts = RecentReceipts::default();
        progress.receipts.into_iter().for_each(|receipt| receipts.add(receipt));
        Ok(Self {
            ingestor: block_in_place(|| Ingestor::new(&mut twin, &memory.edges, memory.has_timestamps)),
            twin,
            rows_since_snapshot,
            receipts,
            session_number: memory.session,
            last_received: None,
            committed: (progress.message_count, memory),
            uncommitted: (0, Vec::new()),
        })
    }

    /// The topic filters that the broker's session was last known to be subscribed to.
    pub fn subscribed_filters(&self) -> &[String] {
        &self.committed.1.filters
    }

    /// The number of the oldest message whose receipt is still needed.
    pub fn oldest_receipt(&self) -> i64 {
        self.committed.0 - MAX_RECEIPTS as i64
    }

    /// Returns the time to use for `now`, and the seconds by which the twin was rolled back, if it was. After a small
    /// clock rollback, time is held until the clock catches up, or a machine's restart could be dated before its stop.
    /// A large one rolls the twin back too.
    pub fn follow_clock(&mut self, now: Time) -> (Time, Option<f64>) {
        let now =
            self.last_received.filter(|last| (0.0..=MIN_CLOCK_ROLLBACK_S).contains(&last.since(now))).unwrap_or(now);
        let rollback_s = self.twin.follow_clock_rollback(now);
        if rollback_s.is_some() {
            self.ingestor.translator.reset_clocks(self.twin.newest());
            self.rows_since_snapshot += 1;
        }
        (now, rollback_s)
    }

    /// Applies messages to the twin. With a `refusal`, they are only stored as rejected, with that as the cause.
    ///
    /// Returns None after a panic. The journal is then inconsistent, and must be opened again.
    pub fn apply_batch(&mut self, messages: &[Message], refusal: Option<&str>) -> Option<BatchOutcome> {
        catch_unwind(AssertUnwindSafe(|| self.apply_unguarded(messages, refusal))).ok()
    }

    fn apply_unguarded(&mut self, messages: &[Message], refusal: Option<&str>) -> BatchOutcome {
        let (mut batch, mut arrivals) = (BatchOutcome::default(), Vec::new());
        for message in messages {
            if arrivals.len() >= MAX_BATCH_ROWS {
                break;
            }
            batch.handled += 1;
            if message.session == Session::StartMarker {
                (self.session_number, self.uncommitted.0) = (self.session_number + 1, self.uncommitted.0 + 1);
                continue;
            }
            let receipt = receipt_of(message, self.session_number);
            if message.is_resent() && receipt.is_some_and(|receipt| self.receipts.contains(receipt)) {
                batch.resent += 1;
                continue;
            }
            receipt.inspect(|&receipt| self.receipts.add(receipt));
            self.uncommitted.0 += 1;
            self.uncommitted.1.extend(receipt);
            let (received, rollback_s) = self.follow_clock(message.received);
            (self.last_received, batch.clock_rollback_s) = (Some(received), rollback_s.or(batch.clock_rollback_s));
            let rows = self.ingestor.ingest(&mut self.twin, message, received, refusal);
            batch.ignored += u64::from(rows.is_empty());
            arrivals.extend(rows);
        }
        // Make the twin apply the events now, so that one that panics does so before it is stored.
        self.twin.revision();
        let plant = self.twin.plant();
        let memory = IntakeState {
            session: self.session_number,
            filters: feed::topic_filters(plant),
            edges: self.ingestor.edge_readings(plant),
            has_timestamps: self.ingestor.has_timestamps,
        };
        let has_changed = memory != self.committed.1;
        if !arrivals.is_empty()
            || has_changed && self.uncommitted.0 > 0
            || self.uncommitted.0 >= MAX_UNCOMMITTED_MESSAGES
        {
            let (before, (count, receipts)) = (self.committed.0, std::mem::take(&mut self.uncommitted));
            let json = has_changed.then(|| serde_json::json!(memory).to_string());
            (self.committed, self.rows_since_snapshot) =
                ((before + count, memory), self.rows_since_snapshot + arrivals.len());
            batch.commit =
                Some(Commit { message_counts: (before, before + count), arrivals, receipts, intake_state: json });
        }
        batch
    }
}

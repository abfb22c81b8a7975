//! Knows a message that the broker delivers again because its ack was lost.
//!
//! Such a one has the DUP flag, and the packet id, topic and payload of one that was taken in before. A new
//! message with the same content has another packet id, so two equal counts still both count.

use std::collections::{HashMap, VecDeque};

use crate::mqtt::Message;

/// Half of the packet ids, so that a receipt is gone before a broker that counts up uses its id again.
pub(super) const RECENT: usize = 32_768;

/// A receipt is a hash, with the packet id in its low bits.
#[derive(Default)]
pub(super) struct Receipts {
    order: VecDeque<u64>,
    /// The last with each packet id, and how many with that id are in `order`.
    last: HashMap<u16, (u64, usize)>,
}

/// None at QoS 0, which is never sent again. Packet ids start afresh in each `session`.
pub(super) fn receipt(message: &Message, session: u64) -> Option<u64> {
    let packet_id = message.packet_id()?;
    let parts = [&session.to_be_bytes(), message.topic().as_bytes(), &[0], message.payload()];
    Some(crate::text::stable_hash_of(parts.into_iter().flatten().copied()) & !0xffff | u64::from(packet_id))
}

impl Receipts {
    pub fn has(&self, receipt: u64) -> bool {
        self.last.get(&(receipt as u16)).is_some_and(|&(last, _)| last == receipt)
    }

    pub fn add(&mut self, receipt: u64) {
        let (last, count) = self.last.entry(receipt as u16).or_default();
        (*last, *count) = (receipt, *count + 1);
        self.order.push_back(receipt);
        if self.order.len() > RECENT
            && let Some(oldest) = self.order.pop_front()
            && let Some((_, count)) = self.last.get_mut(&(oldest as u16))
        {
            *count -= 1;
            if *count == 0 {
                self.last.remove(&(oldest as u16));
            }
        }
    }
}

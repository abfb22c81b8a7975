//! Recognises a message that the broker delivers again because its ack was lost.
//!
//! A redelivery has the DUP flag, and the packet id, topic and payload of a message that was taken in before. A new
//! message with the same content has another packet id, so two equal counts still both count.

use std::collections::{HashMap, VecDeque};

use crate::mqtt::Message;

/// How many receipts are kept: half the range of packet ids, so that a receipt is gone before a broker that counts up
/// reuses its id.
pub(super) const MAX_RECEIPTS: usize = 32_768;

/// The receipts of the latest messages. A receipt is a hash of a message, with the packet id in its low 16 bits.
#[derive(Default)]
pub(super) struct RecentReceipts {
    order: VecDeque<u64>,
    /// For each packet id: its latest receipt, and how many receipts in `order` have that id.
    latest_by_packet_id: HashMap<u16, (u64, usize)>,
}

/// A message's receipt, or None at QoS 0, which is never redelivered. The hash includes `session`, as packet ids start
/// afresh in each.
pub(super) fn receipt_of(message: &Message, session: u64) -> Option<u64> {
    let packet_id = message.packet_id()?;
    let parts = [&session.to_be_bytes(), message.topic().as_bytes(), &[0], message.payload()];
    Some(crate::text::stable_hash_bytes(parts.into_iter().flatten().copied()) & !0xffff | u64::from(packet_id))
}

impl RecentReceipts {
    pub fn contains(&self, receipt: u64) -> bool {
        self.latest_by_packet_id.get(&(receipt as u16)).is_some_and(|&(last, _)| last == receipt)
    }

    pub fn add(&mut self, receipt: u64) {
        let (last, count) = self.latest_by_packet_id.entry(receipt as u16).or_default();
        (*last, *count) = (receipt, *count + 1);
        self.order.push_back(receipt);
        if self.order.len() > MAX_RECEIPTS
            && let Some(oldest) = self.order.pop_front()
            && let Some((_, count)) = self.latest_by_packet_id.get_mut(&(oldest as u16))
        {
            *count -= 1;
            if *count == 0 {
                self.latest_by_packet_id.remove(&(oldest as u16));
            }
        }
    }
}

//! Decodes incoming bytes into MQTT packets, without a socket.
//!
//! A broker sends a message again until it is acknowledged. So a message that is too large or has a broken topic must
//! be read as far as its packet id, and the rest skipped, where an ordinary client would hang up.

use bytes::{Buf, BytesMut};
use rumqttc::{Packet, Publish, QoS};

/// The largest payload that is taken in.
pub(crate) const MAX_PAYLOAD_BYTES: usize = 4 << 20;
/// How much is kept of an oversized payload.
const TRUNCATED_PAYLOAD_BYTES: usize = 1024;
/// The size limit for packets other than PUBLISH, which need only a few bytes for each topic filter.
const MAX_CONTROL_PACKET_BYTES: usize = 1 << 20;

#[derive(Debug, PartialEq)]
pub(crate) enum IncomingPacket {
    /// A PUBLISH packet, and the size that its payload had before any truncation.
    Publish(Publish, usize),
    Other(Packet),
}

#[derive(Default)]
pub(crate) struct PacketDecoder {
    pub bytes: BytesMut,
    /// A decoded message, and how many bytes of its packet are still to be skipped. An oversized one takes many reads.
    skipping: Option<(IncomingPacket, usize)>,
}

impl PacketDecoder {
    /// Decodes the next packet, or returns None until more bytes have come. Fails if the bytes are not MQTT 3.1.1.
    pub fn next(&mut self) -> Result<Option<IncomingPacket>, String> {
        if let Some((_, left)) = &mut self.skipping {
            let skipped = self.bytes.len().min(*left);
            self.bytes.advance(skipped);
            *left -= skipped;
            return Ok(self.skipping.take_if(|(_, left)| *left == 0).map(|(message, _)| message));
        }
        let broken = || "it does not speak plain MQTT 3.1.1 on this port".to_owned();
        let Some(last) = self.bytes.iter().skip(1).take(4).position(|byte| byte & 0x80 == 0) else {
            return if self.bytes.len() < 5 { Ok(None) } else { Err(broken()) };
        };
        let (flags, start) = (self.bytes[0], last + 2);
        let end = start + self.bytes[1..start].iter().rfold(0, |length, byte| length << 7 | usize::from(byte & 0x7f));
        if flags >> 4 != 3 {
            return match end {
                MAX_CONTROL_PACKET_BYTES.. => Err(broken()),
                _ if self.bytes.len() < end => Ok(None),
                _ => Packet::read(&mut self.bytes, end)
                    .map(|packet| Some(IncomingPacket::Other(packet)))
                    .map_err(|_| broken()),
            };
        }
        let qos = rumqttc::qos(flags >> 1 & 3).map_err(|_| broken())?;
        let word = |at: usize| Some(u16::from_be_bytes(*self.bytes.get(at..)?.first_chunk()?));
        let Some(topic_end) = word(start).map(|length| start + 2 + usize::from(length)) else { return Ok(None) };
        let payload_start = topic_end + if qos == QoS::AtMostOnce { 0 } else { 2 };
        let size = end.checked_sub(payload_start).ok_or_else(broken)?;
        let kept_end = if size > MAX_PAYLOAD_BYTES { payload_start + TRUNCATED_PAYLOAD_BYTES } else { end };
        let Some(payload) = self.bytes.get(payload_start..kept_end) else { return Ok(None) };
        let publish = Publish {
            dup: flags & 8 != 0,
            retain: flags & 1 != 0,
            pkid: word(topic_end).filter(|_| qos != QoS::AtMostOnce).unwrap_or(0),
            // Copy the payload, or each small message would keep the whole buffer alive.
            ..Publish::new(String::from_utf8_lossy(&self.bytes[start + 2..topic_end]), qos, payload)
        };
        self.skipping = Some((IncomingPacket::Publish(publish, size), end));
        self.next()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_read_the_same_in_any_pieces_and_an_oversized_one_takes_no_memory() {
        let publish =
            |size: usize, qos, pkid| Publish { pkid, dup: pkid == 2, ..Publish::new("a/ä", qos, vec![7; size]) };
        let (small, most) = (publish(0, QoS::AtMostOnce, 0), publish(200, QoS::AtLeastOnce, 1));
        let mut stream = BytesMut::new();
        for packet in [small.clone(), publish(3 * MAX_PAYLOAD_BYTES, QoS::AtLeastOnce, 2), most.clone()] {
            packet.write(&mut stream).unwrap();
        }
        Packet::PingResp.write(&mut stream, 2).unwrap();
        for piece in [3, 5000] {
            let (mut decoder, mut read) = (PacketDecoder::default(), Vec::new());
            for bytes in stream.chunks(piece) {
                decoder.bytes.extend_from_slice(bytes);
                read.extend(std::iter::from_fn(|| decoder.next().unwrap()));
                assert!(decoder.bytes.capacity() < 50_000);
            }
            let cut =
                IncomingPacket::Publish(publish(TRUNCATED_PAYLOAD_BYTES, QoS::AtLeastOnce, 2), 3 * MAX_PAYLOAD_BYTES);
            let (small, most) = (IncomingPacket::Publish(small.clone(), 0), IncomingPacket::Publish(most.clone(), 200));
            assert_eq!(read, [small, cut, most, IncomingPacket::Other(Packet::PingResp)]);
        }
    }
}

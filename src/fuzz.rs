//! The entry points for the fuzz targets in `fuzz/`. Each runs our own parsers on arbitrary bytes, and must not panic.

use std::sync::{Arc, LazyLock};

use crate::event::Event;
use crate::feed::{self, Log, MessageResult, Payload, Translator};
use crate::mqtt::wire::PacketDecoder;
use crate::plant::Plant;
use crate::plant::units::Dimension;
use crate::time::Time;

static FUZZ_PLANT: LazyLock<Arc<Plant>> =
    LazyLock::new(|| Arc::new(Plant::from_toml(include_str!("../fuzz/plant.toml")).expect("the plant is valid")));

/// Fuzzes the plant file parser, with its units, shapes, patterns and feeds.
pub fn plant(bytes: &[u8]) {
    let text = crate::text::decode(bytes, None).text;
    // Skip plants with a surface: measuring one takes seconds, and tests no parser.
    if !text.contains("radius") {
        let _ = Plant::from_toml(&text);
    }
}

/// Fuzzes the log reader in all its formats, with their dates and camera frames.
pub fn log(bytes: &[u8]) {
    if let Ok(mut log) = Log::parse(&FUZZ_PLANT, "log", bytes) {
        while let Ok(Some(event)) = log.next_until(&FUZZ_PLANT, None) {
            assert_storable(&event);
        }
    }
}

/// Fuzzes the translation of MQTT messages. The byte 0x1e separates messages; each is a topic, `\n` and a payload.
pub fn messages(bytes: &[u8]) {
    let mut translator = Translator::live(None);
    for (i, message) in bytes.split(|&byte| byte == 0x1e).enumerate() {
        let (topic, payload) = message.split_at(message.iter().position(|&byte| byte == b'\n').unwrap_or(0));
        let message = feed::Message {
            topic: &String::from_utf8_lossy(topic),
            payload: Payload::Bytes(payload.get(1..).unwrap_or_default()),
            received: Some(Time::from_unix_micros(1_772_438_400_000_000).plus(i as f64)),
            retained: i % 5 == 4,
        };
        for outcome in translator.translate(&FUZZ_PLANT, &message) {
            if let MessageResult::Event(draft) = outcome.result {
                assert_storable(&draft.event);
            }
        }
    }
}

/// Fuzzes the MQTT packet decoder, which must give the same packets however the bytes are chunked.
pub fn wire(bytes: &[u8]) {
    let read = |piece: usize| {
        let (mut decoder, mut packets) = (PacketDecoder::default(), Vec::new());
        for bytes in bytes.chunks(piece) {
            decoder.bytes.extend_from_slice(bytes);
            while let Some(packet) = decoder.next().transpose() {
                let Ok(packet) = packet else { return packets };
                packets.push(packet);
            }
        }
        packets
    };
    assert_eq!(read(1), read(usize::MAX));
}

/// Fuzzes the parsers of quantities, times, broker addresses and schedules, and the masking of secrets.
pub fn text(bytes: &[u8]) {
    let text = crate::text::decode(bytes, None).text;
    for dimension in [Dimension::Length, Dimension::Duration, Dimension::Rate, Dimension::Parts, Dimension::Share] {
        assert!(dimension.parse(&text).ok().is_none_or(f64::is_finite));
    }
    if let Ok(time) = text.parse::<Time>() {
        assert_eq!(time.to_string().parse::<Time>().ok(), Some(time));
    }
    let _ = (
        crate::mqtt::Broker::parse(&text),
        crate::text::mask_secrets(&text),
        feed::schedule::parse(&FUZZ_PLANT, &text),
    );
}

/// Asserts that an event survives a round trip through JSON, as a restart reads it back from the store.
fn assert_storable(event: &Event) {
    let json = serde_json::from_str(&event.to_json(&FUZZ_PLANT).to_string()).expect("an event is JSON");
    assert_eq!(Event::from_json(&json, &FUZZ_PLANT, None).as_ref(), Ok(event));
}

#[test]
fn the_seeds_and_all_that_fuzzing_has_found_are_read_without_a_panic() {
    let targets = [("plant", plant as fn(&[u8])), ("log", log), ("messages", messages), ("wire", wire), ("text", text)];
    for (name, target) in targets {
        let files = std::fs::read_dir(format!("{}/fuzz/inputs/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        assert!(files.map(|file| target(&std::fs::read(file.unwrap().path()).unwrap())).count() > 0);
    }
}

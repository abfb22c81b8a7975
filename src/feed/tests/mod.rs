mod files;
mod messages;

use serde_json::{Value, json};

use super::Log;
use crate::plant::Plant;
use crate::testing::KNOWN_STOP_TOML;
use crate::time::Time;

const FEEDS: &str = r#"
[[feed]]
where = { Tag = "State" }
time = "Time stamp"
timezone = "Europe/Rome"
element = { from = "Unit", map = { "Füller" = "filler" } }
type = "state"
state = { from = "Value", map = { 128 = "running", 1024 = "down" } }

[[feed]]
where = { Tag = ["Speed", "Setpoint"] }
time = "Time stamp"
timezone = "Europe/Rome"
element = "filler"
type = "rate"
rate = { from = "Value", scale = 0.5 }
"#;
const TABLE: &str = "Time stamp,Unit,Tag,Value
2026-03-02 09:01:40,Füller,State,1024
2026-03-02 09:00:00,Füller,Speed,12.5
2026-03-02 09:00:30,Füller,Temperature,4
";

fn read(feeds: &str, bytes: impl AsRef<[u8]>) -> Result<(Vec<Value>, Log), String> {
    let plant = Plant::from_toml(&format!("{KNOWN_STOP_TOML}{feeds}")).unwrap();
    let mut log = Log::parse(&plant, "log", bytes.as_ref()).map_err(|error| error.to_string())?;
    let events =
        std::iter::from_fn(|| log.next_until(&plant, None).unwrap()).map(|event| event.to_json(&plant)).collect();
    Ok((events, log))
}

/// Formats each event as its seconds after 08:00 UTC on 2 March 2026, its element, and its other values.
fn brief(events: &[Value]) -> Vec<String> {
    let line = |event: &Value| {
        let seconds = event["time"]
            .as_str()
            .unwrap()
            .parse::<Time>()
            .unwrap()
            .since(Time::from_unix_micros(1_772_438_400_000_000));
        let rest = event.as_object().unwrap().iter().filter(|(key, _)| !["time", "type"].contains(&key.as_str()));
        rest.fold(seconds.to_string(), |line, (_, value)| format!("{line} {}", value.to_string().trim_matches('"')))
    };
    events.iter().map(line).collect()
}

fn expected() -> Vec<Value> {
    vec![
        json!({"time": "2026-03-02T08:00:00Z", "element": "filler", "type": "rate", "rate": 6.25}),
        json!({"time": "2026-03-02T08:01:40Z", "element": "filler", "type": "state", "state": "down"}),
    ]
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let variants: [Vec<u8>; 7] = [
        TABLE.into(),
        format!("\u{feff}{}", TABLE.replace('\n', "\r\n")).into(),
        TABLE.replace(',', ";").replace("12.5", "12,5").into(),
        TABLE.replace(',', " \t").to_uppercase().into(),
        format!("Line 1 export,,,\n\n{},,,\n\n", TABLE.replace("1024", "\"1024.0\"")).into(),
        TABLE.chars().map(|c| c as u8).collect(),
        TABLE.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for variant in variants {
        let (events, log) = read(FEEDS, &variant).unwrap();
        assert_eq!((events, log.rejected, log.ignored), (expected(), 0, 1), "{}", String::from_utf8_lossy(&variant));
    }
    let feeds = FEEDS.replace("timezone", "time_format = '%d.%m.%Y %H:%M:%S'\ntimezone");
    assert_eq!(read(&feeds, TABLE.replace("2026-03-02", "02.03.2026")).unwrap().0, expected());
}

#[test]
fn a_table_that_cannot_be_read_says_where_and_why() {
    for (feeds, table, cause) in [
        (FEEDS.to_owned(), TABLE.replace("Value", "Values"), "log:1: a [[feed]] needs the column \"Value\""),
        (
            FEEDS.to_owned(),
            TABLE.replace("2026-03-02", "03/02/2026"),
            "log:2: column \"Time stamp\": \"03/02/2026 09:01:40\" may start with the day or the month; set `date_order`",
        ),
        (FEEDS.replace("timezone", "#"), TABLE.to_owned(), "set `timezone`"),
        (FEEDS.replace("Tag =", "Unit ="), TABLE.to_owned(), "no row matches"),
        (String::new(), TABLE.to_owned(), "add a [[feed]]"),
    ] {
        let error = read(&feeds, table).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    let (events, log) = read(FEEDS, format!("{TABLE}\n\n2026-03-02 09:02:00,Füller,State,2")).unwrap();
    assert_eq!(events, expected());
    assert_eq!(log.warnings, ["log:7: skipped: column \"Value\": \"2\" is not in the `map` of `state`"]);
}

#[test]
fn counts_with_a_thousands_mark_are_whole_numbers() {
    for row in [
        "time;element;type;total\n1772438400;filler;count;1.200",
        "time,element,type,total\n1772438400,filler,count,\"1,200\"",
    ] {
        assert_eq!(read("", row).unwrap().0[0]["total"], 1200);
    }
}

#[test]
fn a_feed_that_no_row_matches_gets_a_warning() {
    let (_, log) = read(&FEEDS.replace("\"State\"", "\"Status\""), TABLE).unwrap();
    assert_eq!(log.warnings, ["log: no row has Tag = \"Status\", as a [[feed]] asks"]);
}

#[test]
fn json_reads_the_same_as_lines_as_an_array_or_spread_out() {
    let (first, second) = (&expected()[0], &expected()[1]);
    for text in [
        format!("{second}\n\n{first}"),
        format!("\u{feff}# line 1\r\n{first}\r\n{second}\r\n"),
        format!("{:#}", json!([first, second])),
        format!("{first:#}\n{second:#}\n"),
    ] {
        let (events, log) = read("", &text).unwrap();
        assert_eq!((events, log.rejected), (expected(), 0), "{text}");
    }
}

#[test]
fn a_bad_line_costs_one_event_and_is_named() {
    let (first, second) = (&expected()[0], &expected()[1]);
    for (bad, cause) in [("{\"time\":", "not valid JSON"), ("{\"element\":\"capper\"}", "unknown element \"capper\"")] {
        let (events, log) = read("", format!("{first}\n\n{bad}\n{second}\n")).unwrap();
        assert_eq!(events, expected());
        assert!(log.warnings[0].starts_with(&format!("log:3: skipped: {cause}")), "{:?}", log.warnings);
    }
}

#[test]
fn of_a_recording_only_this_plants_events_are_read() {
    let on = |topic: &str, mut event: Value| {
        event["topic"] = json!(topic);
        event.to_string() + "\n"
    };
    let other = on("tailback/other/events", expected().remove(0));
    let own = on("tailback/known-stop/events", expected().remove(1)) + &on("hall/door", json!({"payload": "open"}));
    let (events, log) = read("", other.clone() + &own).unwrap();
    assert_eq!((events, log.ignored), (expected().split_off(1), 2));
    assert_eq!(read("", other).unwrap().0.len(), 1);
}

const CAMERA: &str = "[[camera]]\nid = 'top'\nelement = 'c2'\nfps = 10";

#[test]
fn frames_read_the_same_as_mot_text_and_as_tables() {
    let frame = |time: &str, parts: Value| json!({"time": format!("2026-01-01T00:00:00.{time}Z"), "element": "c2", "type": "tracks", "camera": "top", "parts": parts});
    let expected = [
        frame("1", json!([{"x": 1.5, "y": 0.5}, {"x": 3.0, "y": 1.0}])),
        frame("2", json!([])),
        frame("3", json!([{"x": 2.0, "y": 0.5}])),
    ];
    for text in [
        "1,-1,1,0,1,1,0.9,-1,-1,-1\n3,-1,1.5,0,1,1,0.9,-1,-1,-1\n1,-1,2,0,2,2,0.9,-1,-1,-1\n",
        "# my tracker\n1  -1 1 0 1 1\n1  -1 2 0 2 2\n\n3  -1 1.5 0 1 1\n",
        "Frame;ID;bb_left;bb_top;bb_width;bb_height\n1;-1;1;0;1;1\n1;-1;2;0;2;2\n3;-1;1,5;0;1;1\n",
        "y\tx\tframe\n0.5\t1.5\t1\n1\t3\t1\n0.5\t2\t3\n",
        "FrameNr,NumberMidPoints,P_1_x,P_1_y,P_2_x,P_2_y\n1.0,2,1.5,0.5,3,1\n2.0,0,NaN,NaN,NaN,NaN\n3.0,1,2,0.5,,\n",
    ] {
        assert_eq!(read(CAMERA, text).unwrap().0, expected, "{text}");
    }
}

#[test]
fn a_bad_detection_costs_its_frame_and_is_named_with_its_line() {
    let (events, log) = read(CAMERA, "1,7,1,0,1,1\n2,7,1,0,1,1\n2,8,nan,0,1,1\n3,7,9000,0,1,1\n4,7,1,0,1,1\n").unwrap();
    assert_eq!(events.iter().map(|event| event["parts"][0]["id"].as_u64()).collect::<Vec<_>>(), [Some(7); 2]);
    let warnings = log.warnings.join("\n");
    assert!(
        warnings.contains(":3: skipped: \"nan\" in column 3") && warnings.contains(":4: skipped: part 1"),
        "{warnings}"
    );
    assert!(read("", "1,7,1,0,1,1\n").unwrap_err().contains("add a [[camera]]"));
}

//! Tests of translating live MQTT messages into events.

use prost::Message as _;
use serde_json::{Value, json};

use super::brief;
use crate::feed::sparkplug::payload::{Metric, MetricValue, Payload as Spark, Template};
use crate::feed::{Message, MessageResult, Payload, Sequencer, Translator, topic_filters};
use crate::plant::Plant;
use crate::testing::KNOWN_STOP_TOML;
use crate::time::Time;

const START_S: f64 = 1_772_438_400.0;

fn at(seconds: f64) -> Time {
    Time::from_unix_micros(0).plus(START_S + seconds)
}

struct Line {
    plant: Plant,
    translator: Translator,
    sequencer: Sequencer,
    retains: bool,
}

impl Line {
    fn new(feeds: &str) -> Self {
        let plant = Plant::from_toml(&format!("{KNOWN_STOP_TOML}\n[[feed]]\n{feeds}"))
            .unwrap_or_else(|error| panic!("{error}"));
        Self { plant, translator: Translator::live(None), sequencer: Sequencer::default(), retains: false }
    }

    /// Delivers a message, and returns its events in brief together with the reasons for any rejections.
    fn send(&mut self, received_s: f64, topic: &str, payload: impl AsRef<[u8]>) -> String {
        let message = Message {
            topic,
            payload: Payload::Bytes(payload.as_ref()),
            received: Some(at(received_s)),
            retained: self.retains,
        };
        let outcomes =
            self.translator.translate(&self.plant, &message).into_iter().filter_map(|outcome| match outcome.result {
                MessageResult::Event(draft) => brief(&[self.sequencer.finish(draft)?.to_json(&self.plant)]).pop(),
                MessageResult::Rejected(cause) => Some(cause),
                MessageResult::Ignored(_) => None,
            });
        outcomes.collect::<Vec<_>>().join(", ")
    }

    fn warnings(&self, now_s: f64) -> String {
        self.translator.warnings(&self.plant, Some(at(now_s))).join("\n")
    }
}

#[test]
fn each_way_of_mapping_gives_its_event() {
    let batch = json!({"at": START_S - 2.0, "tags": [{"n": "a", "v": 3, "ok": 1}, {"n": "b", "v": 4, "ok": 1}, {"n": "a", "v": 0, "ok": 0}]});
    for (feed, payload, events) in [
        ("state = { map = { true = 'running', false = 'down' } }", "false".to_owned(), "0 filler down"),
        ("preset = 'packml'", "Execute".to_owned(), "0 filler running"),
        ("preset = 'packml'\nstate.map.11 = 'idle'", "11".to_owned(), "0 filler idle"),
        ("preset = 'packml'", "99".to_owned(), "\"99\" is not in the `map` of `state`"),
        ("rate = { from = 'd.speed', unit = '/h', scale = 10 }", r#"{"d":{"Speed":"1800"}}"#.to_owned(), "0 filler 5"),
        (
            "total = \"$.m[?@.name == 'good'].value\"",
            r#"{"m":[{"name":"bad","value":1},{"name":"good","value":9}]}"#.to_owned(),
            "0 filler 9",
        ),
        ("type = 'count'", "-32768".to_owned(), "0 filler 32768"),
        (
            "type = 'count'\nwhere.mode = { not = ['test', '90..'] }",
            r#"[{"mode":95,"v":1},{"mode":1,"v":2},{"v":3}]"#.to_owned(),
            "0 filler 2, 0 filler 3",
        ),
        (
            "each = '$.tags[*]'\nwhere.n = 'a'\ntotal = 'v'\ntime = 'at'\nquality = 'ok'",
            batch.to_string(),
            "-2 filler 3, -2 filler false count",
        ),
        (
            "preset = ['siemens-edge', 'weihenstephan']\ntag = 102",
            r#"{"vals":[{"id":"102","val":16,"ts":"2026-03-02T07:59:59Z","qc":3}]}"#.to_owned(),
            "-1 filler blocked",
        ),
        (
            "state = 'down'\nuntil = '$.back'",
            json!({"back": 1000.0 * (START_S + 60.0)}).to_string(),
            "0 filler down 2026-03-02T08:01:00Z",
        ),
        (
            "total = '$.n[*]'",
            r#"{"n":[1,2]}"#.to_owned(),
            "\"$.n[*]\": it finds several values; narrow the path, or use `each`",
        ),
        ("total = '$.n'", r#"{"other":1}"#.to_owned(), ""),
    ] {
        let mut line = Line::new(&format!("topic = 'hall/+/{{element}}'\n{feed}"));
        assert_eq!(line.send(0.0, "hall/1/Filler", &payload), events, "{feed}");
        assert_eq!(line.send(0.0, "hall/1/mixer", &payload) + &line.send(0.0, "hall/filler", &payload), "");
    }
}

#[test]
fn a_feed_that_cannot_work_is_refused_with_its_line() {
    for (feed, cause) in [
        ("topic = 'a/#/b'\ntype = 'count'", "the whole last one"),
        ("topic = 'a/+'\ntype = 'count'", "{element} in its topic"),
        ("topic = 'a/{element}'\ntotal = '$.a['", "no JSONPath"),
        ("topic = 'a/{element}'\nstate.map.1 = 'runing'", "`running`"),
        ("topic = 'a/{element}'\npreset = 'pakml'", "`packml`"),
        ("topic = 'spBv1.0/#'", "sparkplug = "),
        ("sparkplug = 'g/n/{element}'\ntype = 'count'", "needs `tag`"),
    ] {
        let error = Plant::from_toml(&format!("{KNOWN_STOP_TOML}\n[[feed]]\n{feed}")).unwrap_err().to_string();
        assert!(error.starts_with("plant:") && error.contains(cause), "{error}");
    }
}

#[test]
fn a_packml_fault_is_one_repair_all_the_way_back_to_execute() {
    let mut line = Line::new("topic = 's'\nelement = 'filler'\npreset = 'packml'");
    let states =
        [6, 8, 9, 1, 2, 15, 4, 3, 6, 7, 2].map(|state| line.send(0.0, "s", state.to_string()).replace("0 filler ", ""));
    assert_eq!(states, ["running", "down", "down", "down", "down", "down", "down", "", "running", "idle", "idle"]);
}

#[test]
fn a_retained_message_tells_how_things_stand_and_counts_nothing() {
    let mut line = Line::new(
        "topic = 'm'\nelement = 'filler'\nstate = '$.s'\n[[feed]]\ntopic = 'm'\nelement = 'filler'\nadd = 1\n\
         [[feed]]\ntopic = 'm'\nelement = 'washer'\nadd = 1\nbecomes.s = 'down'",
    );
    let message = |age_s: f64, state: &str| json!({"time": START_S - age_s, "s": state}).to_string();
    line.retains = true;
    assert_eq!(line.send(0.0, "m", message(9000.0, "running")), "0 filler running");
    assert_eq!(line.send(0.0, "m", message(1.0, "down")), "-1 filler down");
    // An old retained message does not overrule newer events.
    assert_eq!(line.send(0.0, "m", message(9000.0, "running")), "-9000 filler running");
    line.retains = false;
    assert_eq!(line.send(0.0, "m", message(0.0, "down")), "0 filler down, 0 filler 1, 0 washer 1");
    assert_eq!(
        (line.send(0.0, "m", message(0.0, "down")).as_str(), line.warnings(0.0).as_str()),
        ("0 filler down, 0 filler 1", "")
    );
}

#[test]
fn a_wrong_clock_gives_way_to_the_time_of_receipt_and_a_backlog_does_not() {
    let count = |time: Value| json!({"time": time, "element": "filler", "type": "count", "total": 1}).to_string();
    let new = || Line::new("topic = 'm'\nelement = 'filler'\ntotal = 'total'");
    for (time, fault) in [
        (json!(START_S - 7200.0), "behind"),
        (json!(START_S + 7200.0), "ahead"),
        (json!(86_123), "uptime"),
        (json!("2026-03-02 09:00"), "timezone"),
    ] {
        let mut line = new();
        assert_eq!(line.send(0.0, "m", count(time)), "0 filler 1");
        assert!(line.warnings(1.0).contains(fault) && line.warnings(400.0).is_empty(), "{fault}");
    }
    let mut line = new();
    let times = [(0.0, 0.0), (7200.0, 60.0), (7201.0, 3600.0), (7204.0, 7203.0)];
    assert_eq!(
        times.map(|(received_s, told_s)| line.send(received_s, "m", count(json!(START_S + told_s)))),
        ["0 filler 1", "60 filler 1", "3600 filler 1", "7203 filler 1"]
    );
    assert_eq!(line.warnings(7204.0), "");

    // A repeated timestamp dates the last change, so the time of receipt is used. A timestamp that runs backwards gets
    // a warning.
    assert_eq!(line.send(7260.0, "m", count(json!(START_S + 7203.0))), "7260 filler 1");
    assert_eq!(line.send(7261.0, "m", count(json!(START_S + 7150.0))), "7150 filler 1");
    assert!(line.warnings(7261.0).contains("backwards"));

    // Events in Tailback's own format may be an old log being played, so they keep their times until their lag proves
    // steady.
    let mut line = new();
    let sent = [0.0, 5.0, 10.0]
        .map(|now_s| line.send(now_s, "tailback/known-stop/events", count(json!(START_S + now_s - 7200.0))));
    assert_eq!(sent, ["-7200 filler 1", "-7195 filler 1", "10 filler 1"]);
}

fn spark(time_s: f64, seq: Option<u64>, metrics: Vec<Metric>) -> Vec<u8> {
    Spark { timestamp: Some((1000.0 * (START_S + time_s)) as u64), metrics, seq }.encode_to_vec()
}

fn metric(name: &str, alias: u64, datatype: u32, value: MetricValue) -> Metric {
    let name = (!name.is_empty()).then(|| name.to_owned());
    Metric {
        datatype: name.as_ref().map(|_| datatype),
        name,
        alias: Some(alias),
        value: Some(value),
        ..Metric::default()
    }
}

#[test]
fn sparkplug_follows_births_aliases_gaps_and_deaths() {
    let mut line = Line::new("sparkplug = 'g/n/{element}'\ntag = 'Tags/Count'\ntype = 'count'");
    assert_eq!(topic_filters(&line.plant), ["tailback/known-stop/events", "spBv1.0/g/+/n/#"]);
    let (data, born) = (
        |value: u32| vec![metric("", 7, 0, MetricValue::Int(value))],
        |number| vec![metric("bdSeq", 0, 4, MetricValue::Long(number))],
    );
    let asked = |line: &mut Line, now_s: f64| line.translator.rebirth_requests(&line.plant, at(now_s)).len();

    assert_eq!(line.send(0.0, "spBv1.0/g/DDATA/n/filler", spark(0.0, Some(9), data(1))), "");
    let (topic, payload) = line.translator.rebirth_requests(&line.plant, at(0.0)).remove(0);
    let request = Spark::decode(&payload[..]).unwrap().metrics.remove(0);
    assert_eq!(
        (&*topic, request.name.as_deref(), request.value),
        ("spBv1.0/g/NCMD/n", Some("Node Control/Rebirth"), Some(MetricValue::Boolean(true)))
    );
    assert_eq!([1.0, 5.0, 10.0, 15.0].map(|now_s| asked(&mut line, now_s)), [0, 1, 0, 1]);
    assert!(line.warnings(15.0).contains("birth was missed"));

    line.send(20.0, "spBv1.0/g/NBIRTH/n", spark(20.0, Some(254), born(3)));
    let tags = Template { metrics: vec![metric("Count", 7, 2, MetricValue::Int(5))], is_definition: false };
    assert_eq!(
        line.send(
            20.0,
            "spBv1.0/g/DBIRTH/n/filler",
            spark(20.0, Some(255), vec![metric("Tags", 6, 19, MetricValue::Template(tags))])
        ),
        "20 filler 5"
    );
    // The value is a signed 16-bit counter that has wrapped to negative, sign-extended to 32 bits.
    let wrapped = spark(21.0, Some(0), data(-32_768_i32 as u32));
    assert_eq!([0; 2].map(|_| line.send(22.0, "spBv1.0/g/DDATA/n/filler", &wrapped)), ["21 filler 32768", ""]);
    assert_eq!((asked(&mut line, 30.0), line.warnings(30.0).as_str()), (0, ""));

    assert_eq!(line.send(31.0, "spBv1.0/g/DDATA/n/filler", spark(31.0, Some(2), data(9))), "31 filler 9");
    assert!(asked(&mut line, 31.0) == 1 && line.warnings(31.0).contains("gap"));
    assert_eq!(line.send(32.0, "spBv1.0/g/NDEATH/n", spark(0.0, None, born(2))), "");
    assert_eq!(line.send(33.0, "spBv1.0/g/NDEATH/n", spark(20.0, None, born(3))), "33 filler false");
    assert!(line.send(34.0, "spBv1.0/g/DDATA/n/filler", "{}").contains("no Sparkplug B payload"));
}

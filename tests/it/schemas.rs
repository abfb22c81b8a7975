//! The schemas and API documents, against what is really read, published and served.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::live::{Client, DOWN, Daemon};
use crate::support::{Folder, config, json_lines};

struct Schema(boon::Schemas, boon::SchemaIndex);

impl Schema {
    /// The one at `pointer` in `document`.
    fn new(document: &Value, pointer: &str) -> Self {
        let (mut compiler, mut schemas) = (boon::Compiler::new(), boon::Schemas::new());
        compiler.enable_format_assertions();
        compiler.add_resource("urn:document", document.clone()).unwrap();
        let index = compiler.compile(&format!("urn:document#{pointer}"), &mut schemas).unwrap();
        Self(schemas, index)
    }

    fn named(name: &str) -> Self {
        Self::new(&Folder::new().json(&["schema", name]), "")
    }

    #[track_caller]
    fn check(&self, value: &Value) {
        self.0.validate(value, self.1).unwrap_or_else(|error| panic!("{error:#}\n{value}"));
    }

    fn refuses(&self, value: &Value) -> bool {
        self.0.validate(value, self.1).is_err()
    }
}

#[test]
fn every_plant_file_and_every_documented_event_fits_its_schema_and_wrong_ones_do_not() {
    let (plant, event) = (Schema::named("plant"), Schema::named("event"));
    let texts = |folder: &str, ending: &'static str| {
        let paths = std::fs::read_dir(config(folder)).unwrap().map(|entry| entry.unwrap().path());
        paths
            .filter(move |path| path.extension().is_some_and(|it| it == ending))
            .map(|path| std::fs::read_to_string(path).unwrap())
    };
    assert!(texts("", "toml").map(|text| plant.check(&toml::from_str(&text).unwrap())).count() > 15);
    for wrong in ["[[sink]]\nid = 'a'\nto = 'b'", "[[source]]\nid = 'a'\nto = 'b'", "[forecast]\nruns = 'many'"] {
        assert!(plant.refuses(&toml::from_str(&format!("name = 'x'\n{wrong}")).unwrap()), "{wrong}");
    }
    let lines = texts("../docs", "md").chain(texts("../tests/fixtures/v1", "jsonl")).collect::<String>();
    let events = json_lines(
        &lines
            .lines()
            .filter(|line| line.starts_with(r#"{"time":"2026"#) && line.contains(r#""type":"#))
            .collect::<Vec<_>>()
            .join("\n"),
    );
    assert_eq!(events.iter().map(|event| event["type"].to_string()).collect::<BTreeSet<_>>().len(), 8);
    event.check(&json!(events));
    assert!(event.refuses(&json!({"element": "a", "type": "count"})));
    assert!(event.refuses(&json!({"element": "a", "type": "state", "state": "broken"})));
}

#[test]
fn what_is_published_and_served_fits_the_schemas_and_the_api_documents() {
    let folder = Folder::new();
    let demo = std::fs::read_to_string(config("demo.toml")).unwrap().replace("to = \"store\"", "to = 'rack'");
    folder.write("plant.toml", demo + "[[buffer]]\nid = 'rack'\nto = 'store'");
    let start = jiff::Timestamp::now().as_second() - 40;
    folder.text(&["simulate", "plant.toml", "--for=40s", "--record=log", &format!("--start={start}")]);
    let daemon = Daemon::start(&folder, None);
    let client = Client::listen(daemon.broker_port, "tailback/demo/#");
    let mut events = json_lines(&folder.read("log"));
    events.push(json!({"element": "filler", "type": "state", "state": "down", "time": start + 41}));
    client.publish("tailback/demo/events", false, json!(events).to_string());

    let channels = daemon.json("/api/v1/asyncapi.json")["channels"].take();
    let schemas = channels.as_object().unwrap().iter().map(|(name, channel)| {
        let own = (name != "status").then(|| Schema::new(&daemon.json(&format!("/api/v1/schemas/{name}.json")), ""));
        let address = channel["address"].as_str().unwrap().replace("{plant}", "demo").replace("{id}", "");
        (address, Schema::new(&channel["messages"][name]["payload"], ""), own)
    });
    let (schemas, mut seen) = (schemas.collect::<Vec<_>>(), BTreeSet::new());
    // Each topic, with ten elements, and a forecast of the stop.
    while seen.len() < schemas.len() + 10 {
        let (topic, payload) = client.receive_with_topic("");
        let (_, in_document, own) = schemas.iter().find(|(address, ..)| topic.starts_with(address)).unwrap();
        let mut message = serde_json::from_str(&payload).unwrap_or(json!(payload));
        own.iter().chain([in_document]).for_each(|schema| schema.check(&message));
        // No member may be missing from a schema either, or it could be anything.
        for key in message.as_object().map(|members| members.keys().cloned().collect::<Vec<_>>()).unwrap_or_default() {
            let right = std::mem::replace(&mut message[&key], json!([[]]));
            assert!(in_document.refuses(&message), "{topic}: {key}");
            message[&key] = right;
        }
        seen.insert(if topic.ends_with("forecast") && payload.contains(DOWN) { DOWN.to_owned() } else { topic });
    }

    let api = daemon.json("/api/v1/openapi.json");
    let content = |path: &str, part: &str| {
        Schema::new(&api, &format!("/paths/{}/{part}/content/application~1json/schema", path.replace('/', "~1")))
    };
    for route in ["forecast", "plant", "scene", "future", "history", "score", "status"] {
        let path = format!("/api/v1/{route}");
        content(&path, "get/responses/200").check(&daemon.json(&path));
    }
    let (path, question) = ("/api/v1/what-if", json!({"element": "filler", "longer_s": 300}));
    content(path, "post/requestBody").check(&question);
    content(path, "post/responses/200").check(&daemon.post(path, &question).1);
    content(path, "post/responses/default").check(&daemon.post(path, &json!({})).1);
    let particles = daemon.json("/api/v1/scene")["particles"]["table"].take();
    assert!(particles["free"][0].is_array());
}

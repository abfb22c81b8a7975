//! What a running daemon offers: MQTT topics, HTTP routes, metrics, SQL views, and the commands that talk to it.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Stdio;
use std::time::Duration;

use rumqttc::Publish;
use serde_json::Value;

use super::commands::run_all;
use super::facts::{Facts, Report};
use super::release::Release;
use crate::support::Folder;
use crate::support::engine::{Engine, on_both_stores};
use crate::support::live::{Client, DOWN, Daemon, Process, free_port, wait_until};
use crate::support::servers::Postgres;

on_both_stores!(released_views_keep_their_columns_and_fill_them);

/// A daemon on `plants/served.toml` whose filler has just broken down.
struct Served {
    daemon: Daemon,
    /// Subscribed to every topic since before the first event.
    client: Client,
    folder: Folder,
}

impl Served {
    fn start(release: &Release, store_url: &str) -> Self {
        let folder = release.folder();
        folder.write("plant.toml", release.read("plants/served.toml") + &format!("\n[store]\nurl = '{store_url}'\n"));
        let daemon = Daemon::start(&folder, None);
        let client = Client::listen(daemon.broker_port, "#");
        for event in release.lines("plants/served.jsonl") {
            client.publish("tailback/served/events", false, event);
        }
        let served = Self { daemon, client, folder };
        // The break-down is the last event. Only a forecast with its tailback fills every column of the views.
        wait_until("a forecast with the break-down and its tailback is stored", || {
            let forecasts = served.folder.text(&["export", "plant.toml", "--forecasts"]);
            forecasts.lines().any(|forecast| forecast.contains(DOWN) && forecast.contains(r#""cause":"filler""#))
        });
        served
    }
}

#[test]
fn released_topics_keep_their_retain_flag_and_fields() {
    for release in Release::all() {
        let (Served { daemon, client, folder }, mut report) = (Served::start(&release, "twin.db"), Report::default());
        // The daemon subscribes to its feeds. Sparkplug data without a birth makes it ask for one.
        client.publish("plc/washer/good", false, "4711");
        let log = release.lines("config/sparkplug.log");
        let data: Vec<&str> = log.iter().find(|line| line.contains("/DDATA/")).unwrap().split(' ').collect();
        let bytes = (0..data[2].len()).step_by(2).map(|at| u8::from_str_radix(&data[2][at..at + 2], 16).unwrap());
        client.publish(data[1], false, bytes.collect::<Vec<u8>>());
        wait_until("the feed's count is stored", || folder.text(&["export", "plant.toml"]).contains(r#""total":4711"#));
        let mut messages: Vec<Publish> = Vec::new();
        wait_until("an alert and a request for a rebirth are published", || {
            messages.extend(client.received());
            ["/alerts", "/NCMD/"].iter().all(|part| messages.iter().any(|message| message.topic.contains(part)))
        });

        // Only a subscriber that comes later can tell what was retained.
        let (latecomer, mut later) = (Client::listen(daemon.broker_port, "#"), Vec::<Publish>::new());
        wait_until("two more forecasts are published", || {
            later.extend(latecomer.received());
            later.iter().filter(|message| message.topic.ends_with("/forecast") && !message.retain).count() >= 2
        });
        let is_own =
            |message: &&Publish| !["tailback/served/events", "plc/washer/good", data[1]].contains(&&*message.topic);
        for Publish { topic, payload, qos, .. } in messages.iter().chain(&later).filter(is_own) {
            let (facts, text) = (report.of(topic), String::from_utf8_lossy(payload));
            facts.add("qos", *qos as u8);
            facts.add("retained", later.iter().any(|message| message.topic == *topic && message.retain));
            facts.add_json_text("payload", &text);
            if topic.ends_with("/status") {
                facts.has(format!("says {text}"));
            }
        }
        release.assert_kept_live("topics.txt", &report);
    }
}

#[test]
fn released_routes_keep_their_status_content_type_fields_and_metrics() {
    for release in Release::all() {
        let (served, mut report) = (Served::start(&release, "twin.db"), Report::default());
        for line in release.lines("routes.txt") {
            request(&served.daemon.http, &line, report.of(&line));
        }
        release.assert_kept_live("routes.txt", &report);
    }
}

#[test]
fn released_commands_beside_a_daemon_keep_their_exit_status_fields_and_columns() {
    for release in Release::all() {
        let served = Served::start(&release, "twin.db");
        served.client.publish("plc/washer/good", true, "4711");
        let broker = format!("mqtt://127.0.0.1:{}", served.daemon.broker_port);
        let mut report = run_all(&served.folder, &release.lines("live-commands.txt"), &broker);

        let args =
            ["run", "plant.toml", "--json", "--store=other.db", "--listen=0", "--mqtt-listen=0", "--ws-listen=0"];
        let mut other =
            Process(served.folder.command(&args).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
        let addresses = BufReader::new(other.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let facts = report.of(&args.join(" "));
        facts.add_json_text("stdout", &addresses);
        facts.add("exit status", other.terminate().code().unwrap());
        release.assert_kept_live("live-commands.txt", &report);
    }
}

#[test]
#[ignore = "needs Postgres"]
fn released_variables_still_give_the_password_for_postgres() {
    let engine = Engine(Some(Postgres::start()));
    for release in Release::all() {
        let url = super::stores::empty_store(&engine);
        let served = Served::start(&release, &url);
        engine.sql(&served.folder, "DROP ROLE IF EXISTS reader; CREATE ROLE reader SUPERUSER LOGIN PASSWORD 'example'");
        let lines = release.lines("postgres-commands.txt");
        release
            .assert_kept("postgres-commands.txt", &run_all(&served.folder, &lines, &url.replace("twin@", "reader@")));
    }
}

#[test]
fn the_demo_keeps_its_route_and_ends_with_a_forecast() {
    for release in Release::all() {
        let (folder, http, mut report) = (release.folder(), format!("127.0.0.1:{}", free_port()), Report::default());
        let mut command = folder.command(&["demo", "--json", "--follow-advice", "--mqtt-listen=0", "--listen", &http]);
        let mut demo = Process(command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
        wait_until("the demo listens", || TcpStream::connect(&http).is_ok());
        let mut stdout = demo.0.stdout.take().unwrap();
        let mut daemon = Daemon { process: demo, broker_port: 0, http, ws: None };
        daemon.wait_for("/api/v1/forecast", r#""stale":false"#);
        for line in [r#"/api/v1/demo {"break":"filler"}"#, r#"/api/v1/demo {"follow_advice":false}"#, "/api/v1/status"]
        {
            request(&daemon.http, line, report.of(line));
        }
        daemon.wait_for("/api/v1/forecast", DOWN);

        let (facts, mut text) = (report.of("demo --json"), String::new());
        facts.add("exit status", daemon.process.terminate().code().unwrap());
        stdout.read_to_string(&mut text).unwrap();
        facts.add("plant", &serde_json::from_str::<Value>(&text).unwrap()["plant"]);
        release.assert_kept("demo.txt", &report);
    }
}

/// Sends a line of `routes.txt`, and notes the answer.
fn request(address: &str, line: &str, facts: &mut Facts) {
    let (method, (path, body)) = line.split_once(' ').map_or(("GET", (line, "")), |parts| ("POST", parts));
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let headers = format!("Content-Type: application/json\r\nContent-Length: {}", body.len());
    stream.write_all(format!("{method} {path} HTTP/1.0\r\n{headers}\r\n\r\n{body}").as_bytes()).unwrap();

    let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
    let head: Vec<String> = lines.by_ref().take_while(|line| !line.is_empty()).collect();
    assert_ne!(&head[0][9..12], "429", "the probes are past the daemon's limit for {path}");
    facts.add("http status", &head[0][9..12]);
    let content_type = head.iter().find_map(|header| header.strip_prefix("content-type: "));
    let content_type = content_type.map_or("none", |text| text.split(';').next().unwrap());
    facts.add("content type", content_type);
    match content_type {
        // The schemas have a test of their own.
        "application/json" if path.ends_with(".json") => {
            facts.add("is an object", serde_json::from_str::<Value>(&lines.collect::<String>()).unwrap().is_object());
        }
        "application/json" => facts.add_json_text("body", &lines.collect::<String>()),
        "application/openmetrics-text" => lines.for_each(|line| add_metric(&line, facts)),
        // The stream never ends. Its first round of events closes with `status`.
        "text/event-stream" => {
            while let Some(name) = lines.find_map(|line| line.strip_prefix("event: ").map(str::to_owned)) {
                facts.add_json_text(&name, lines.next().unwrap().strip_prefix("data: ").unwrap());
                if name == "status" {
                    break;
                }
            }
        }
        _ => {}
    }
}

/// Notes a metric's type, or a series with its labels. The bounds of a histogram's buckets may change.
fn add_metric(line: &str, facts: &mut Facts) {
    if let Some((name, kind)) = line.strip_prefix("# TYPE ").and_then(|rest| rest.split_once(' ')) {
        facts.add(name, kind);
    } else if let Some((name, rest)) = line.split_once('{').filter(|_| !line.starts_with('#')) {
        for label in rest.split('}').next().unwrap().split(',') {
            facts.has(format!("{name} {}", if label.starts_with("le=") { "le" } else { label }));
        }
    }
}

fn released_views_keep_their_columns_and_fill_them(engine: Engine) {
    for release in Release::all() {
        let mut served = Served::start(&release, &super::stores::empty_store(&engine));
        assert!(served.daemon.process.terminate().success());
        let (sql, mut report) = (|sql: &str| engine.sql(&served.folder, sql), Report::default());
        let columns = match engine.0 {
            None => {
                "SELECT v.name || ' ' || c.name || ' ' || (c.cid + 1) \
                 FROM sqlite_schema AS v, pragma_table_info(v.name) AS c WHERE v.type = 'view'"
            }
            Some(_) => {
                "SELECT table_name || ' ' || column_name || ' ' || ordinal_position FROM information_schema.columns \
                 JOIN information_schema.views USING (table_schema, table_name) WHERE table_schema = 'public'"
            }
        };
        for line in sql(columns).lines() {
            let [view, column, place] = line.split(' ').collect::<Vec<_>>()[..] else { panic!("{line}") };
            report.of(view).add(format!("column {place}"), column);
            // The type is that of the values, so a column that has lost its source in the stored JSON has none.
            let type_of = match engine.0 {
                None => format!("replace(replace(typeof(\"{column}\"), 'integer', 'number'), 'real', 'number')"),
                Some(_) => format!("pg_typeof(\"{column}\")::text"),
            };
            let types = sql(&format!("SELECT DISTINCT {type_of} FROM {view} WHERE \"{column}\" IS NOT NULL"));
            types.lines().for_each(|name| report.of(view).add(format!("{column} holds"), name));
        }
        release.assert_kept(&format!("views-{}.txt", super::stores::name(&engine)), &report);
    }
}

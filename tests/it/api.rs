//! The HTTP API, and MQTT over WebSocket.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use bytes::BytesMut;
use rumqttc::{Connect, Packet, QoS, Subscribe};
use serde_json::{Value, json};
use tungstenite::client::IntoClientRequest;

use crate::support::live::{Client, DOWN, Daemon, known_stop_events, known_stop_folder, state, wait_until};
use crate::support::{Folder, config, number};

#[test]
fn the_stream_tells_of_a_stop_what_it_threatens_a_rejection_and_a_new_plant_file() {
    let folder = known_stop_folder("1 d");
    let daemon = Daemon::start(&folder, None);
    let mut stream = TcpStream::connect(&daemon.http).unwrap();
    write!(stream, "GET /api/v1/stream HTTP/1.0\r\n\r\n").unwrap();
    // Its heartbeat bounds the wait.
    let mut lines = BufReader::new(stream).lines().map(Result::unwrap).take(300);
    let mut next = |name: &str, text: &str| loop {
        lines.find(|line| *line == format!("event: {name}")).unwrap();
        if let Some(data) = lines.next().filter(|data| data.contains(text)) {
            break serde_json::from_str::<Value>(&data["data: ".len()..]).unwrap();
        }
    };
    assert_eq!(next("plant", "")["elements"][1]["to"], json!(["washer"]));
    let client = Client::connect(daemon.broker_port, "status");
    client.send(json!(known_stop_events()));
    let (forecast, scene) = (next("forecast", DOWN), next("scene", ""));
    let threat = json!({"element": "washer", "kind": "blocked", "cause": "filler", "in_s": 20.0, "chance": 1.0});
    assert_eq!((&scene["time"], &scene["threats"]), (&forecast["time"], &json!([threat])));
    assert_eq!((&scene["stops"][0]["kind"], number(&scene["stops"][0]["ends_in_s"]["p50"])), (&json!("down"), 100.0));

    client.send(r#"{"element":"mixer","type":"state","state":"down"}"#);
    assert_eq!(next("status", "unknown element")["rejected"]["count"], 1);
    folder.edit("id = \"c1\"", "id = 'c1'\nposition = [2, 7]");
    daemon.process.signal("HUP");
    assert_eq!(next("plant", "")["elements"][1]["position"], json!([2, 7]));
}

#[test]
fn history_outlasts_a_restart_and_takes_a_period_an_element_and_a_number_of_points() {
    let folder = known_stop_folder("0.1 s");
    let mut daemon = Daemon::start(&folder, None);
    Client::connect(daemon.broker_port, "status").send(state("down"));
    let levels = |daemon: &Daemon, query: &str| {
        let history = daemon.json(&format!("/api/v1/history?element=c1&{query}"));
        assert_eq!(history["elements"].as_object().unwrap().len(), 1);
        let levels = history["elements"]["c1"].as_array().unwrap().iter().map(|still| number(&still["parts"]));
        history["times"]
            .as_array()
            .unwrap()
            .iter()
            .map(|time| time.as_str().unwrap().to_owned())
            .zip(levels)
            .collect::<Vec<_>>()
    };
    wait_until("parts have come", || number(&daemon.json("/api/v1/scene")["elements"]["c1"]["parts"]) >= 10.0);
    let (first, last) = (levels(&daemon, "").remove(0), daemon.json("/api/v1/scene")["time"].take());
    assert!(daemon.process.terminate().success());

    let daemon = Daemon::start(&folder, None);
    let stored = levels(&daemon, &format!("from={}&to={}&points=4", first.0, last.as_str().unwrap()));
    assert!(
        (2..=4).contains(&stored.len()) && stored[0] == first && stored.is_sorted_by(|a, b| a.1 < b.1),
        "{stored:?}"
    );
    for (query, cause) in [
        ("points=0", "from 1 to 1000"),
        ("from=noon", "from"),
        ("from=2031-01-01T00:00:00Z&to=2030-01-01T00:00:00Z", "is after"),
        ("element=c3", "unknown element"),
    ] {
        let (status, body) = daemon.get(&format!("/api/v1/history?{query}"));
        assert!(status == 400 && body.starts_with(r#"{"error":"#) && body.contains(cause), "{body}");
    }
}

#[test]
fn what_ifs_are_limited_and_touch_neither_the_twin_nor_the_store() {
    let folder = known_stop_folder("1 d");
    let daemon = Daemon::start(&folder, None);
    Client::connect(daemon.broker_port, "status").send(json!(known_stop_events()));
    daemon.wait_for("/api/v1/forecast", DOWN);
    let ask = || daemon.post("/api/v1/what-if", &json!({"element": "filler", "longer_s": 100}));
    let (before, (status, answer)) = (daemon.json("/api/v1/forecast"), ask());
    // The belts are full by then, so the line loses all that the source offers: 100 s at 5 a second.
    assert_eq!(
        (status, &answer["real"], number(&answer["forecast"]["output"]["mean"])),
        (200, &before, 1150.0 - 500.0)
    );

    let flood = || (0..10_000).map(|_| ask()).find(|(status, _)| *status != 200).unwrap();
    let refusals = std::thread::scope(|scope| [(); 6].map(|()| scope.spawn(flood)).map(|asker| asker.join().unwrap()));
    assert!(
        refusals.iter().all(|(status, body)| *status == 429 && body["error"].to_string().contains("too many what-ifs"))
    );
    wait_until("what-ifs are taken again", || ask().0 == 200);
    assert_eq!((daemon.json("/api/v1/forecast"), folder.text(&["export", "plant.toml"]).lines().count()), (before, 2));

    assert_eq!(daemon.post("/api/v1/what-if", &json!({"element": "filler", "stop": 1})).0, 400);
    assert_eq!(daemon.post("/api/v1/what-if", &json!({"element": "x".repeat(5000)})).0, 413);
    assert_eq!(daemon.post("/api/v1/demo", &json!({"break": "filler"})).0, 404);
    // Another site's page can send this without asking.
    assert_eq!(
        daemon.request("POST /api/v1/what-if HTTP/1.0\r\nContent-Type: text/plain\r\nContent-Length: 0\r\n\r\n").0,
        415
    );
}

#[test]
fn the_embedded_broker_speaks_mqtt_over_websocket_to_those_who_have_its_login() {
    let folder = known_stop_folder("5 s");
    let args = ["run", "plant.toml", "--listen=0", "--mqtt-listen=0", "--ws-listen=0.0.0.0:0"];
    folder.assert_fails(&args, 2, "only loopback is safe");
    let login = [("TAILBACK_MQTT_USERNAME", "twin"), ("TAILBACK_MQTT_PASSWORD", "s3cret")];
    let daemon = Daemon::spawn(Daemon::command(&folder, None).arg("--ws-listen=0").envs(login));
    daemon.wait_for("/readyz", "ready");
    let heard = |password: &str| {
        let url = daemon.ws.as_ref().unwrap();
        let mut request = format!("{url}/mqtt").into_client_request().unwrap();
        request.headers_mut().insert("Sec-WebSocket-Protocol", "mqtt".parse().unwrap());
        let (mut socket, _) = tungstenite::client(request, TcpStream::connect(&url["ws://".len()..]).unwrap()).unwrap();
        socket.get_ref().set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
        let (mut connect, mut bytes) = (Connect::new("page"), BytesMut::new());
        connect.set_login("twin", password);
        let subscribe = Subscribe { pkid: 1, ..Subscribe::new("tailback/known-stop/forecast", QoS::AtMostOnce) };
        [Packet::Connect(connect), Packet::Subscribe(subscribe)]
            .iter()
            .for_each(|packet| _ = packet.write(&mut bytes, 1000).unwrap());
        socket.send(bytes.freeze().into()).unwrap();
        std::iter::from_fn(|| socket.read().ok())
            .any(|frame| String::from_utf8_lossy(&frame.into_data()).contains("horizon_s"))
    };
    assert_eq!(["s3cret", "guess"].map(heard), [true, false]);
}

#[test]
fn bash_completes_commands_and_options() {
    let folder = Folder::new();
    folder.write("script", folder.text(&["completions", "bash"]));
    let complete = |words: &str| {
        let script = format!(
            "source ./script; COMP_WORDS=({words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1)); \
             _tailback tailback ${{COMP_WORDS[COMP_CWORD]}} ${{COMP_WORDS[COMP_CWORD - 1]}}; echo ${{COMPREPLY[@]}}"
        );
        crate::support::succeed(
            &std::process::Command::new("bash").args(["-c", &script]).current_dir(folder.path("")).output().unwrap(),
        )
    };
    assert_eq!(["tailback rep", "tailback replay --rep"].map(complete), ["replay\n", "--report\n"]);
    folder.assert_fails(
        &["replay", &config("known-stop.toml"), &config("known-stop.jsonl"), "--report", "no/such.html"],
        2,
        "no folder",
    );
}

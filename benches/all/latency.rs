//! From a break-down published to its forecast received, through Mosquitto and with the event stored.

use std::thread::sleep;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde_json::json;

use crate::measure::quantile;
use crate::support::live::{Client, Daemon};
use crate::support::servers::Mosquitto;
use crate::support::{Folder, json_lines};

const STOPS: u32 = 300;
/// The line has run this long before the first of them.
const WARM_UP_S: u64 = 60;

pub fn run() {
    measure("bottling", include_str!("../../config/bottling.toml"));
    measure("demo", include_str!("../../config/demo.toml"));
}

/// A simulated line reports in real time, with its camera if it has one, while its packer stops twice a second.
fn measure(name: &str, plant: &str) {
    let (folder, broker, topic) = (Folder::new(), Mosquitto::start(), format!("tailback/{name}/events"));
    folder.write("plant.toml", plant);
    let span = format!("--for={}", WARM_UP_S + u64::from(STOPS) / 2);
    folder.text(&["simulate", "plant.toml", &span, "--start=0", "--record=log"]);
    let daemon = Daemon::start(&folder, Some(broker.port));
    let (line, dashboard) =
        (Client::listen(broker.port, "none"), Client::listen(broker.port, &format!("tailback/{name}/forecast")));
    let (plc, start) = (Client::listen(broker.port, "none"), Timestamp::now() - Duration::from_secs(WARM_UP_S - 10));
    let mut waits_ms = Vec::new();
    std::thread::scope(|scope| {
        let (topic, log) = (&topic, json_lines(&folder.read("log")));
        scope.spawn(move || {
            for mut event in log.into_iter().filter(|event| event["element"] != "packer") {
                let time = start + event["time"].as_str().unwrap().parse::<Timestamp>().unwrap().as_duration();
                sleep(Timestamp::now().duration_until(time).try_into().unwrap_or_default());
                event["time"] = json!(time);
                line.publish(topic, false, event.to_string());
            }
        });
        let began = Instant::now() + Duration::from_secs(10);
        for change in 0..2 * STOPS {
            // The period fits neither the frames nor the periodic forecasts.
            sleep((began + change * Duration::from_millis(247)).saturating_duration_since(Instant::now()));
            let (state, sent) = (["down", "running"][change as usize % 2], Instant::now());
            plc.publish(topic, false, json!({"element": "packer", "type": "state", "state": state}).to_string());
            dashboard.receive(&format!(r#""packer":{{"kind":"machine","state":"{state}""#));
            waits_ms.extend((state == "down").then(|| 1e3 * sent.elapsed().as_secs_f64()));
        }
    });
    drop(daemon);
    let stored = json_lines(&folder.text(&["export", "plant.toml"]));
    assert_eq!(stored.iter().filter(|event| event["element"] == "packer").count(), 2 * STOPS as usize);
    let [median, p99, worst] = [0.5, 0.99, 1.0].map(|share| quantile(waits_ms.iter().copied(), share));
    println!("{name}: {median:.1} ms (median), {p99:.1} ms (p99), {worst:.1} ms (worst) of {STOPS} break-downs");
}

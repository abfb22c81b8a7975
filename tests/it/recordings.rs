//! Logs that Tailback did not make: a separate simulator's, and a physical line's.

use std::collections::HashMap;

use serde_json::{Value, json};

use crate::support::{Folder, config, json_lines, number};

fn shared(name: &str) -> String {
    format!("{}/../shared/{name}", env!("CARGO_MANIFEST_DIR"))
}

/// Replays the bottling hour with a counter reading every `every_s` only. Gives each belt's mean
/// error as a share of its capacity, over the true levels at every 5 s.
fn level_errors(every_s: i64) -> Vec<f64> {
    let folder = Folder::new();
    let seconds = |time: &str| time.parse::<jiff::Timestamp>().unwrap().as_second();
    let events = json_lines(&std::fs::read_to_string(shared("cases/bottling.jsonl")).unwrap());
    let kept = events
        .iter()
        .filter(|event| event["type"] != "count" || seconds(event["time"].as_str().unwrap()) % every_s == 0);
    folder.write("log", kept.map(|event| format!("{event}\n")).collect::<String>());
    // Levels do not depend on the horizon, and a short one keeps the test quick.
    folder.write(
        "plant.toml",
        std::fs::read_to_string(shared("cases/bottling.toml")).unwrap().replace("horizon = 900", "horizon = 5"),
    );
    let report = folder.json(&["replay", "plant.toml", "log", "--out", "out"]);
    assert_eq!(report["warnings"], serde_json::json!([]));

    let by_time = |forecast: Value| (forecast["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap(), forecast);
    let forecasts: HashMap<_, _> = json_lines(&folder.read("out")).into_iter().map(by_time).collect();
    let truth = std::fs::read_to_string(shared("cases/bottling-levels.csv")).unwrap();
    let rows: Vec<Vec<&str>> = truth.lines().skip(1).map(|row| row.split(',').collect()).collect();
    assert_eq!(rows.len(), 721);
    let errors = [1500.0, 300.0, 1500.0, 1125.0].into_iter().zip(1..).map(|(capacity, belt)| {
        let ours = |row: &[&str]| number(&forecasts[&row[0].parse().unwrap()]["elements"][format!("c{belt}")]["parts"]);
        rows.iter().map(|row| (ours(row) - row[belt].parse::<f64>().unwrap()).abs()).sum::<f64>() / 721.0 / capacity
    });
    errors.collect()
}

#[test]
#[ignore = "needs ../shared"]
fn the_bottling_hour_is_tracked_within_one_percent_of_capacity() {
    for every_s in [5, 60, 3600] {
        let errors = level_errors(every_s);
        println!(
            "counters every {every_s} s: {:.3?} % of capacity",
            errors.iter().map(|error| 100.0 * error).collect::<Vec<_>>()
        );
        assert!(errors.iter().all(|&error| error < 0.01));
    }
}

#[test]
#[ignore = "needs ../shared"]
fn the_real_pallet_loop_replays_with_a_warning_a_score_and_its_twelve_pallets() {
    let folder = Folder::new();
    let report =
        folder.json(&["replay", &config("pallet-loop.toml"), &shared("data/pallet-loop/log.csv"), "--out", "out"]);
    assert_eq!((number(&report["events"]), number(&report["rejected"])), (148.0 + 143.0 + 50.0 + 78.0 + 126.0, 0.0));
    assert!(report["warnings"].to_string().contains("inconsistent counters"));
    let scores = report["score"].as_object().unwrap();
    assert_eq!(scores.len(), 5);
    println!("{}", report["score"]);
    assert!(scores.values().all(|score| number(&score["mae"]) < number(&score["naive_mae"])));
    // From one finish to the next while pallets wait. Station 5 misses two counts, and mostly waits itself.
    for (station, cycle_s) in [("station3", 62.0), ("station4", 40.0), ("station5", 10.5)] {
        assert!((number(&report["learned"][station]["cycle_s"]) - cycle_s).abs() < 1.0);
    }
    for forecast in json_lines(&folder.read("out")) {
        let pallets: f64 =
            forecast["elements"].as_object().unwrap().values().map(|element| number(&element["parts"])).sum();
        assert!((pallets - 12.0).abs() < 0.01, "{pallets} at {}", forecast["time"]);
    }
}

#[test]
#[ignore = "needs ../shared"]
fn the_real_belt_camera_counts_within_two_percent_with_and_without_ids() {
    let (folder, detections) = (Folder::new(), shared("data/belt-camera/detections.csv"));
    let tracks = std::fs::read_to_string(shared("data/belt-camera/tracks.csv")).unwrap();
    let tracks = (tracks.lines().next().unwrap().split(',').count() / 2) as f64;
    // The same points as MOT boxes, numbered afresh in each frame.
    let mut mot = String::new();
    for row in std::fs::read_to_string(&detections).unwrap().lines().skip(1) {
        let cells: Vec<f64> = row.split(',').map(|cell| cell.trim().parse().unwrap()).collect();
        for (id, point) in cells[2..].chunks(2).take(cells[1] as usize).enumerate() {
            mot += &format!("{},{id},{},{},70,70,1,-1,-1,-1\n", cells[0] + 1.0, point[0] - 35.0, point[1] - 35.0);
        }
    }
    folder.write("mot.txt", mot);
    for log in [detections.as_str(), "mot.txt"] {
        let report = folder.json(&["replay", &config("belt-camera.toml"), log]);
        let camera = &report["cameras"]["sorter"];
        println!("{log}: {camera}");
        assert_eq!((number(&report["events"]), number(&report["rejected"]), tracks), (3500.0, 0.0, 446.0));
        assert!((number(&camera["count"]) / tracks - 1.0).abs() < 0.02);
        // Both are under a sphere's radius.
        assert!(number(&camera["track_error_m"]) < 0.0005 && number(&camera["belt_error_m"]) < 0.002);
    }
}

#[test]
#[ignore = "needs ../shared"]
fn every_other_machine_log_replays_as_it_is() {
    let folder = Folder::new();
    for (plant, log, events, warning) in [
        ("two-stations", "pallet-loop/two-stations.txt", 297.0, None),
        ("bottling-stops", "bottling-stops/stops.csv", 2.0 * 694.0, Some("no repair time to go by")),
        ("model-factory", "model-factory-mqtt/recording.log", 317.0, Some("`deliveries` is behind")),
        // Of its 11,721 events, one gives a station's state a second time for the same instant.
        ("teaching-factory", "teaching-factory/machine-reports.csv", 11_720.0, Some("no repair time to go by")),
    ] {
        let report = folder.json(&["replay", &config(&format!("{plant}.toml")), &shared(&format!("data/{log}"))]);
        assert_eq!((number(&report["events"]), number(&report["rejected"])), (events, 0.0), "{plant}");
        match warning {
            Some(text) => assert!(report["warnings"].to_string().contains(text), "{plant}: {}", report["warnings"]),
            None => assert_eq!(report["warnings"], json!([]), "{plant}"),
        }
    }
}

/// For each real stop that lasted `age_s`, in order: the time left, the twin's p10, p50 and p90 for it
/// from the stops before, and the mean of those.
fn time_left(age_s: f64) -> Vec<(f64, [f64; 3], f64)> {
    let mut twin = tailback::Twin::new(tailback::Plant::load(config("bottling-stops.toml")).unwrap());
    let (mut cases, mut lengths_s) = (Vec::new(), Vec::new());
    for row in std::fs::read_to_string(shared("data/bottling-stops/stops.csv")).unwrap().lines().skip(1) {
        let cells: Vec<&str> = row.split(',').collect();
        let [start, end] =
            [2, 3].map(|i| format!("{}T{}Z", cells[1], cells[i]).parse::<tailback::Time>().unwrap().unix_micros());
        let report = |time: i64, state: &str| {
            json!({"time": time, "element": "line", "type": "state", "state": state}).to_string()
        };
        let length_s = (end - start) as f64 / 1e6;
        twin.apply(&report(start, "down")).unwrap();
        // Before five stops there is nothing to draw from.
        if length_s > age_s && lengths_s.len() >= 5 {
            let forecast =
                json!(twin.forecast(tailback::Time::from_unix_micros(start + (age_s * 1e6) as i64)).unwrap());
            let band = ["p10", "p50", "p90"]
                .map(|p| forecast["elements"]["line"]["repaired_in_s"][p].as_f64().unwrap_or(4.0 * 3600.0));
            cases.push((length_s - age_s, band, lengths_s.iter().sum::<f64>() / lengths_s.len() as f64));
        }
        twin.apply(&report(end, "running")).unwrap();
        lengths_s.push(length_s);
    }
    cases
}

#[test]
#[ignore = "needs ../shared"]
fn the_time_left_in_real_stops_is_in_its_band_and_beats_an_exponential_fit() {
    let young = time_left(100.0);
    let held = young.iter().filter(|(left_s, band, _)| (band[0]..=band[2]).contains(left_s)).count() as f64
        / young.len() as f64;
    let (old, shares) = (time_left(400.0), [0.1, 0.5, 0.9]);
    let pinball = |quantile: &dyn Fn(&[f64; 3], f64, usize) -> f64| {
        let losses = old.iter().flat_map(|(left_s, band, mean_s)| {
            [0, 1, 2].map(|i| {
                let error = left_s - quantile(band, *mean_s, i);
                (shares[i] * error).max((shares[i] - 1.0) * error)
            })
        });
        losses.sum::<f64>() / (3 * old.len()) as f64
    };
    let (ours, exponential) =
        (pinball(&|band, _, i| band[i]), pinball(&|_, mean_s, i| -mean_s * (1.0 - shares[i]).ln()));
    println!(
        "{held:.3} of {} in the band; pinball loss of {}: {ours:.0} s, exponential {exponential:.0} s",
        young.len(),
        old.len()
    );
    assert!((0.7..=0.9).contains(&held) && ours < exponential);
}

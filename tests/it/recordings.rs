//! Logs that Tailback did not make: a separate simulator's, and a physical line's.

use std::collections::HashMap;

use serde_json::{Value, json};

use crate::support::{Folder, config, json_lines, number, shared};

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
    assert!(scores.values().all(|score| number(&score["mae"]) < number(&score["mean_so_far_mae"])));
    // From one finish to the next while pallets wait. Station 5 mostly waits itself, so the file's 10 s may stand.
    for (station, cycle_s) in [("station3", 62.0), ("station4", 40.0), ("station5", 10.5)] {
        assert!((report["learned"][station]["cycle_s"].as_f64().unwrap_or(10.0) - cycle_s).abs() < 1.0);
    }
    for forecast in json_lines(&folder.read("out")) {
        let pallets: f64 =
            forecast["elements"].as_object().unwrap().values().map(|element| number(&element["parts"])).sum();
        assert!((pallets - 12.0).abs() < 0.01, "{pallets} at {}", forecast["time"]);
    }
}

/// The true levels of the LEGO loop's belts after each row of its log, worked out from the pallets' ids.
fn lego_levels() -> Vec<(jiff::Timestamp, HashMap<String, f64>)> {
    let log = std::fs::read_to_string(shared("data/lego-loop/log.csv")).unwrap();
    let rows: Vec<Vec<&str>> = log.lines().skip(1).map(|row| row.split(',').collect()).collect();
    let (mut levels, mut belt_of_pallet) = (HashMap::from([("c51".to_owned(), 12.0)]), HashMap::new());
    let mut history = Vec::new();
    for (i, row) in rows.iter().enumerate() {
        let [time, station, pallet, activity] = row[..] else { panic!("{row:?}") };
        if activity == "LOAD" {
            let belt = belt_of_pallet.remove(pallet).unwrap_or_else(|| "c51".to_owned());
            *levels.entry(belt).or_default() -= 1.0;
        } else if activity == "UNLOAD" {
            let next_load = rows[i..].iter().find(|later| later[2] == pallet && later[3] == "LOAD");
            let usual_next = ["2", "3", "5", "5", "1"][station.parse::<usize>().unwrap() - 1];
            let belt = format!("c{station}{}", next_load.map_or(usual_next, |later| later[1]));
            *levels.entry(belt.clone()).or_default() += 1.0;
            belt_of_pallet.insert(pallet, belt);
        }
        history.push((time.parse().unwrap(), levels.clone()));
    }
    history
}

#[test]
#[ignore = "needs ../shared"]
fn on_the_real_lego_loop_ranges_hold_the_levels_and_output_beats_the_mean_so_far() {
    let folder = Folder::new();
    let report = folder.json(&["replay", &config("lego-loop.toml"), &shared("data/lego-loop/log.csv"), "--out", "out"]);
    println!("{}", report["score"]);
    let scores = || report["score"].as_object().unwrap().values();
    let total = |field: &str| scores().map(|score| number(&score[field])).sum::<f64>();
    assert!(total("mae") < total("mean_so_far_mae"));
    assert!(scores().all(|score| number(&score["coverage"]) >= 0.75));

    // Forecasts at a change of state would weigh busy times more, so only those on the clock count.
    let time_of = |forecast: &Value| forecast["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
    let (truth, mut forecasts) = (lego_levels(), json_lines(&folder.read("out")));
    forecasts.retain(|forecast| time_of(forecast).subsec_nanosecond() == 0);
    let errors = ["c51", "c12", "c35", "c45", "c23", "c24"].map(|belt| {
        let (mut error, mut in_range) = (0.0, 0.0);
        for forecast in &forecasts {
            let levels = &truth[truth.partition_point(|(time, _)| *time <= time_of(forecast)) - 1].1;
            let level = levels.get(belt).copied().unwrap_or(0.0);
            let field = |name: &str| number(&forecast["elements"][belt][name]);
            error += (field("parts") - level).abs() / forecasts.len() as f64;
            in_range += f64::from((field("parts_min")..=field("parts_max")).contains(&level)) / forecasts.len() as f64;
        }
        println!("{belt}: off by {error:.2} pallets, in range {in_range:.2}");
        [error, in_range]
    });
    assert!(errors.iter().map(|[_, in_range]| in_range).sum::<f64>() / 6.0 >= 0.9);
    assert!(errors.iter().map(|[error, _]| error).sum::<f64>() / 6.0 < 0.2);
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
        // Near its end, both stations stand for 82 s, or about six cycles.
        ("two-stations", "pallet-loop/two-stations.txt", 297.0, "but no stop was reported"),
        ("bottling-stops", "bottling-stops/stops.csv", 2.0 * 694.0, "no repair time to go by"),
        ("model-factory", "model-factory-mqtt/recording.log", 317.0, "`deliveries` is behind"),
        // Of its 11,721 events, one gives a station's state a second time for the same instant.
        ("teaching-factory", "teaching-factory/machine-reports.csv", 11_720.0, "no repair time to go by"),
    ] {
        let report = folder.json(&["replay", &config(&format!("{plant}.toml")), &shared(&format!("data/{log}"))]);
        assert_eq!((number(&report["events"]), number(&report["rejected"])), (events, 0.0), "{plant}");
        assert!(report["warnings"].to_string().contains(warning), "{plant}: {}", report["warnings"]);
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

//! Logs: how fast they are read, and how fast a day of one is replayed.

use std::fs::File;
use std::io::{BufWriter, Write};

use crate::measure::in_turn;
use crate::support::{Folder, config};

const MACHINES: [&str; 5] = ["depalletiser", "rinser", "filler", "labeller", "packer"];
const FEEDS: &str = r#"
[advice]
enabled = false

[[feed]]
topic = "line/{element}/counter"
total = "$.good"

[[feed]]
where = { Tag = "Good" }
element = { from = "Unit" }
time = ["Date", "Time"]
timezone = "UTC"
total = "Value"
"#;

type Line = fn(jiff::Timestamp, &str, u64) -> String;

/// Each with its header.
const FORMATS: [(&str, &str, Line); 4] = [
    ("events", "", |time, id, total| format!(r#"{{"time":"{time}","element":"{id}","type":"count","total":{total}}}"#)),
    ("events as CSV", "time,element,type,total\n", |time, id, total| format!("{time},{id},count,{total}")),
    ("a table through a feed", "Date;Time;Unit;Tag;Value\n", |time, id, total| {
        format!("{};{id};Good;{total}", time.strftime("%d.%m.%Y;%H:%M:%S%.3f"))
    }),
    ("mosquitto_sub -F %J", "", |time, id, total| {
        format!(r#"{{"tst":"{time}","topic":"line/{id}/counter","qos":0,"retain":0,"payload":{{"good":{total}}}}}"#)
    }),
];

pub fn replay() {
    let (folder, plant) = (Folder::new(), config("bottling.toml"));
    folder.text(&["simulate", &plant, "--for=24h", "--record=day"]);
    let [cost] = in_turn(3, [folder.command(&["replay", &plant, "day", "--every=1min", "--out=forecasts", "--json"])]);
    let (events, forecasts) = (&cost.json()["events"], &cost.json()["forecasts"]);
    println!(
        "a simulated day: {events} events and {forecasts} forecasts in {:.1} s, {:.1} s of CPU, {:.0} MB",
        cost.wall_s, cost.cpu_s, cost.peak_mb
    );
}

pub fn read() {
    let folder = Folder::new();
    folder.write("plant.toml", include_str!("../../config/bottling.toml").to_owned() + FEEDS);
    println!("{:24}{:>10}{:>14}{:>8}{:>24}{:>8}", "", "lines", "read, a second", "MB", "and applied, a second", "MB");
    for (name, header, line) in FORMATS {
        for lines in [250_000, 1_000_000] {
            let mut log = BufWriter::new(File::create(folder.path("log")).unwrap());
            write!(log, "{header}").unwrap();
            for i in 0..lines {
                let time = jiff::Timestamp::from_second(1_772_438_400 + i as i64 / 5).unwrap();
                writeln!(log, "{}", line(time, MACHINES[i as usize % 5], 10 * (i / 5))).unwrap();
            }
            log.flush().unwrap();
            // At a time before the first event, all are read and sorted, and none is applied.
            let read = folder.command(&["forecast", "plant.toml", "log", "--at", "1772438399"]);
            let [read, all] = in_turn(3, [read, folder.command(&["forecast", "plant.toml", "log"])]);
            let [read_per_s, all_per_s] = [&read, &all].map(|cost| lines as f64 / cost.wall_s);
            println!(
                "{name:24}{lines:>10}{read_per_s:>14.0}{:>8.0}{all_per_s:>24.0}{:>8.0}",
                read.peak_mb, all.peak_mb
            );
        }
    }
}

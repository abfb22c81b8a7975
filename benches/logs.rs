//! Reading a log: events a second, and the peak memory of the command, for a short log and a long one.
//! It needs Linux for the memory.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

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

/// The least time of three runs, and the peak memory in MB.
fn measure(args: &[&str], folder: &Path) -> (f64, f64) {
    let runs = (0..3).map(|_| {
        let (began, mut peak_kb) = (Instant::now(), 0.0);
        let mut command = Command::new(env!("CARGO_BIN_EXE_tailback"));
        let mut child =
            command.args(args).current_dir(folder).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        while child.try_wait().unwrap().is_none() {
            let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap_or_default();
            let peak =
                status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim_end_matches("kB").trim().parse().ok());
            peak_kb = peak.unwrap_or(peak_kb);
            std::thread::sleep(Duration::from_millis(5));
        }
        assert!(child.wait().unwrap().success());
        (began.elapsed().as_secs_f64(), peak_kb / 1024.0)
    });
    runs.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap()
}

fn main() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("plant.toml"), include_str!("../config/bottling.toml").to_owned() + FEEDS)
        .unwrap();
    println!("{:24}{:>10}{:>14}{:>8}{:>24}{:>8}", "", "lines", "read, a second", "MB", "and applied, a second", "MB");
    for (name, header, line) in FORMATS {
        for lines in [250_000, 1_000_000] {
            let mut log = BufWriter::new(File::create(folder.path().join("log")).unwrap());
            write!(log, "{header}").unwrap();
            for i in 0..lines {
                let time = jiff::Timestamp::from_second(1_772_438_400 + i as i64 / 5).unwrap();
                writeln!(log, "{}", line(time, MACHINES[i as usize % 5], 10 * (i / 5))).unwrap();
            }
            log.flush().unwrap();
            // At a time before the first event, all are read and sorted, and none is applied.
            let (read_s, read_mb) = measure(&["forecast", "plant.toml", "log", "--at", "1772438399"], folder.path());
            let (all_s, all_mb) = measure(&["forecast", "plant.toml", "log"], folder.path());
            println!(
                "{name:24}{lines:>10}{:>14.0}{read_mb:>8.0}{:>24.0}{all_mb:>8.0}",
                lines as f64 / read_s,
                lines as f64 / all_s
            );
        }
    }
}

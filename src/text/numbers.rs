//! Rounds and formats numbers, durations and rates for people to read.

/// Formats a number with fewer decimals the larger it is, and no trailing zeros.
pub(crate) fn format_number(value: f64) -> String {
    let decimals = match value.abs() {
        100.0.. => 0,
        10.0.. => 1,
        1.0.. => 2,
        _ => 4,
    };
    round(value, decimals).to_string()
}

/// Rounds to `decimals` places, and never gives −0.
pub(crate) fn round(value: f64, decimals: i32) -> f64 {
    let scale = 10_f64.powi(decimals);
    (value * scale).round() / scale + 0.0
}

/// Rounds to `digits` significant digits.
pub(crate) fn round_significant(value: f64, digits: usize) -> f64 {
    format!("{value:.*e}", digits - 1).parse().unwrap_or(value)
}

/// Formats a share (1 is all) in whole percent.
pub(crate) fn format_percent(share: f64) -> String {
    format!("{:.0} %", 100.0 * share)
}

/// Formats a duration in seconds, minutes, hours or days, as suits its length.
pub(crate) fn format_duration(seconds: f64) -> String {
    match seconds {
        ..300.0 => format!("{} s", format_number(seconds)),
        ..7200.0 => format!("{} min", round(seconds / 60.0, 1)),
        ..172_800.0 => format!("{} h", round(seconds / 3600.0, 1)),
        _ => format!("{} days", round(seconds / 86_400.0, 1)),
    }
}

/// Formats a rate per second, minute or hour, whichever first gives a number of one or more.
pub(crate) fn format_rate(parts_per_s: f64) -> String {
    match parts_per_s {
        0.0 | 1.0.. => format!("{}/s", format_number(parts_per_s)),
        rate if rate * 60.0 >= 1.0 => format!("{}/min", format_number(rate * 60.0)),
        rate => format!("{}/h", format_number(rate * 3600.0)),
    }
}

/// Formats a time since the start to the millisecond: in seconds, or from ten minutes on as `h:mm:ss`.
pub(crate) fn format_elapsed(seconds: f64) -> String {
    let seconds = round(seconds, 3);
    let rest = round(seconds % 60.0, 3);
    match seconds {
        ..600.0 => format!("{seconds} s"),
        _ => format!(
            "{}:{:02}:{}{rest}",
            (seconds / 3600.0).floor(),
            (seconds / 60.0).floor() % 60.0,
            if rest < 10.0 { "0" } else { "" }
        ),
    }
}

/// Formats a count with its noun in the singular or plural: "1 event", "2 events".
pub(crate) fn format_count(count: impl TryInto<u64>, noun: &str) -> String {
    match count.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {noun}"),
        count => format!("{count} {noun}s"),
    }
}

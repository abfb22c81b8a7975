//! Presets with the message layouts and state codes of common gateways and standards, to keep feeds short.

/// Where a gateway's message has its batch of items, and each item's tag, value, time and quality.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct MessageLayout {
    pub batch_path: Option<&'static str>,
    pub tag_key: Option<&'static str>,
    pub value_key: Option<&'static str>,
    pub time_key: Option<&'static str>,
    /// The key of the quality flag, and the values that count as good.
    pub quality: Option<(&'static str, &'static [&'static str])>,
}

/// Pairs of a standard's state codes or names, separated by spaces, and the twin's state that they mean.
type StateCodes = &'static [(&'static str, &'static str)];

pub(super) const PRESET_NAMES: [&str; 5] = ["packml", "weihenstephan", "umh", "kepware", "siemens-edge"];

/// The values of a quality flag that count as good by default. From 192 up is good in classic OPC.
pub(super) const GOOD_QUALITY_VALUES: &[&str] = &["true", "good*", "ok", "192..255"];

/// The layout of a metric, as the Sparkplug reader hands it on.
pub(super) const SPARKPLUG_LAYOUT: MessageLayout = MessageLayout {
    batch_path: None,
    tag_key: Some("name"),
    value_key: Some("value"),
    time_key: Some("timestamp"),
    quality: Some(("quality", &["192..255"])),
};

pub(super) fn message_layout(name: &str) -> Option<MessageLayout> {
    let batch = |each, value, time, quality| MessageLayout {
        batch_path: Some(each),
        tag_key: Some("id"),
        value_key: Some(value),
        time_key: Some(time),
        quality: Some(quality),
    };
    match name {
        "kepware" => Some(batch("$.values[*]", "v", "t", ("q", &["true"]))),
        "siemens-edge" => Some(batch("$..vals[*]", "val", "ts", ("qc", &["2..3"]))),
        _ => None,
    }
}

/// The state codes of the preset `name`, with their names where the standard has some.
pub(super) fn state_codes(name: &str) -> Option<StateCodes> {
    match name {
        "packml" => Some(PACKML_STATES),
        "weihenstephan" => Some(WEIHENSTEPHAN_STATES),
        "umh" => Some(UMH_STATES),
        _ => None,
    }
}

/// PackML's states. A machine goes from Aborted to Execute by way of Stopped and Idle, all of which is one repair.
const PACKML_STATES: StateCodes = &[
    ("0 undefined", "ignore"),
    ("1 clearing", "down"),
    ("2 stopped", "stopped"),
    ("3 starting", "ignore"),
    ("4 idle", "stopped"),
    ("5 suspended", "suspended"),
    ("6 execute", "running"),
    ("7 stopping", "stopped"),
    ("8 aborting", "down"),
    ("9 aborted", "down"),
    ("10 holding", "down"),
    ("11 held", "down"),
    ("12 unholding", "down"),
    ("13 suspending", "suspended"),
    ("14 unsuspending", "ignore"),
    ("15 resetting", "stopped"),
    ("16 completing", "idle"),
    ("17 complete completed", "idle"),
];

const WEIHENSTEPHAN_STATES: StateCodes = &[
    ("0 2", "ignore"),
    ("1 4 256", "stopped"),
    ("8", "starved"),
    ("16", "blocked"),
    // Lack and tailback on a branch, such as that of the caps, say nothing of the main line's belts.
    ("32 64 512 1024 2048 4096", "down"),
    ("128", "running"),
    ("32768 -32768", "idle"),
];

const UMH_STATES: StateCodes = &[
    ("10000..29999", "running"),
    ("30000..39999", "ignore"),
    ("60000..69999", "starved"),
    ("70000..79999", "blocked"),
    ("40000..59999 80000..99999 180000..229999", "down"),
    ("100000..179999", "idle"),
];

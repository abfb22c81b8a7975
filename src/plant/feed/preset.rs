//! What common gateways and standards have in common, so that a feed need not spell it out.

/// Where in a gateway's message things are.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Envelope {
    pub each: Option<&'static str>,
    pub tag: Option<&'static str>,
    pub value: Option<&'static str>,
    pub time: Option<&'static str>,
    /// The flag, and its good values.
    pub quality: Option<(&'static str, &'static [&'static str])>,
}

type States = &'static [(&'static str, &'static str)];

pub(super) const NAMES: [&str; 5] = ["packml", "weihenstephan", "umh", "kepware", "siemens-edge"];

/// What a flag is good at unless a feed says otherwise. From 192 up is good in classic OPC.
pub(super) const GOOD: &[&str] = &["true", "good*", "ok", "192..255"];

/// A metric, as the Sparkplug reader hands it on.
pub(super) const SPARKPLUG: Envelope = Envelope {
    each: None,
    tag: Some("name"),
    value: Some("value"),
    time: Some("timestamp"),
    quality: Some(("quality", &["192..255"])),
};

pub(super) fn envelope(name: &str) -> Option<Envelope> {
    let batch = |each, value, time, quality| Envelope {
        each: Some(each),
        tag: Some("id"),
        value: Some(value),
        time: Some(time),
        quality: Some(quality),
    };
    match name {
        "kepware" => Some(batch("$.values[*]", "v", "t", ("q", &["true"]))),
        "siemens-edge" => Some(batch("$..vals[*]", "val", "ts", ("qc", &["2..3"]))),
        _ => None,
    }
}

/// Numbers, and the names that go with them where a standard has some.
pub(super) fn states(name: &str) -> Option<States> {
    match name {
        "packml" => Some(PACKML),
        "weihenstephan" => Some(WEIHENSTEPHAN),
        "umh" => Some(UMH),
        _ => None,
    }
}

/// A machine goes from Aborted to Execute by way of Stopped and Idle, and all of that is one repair.
const PACKML: States = &[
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

const WEIHENSTEPHAN: States = &[
    ("0 2", "ignore"),
    ("1 4 256", "stopped"),
    ("8", "starved"),
    ("16", "blocked"),
    // Lack and tailback on a branch, such as that of the caps, say nothing of the main line's belts.
    ("32 64 512 1024 2048 4096", "down"),
    ("128", "running"),
    ("32768 -32768", "idle"),
];

const UMH: States = &[
    ("10000..29999", "running"),
    ("30000..39999", "ignore"),
    ("60000..69999", "starved"),
    ("70000..79999", "blocked"),
    ("40000..59999 80000..99999 180000..229999", "down"),
    ("100000..179999", "idle"),
];

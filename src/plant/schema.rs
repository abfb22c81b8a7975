//! The tables of a plant file, as types. They give its JSON Schema, and the keys that the reader allows.
//! Values are read elsewhere, where an error can point at its line.

#![expect(dead_code, reason = "only the schemas of these types are used")]

use std::collections::BTreeMap;
use std::sync::LazyLock;

use schemars::{JsonSchema, Schema, schema_for};
use serde_json::Value;

pub(crate) static SCHEMA: LazyLock<Schema> = LazyLock::new(|| schema_for!(PlantFile));

/// The keys that the schema allows in the table `T`.
pub(super) fn keys<T: JsonSchema>() -> Vec<&'static str> {
    let table = SCHEMA.as_value()["$defs"].get(&*T::schema_name()).unwrap_or(SCHEMA.as_value());
    table["properties"].as_object().into_iter().flat_map(|keys| keys.keys().map(String::as_str)).collect()
}

#[derive(JsonSchema)]
#[schemars(untagged, inline)]
enum Either<A, B> {
    One(A),
    Other(B),
}

/// A number in metres, seconds and parts, or a text with a unit, as in "600/min".
#[derive(JsonSchema)]
#[schemars(untagged)]
pub(crate) enum Quantity {
    Number(f64),
    Text(String),
}

type OneOrMany<T> = Either<T, Vec<T>>;
type Points = Vec<[Quantity; 2]>;

/// A production line, and how its twin is run.
#[derive(JsonSchema)]
#[schemars(deny_unknown_fields, title = "Tailback plant file")]
pub(super) struct PlantFile {
    /// The plant's name, which is the second level of its MQTT topics.
    name: String,
    /// The model's time step. By default it is chosen from the plant.
    step: Option<Quantity>,
    /// Whether rates, stops and shares are learned (true).
    learn: Option<bool>,
    forecast: Option<Forecast>,
    advice: Option<Advice>,
    mqtt: Option<Mqtt>,
    store: Option<Store>,
    http: Option<Http>,
    source: Option<Vec<Source>>,
    conveyor: Option<Vec<Conveyor>>,
    machine: Option<Vec<Machine>>,
    buffer: Option<Vec<Buffer>>,
    surface: Option<Vec<Surface>>,
    sink: Option<Vec<Sink>>,
    crew: Option<Vec<Crew>>,
    camera: Option<Vec<Camera>>,
    feed: Option<Vec<Feed>>,
    input: Option<Input>,
    alerts: Option<Alerts>,
}

#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Forecast {
    /// How far ahead each forecast looks (15 min).
    horizon: Option<Quantity>,
    /// Simulation runs in each forecast (256).
    runs: Option<u32>,
    /// The period of forecasts (5 s).
    every: Option<Quantity>,
    seed: Option<u64>,
    /// The shortest standstill that counts as blocked or starved (2 s).
    min_stop: Option<Quantity>,
    /// How far surfaces run ahead for each forecast (3 s).
    look_ahead: Option<Quantity>,
}

#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Advice {
    enabled: Option<bool>,
    /// The share of long-run output that the advice may cost (0.01).
    max_output_loss: Option<Quantity>,
}

#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Alerts {
    /// How long the cause of an alert must be gone before the alert clears (10 s).
    clear_after: Option<Quantity>,
}

#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Mqtt {
    /// The plant's broker. Without one, an embedded one runs.
    url: Option<String>,
    /// Where the embedded broker listens (127.0.0.1:1883).
    listen: Option<Either<String, u16>>,
    /// Where the embedded broker listens for MQTT over WebSocket (nowhere).
    ws_listen: Option<Either<String, u16>>,
    client_id: Option<String>,
    username: Option<String>,
    password_file: Option<String>,
    ca_file: Option<String>,
    cert_file: Option<String>,
    key_file: Option<String>,
}

#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Store {
    /// A SQLite file, or postgres://USER@HOST/DATABASE.
    url: Option<String>,
    password_file: Option<String>,
    /// How long events are kept: a time, or "forever" (90 d).
    keep_events: Option<Quantity>,
    /// How long forecasts are kept: a time, or "forever" (7 d).
    keep_forecasts: Option<Quantity>,
    /// How long camera frames are kept: a time, or "forever" (1 h).
    keep_frames: Option<Quantity>,
}

#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Http {
    /// Where the dashboard and the API are served (127.0.0.1:8642).
    listen: Option<Either<String, u16>>,
    token_file: Option<String>,
}

#[derive(JsonSchema)]
struct ElementKeys {
    /// The element's name in events and forecasts.
    id: String,
    /// The element's column and row on the dashboard's map, each from 1.
    position: Option<[u16; 2]>,
}

#[derive(JsonSchema)]
struct OutflowKeys {
    /// The element or elements that parts go to next.
    to: OneOrMany<String>,
    /// With several elements in `to`: their shares, "overflow" or "shortest".
    split: Option<Either<String, Vec<Quantity>>>,
    /// How a split by shares picks each part's branch: "turns" (default) or "chance".
    split_by: Option<String>,
}

#[derive(JsonSchema)]
struct MergeKeys {
    /// How several feeding elements merge: "fair" (default), "equal", or their ids in order of priority.
    merge: Option<OneOrMany<String>>,
}

#[derive(JsonSchema)]
struct PartHolderKeys {
    #[schemars(flatten)]
    element_keys: ElementKeys,
    #[schemars(flatten)]
    outflow_keys: OutflowKeys,
    #[schemars(flatten)]
    merge_keys: MergeKeys,
    /// Parts at the start (0).
    initial: Option<Quantity>,
}

#[derive(JsonSchema)]
struct BeltElementKeys {
    #[schemars(flatten)]
    part_holder_keys: PartHolderKeys,
    /// The share of the capacity at which a back-up sensor closes the entry (1).
    stop_at: Option<Quantity>,
    /// The share of the capacity at which the back-up sensor opens the entry again (`stop_at`).
    restart_at: Option<Quantity>,
}

#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Source {
    #[schemars(flatten)]
    element_keys: ElementKeys,
    #[schemars(flatten)]
    outflow_keys: OutflowKeys,
    /// The rate at which the source offers parts.
    rate: Quantity,
    /// The highest rate that advice may ask for (`rate`).
    max_rate: Option<Quantity>,
}

/// A conveyor needs `length` with `speed`, or `travel`; and `capacity`, or `pitch` with `length`.
#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Conveyor {
    #[schemars(flatten)]
    belt_element_keys: BeltElementKeys,
    length: Option<Quantity>,
    speed: Option<Quantity>,
    travel: Option<Quantity>,
    capacity: Option<Quantity>,
    /// The length that one part takes up in a queue.
    pitch: Option<Quantity>,
    lanes: Option<u16>,
    /// "flow" (default), or "parts" for whole ones.
    model: Option<String>,
    /// If false, the whole belt halts when its exit is blocked (true).
    accumulates: Option<bool>,
}

/// A machine needs `rate` or `cycle`.
#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Machine {
    #[schemars(flatten)]
    part_holder_keys: PartHolderKeys,
    /// The machine's top rate, in parts going in.
    rate: Option<Quantity>,
    cycle: Option<Quantity>,
    /// The standard deviation of a cycle, as a share of its mean (0).
    cycle_cv: Option<Quantity>,
    /// The distribution of a cycle's time: "lognormal" (default) or "gamma".
    cycle_law: Option<String>,
    /// The number of parts that fit inside the machine, or inside each of its `parallel` stations (0, or 1 with
    /// `parallel`).
    holds: Option<Quantity>,
    /// The number of like stations, each with the machine's `cycle` or `rate` (1).
    parallel: Option<u32>,
    /// The parts that start together and leave together, one `cycle` later.
    batch: Option<Quantity>,
    /// A smaller batch starts once its first part has waited this long.
    batch_wait: Option<Quantity>,
    /// Assembly: the parts that one cycle takes from each element that feeds the machine.
    needs: Option<BTreeMap<String, Quantity>>,
    /// The parts that one cycle hands to each element in `to`.
    gives: Option<BTreeMap<String, Quantity>>,
    /// Speed control by the level of a conveyor or buffer. The first active rule sets the rate.
    speeds: Option<Vec<SpeedRule>>,
    /// The id of the crew whose free member each repair waits for.
    crew: Option<String>,
    /// Mean running time between failures. Time spent blocked or starved does not count.
    mtbf: Option<Quantity>,
    /// Mean repair time.
    mttr: Option<Quantity>,
    /// The standard deviation of a repair, as a share of its mean (1).
    repair_cv: Option<Quantity>,
    /// The times by which shares of the repairs are done, as in { p10 = 40, p50 = 90 }.
    repair_shape: Option<BTreeMap<String, Quantity>>,
    /// The wait before the machine restarts after being blocked or starved (0).
    restart_delay: Option<Quantity>,
    /// The share of parts that the machine discards (0).
    scrap: Option<Quantity>,
    /// Parts in for each part out (1).
    pack: Option<Quantity>,
}

/// A speed rule needs `above` or `below`.
#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct SpeedRule {
    /// The conveyor, buffer or surface whose level is watched.
    when: String,
    /// The rule begins when the level has risen to this share of the capacity.
    above: Option<Quantity>,
    /// The rule begins when the level has fallen to this share of the capacity.
    below: Option<Quantity>,
    /// The share of the capacity at which the rule ends (the one at which it begins).
    until: Option<Quantity>,
    /// The machine's rate while the rule is active.
    rate: Quantity,
}

/// People who repair machines, the oldest stop first.
#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Crew {
    id: String,
    /// The number of repairs that can go on at once (1).
    size: Option<u32>,
}

#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Buffer {
    #[schemars(flatten)]
    part_holder_keys: PartHolderKeys,
    /// Unlimited if absent.
    capacity: Option<Quantity>,
}

/// Belts seen from above. It needs `speed` or `belts`.
#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Surface {
    #[schemars(flatten)]
    belt_element_keys: BeltElementKeys,
    /// Where the `initial` parts are, if not at the exit.
    initial_area: Option<Points>,
    /// "particles" (the default), "density" or "galerkin".
    model: Option<String>,
    density: Option<Density>,
    /// The surface's corners, in order.
    outline: Points,
    /// A stretch of one edge of the outline, or a list of them.
    entry: OneOrMany<Points>,
    exit: OneOrMany<Points>,
    guides: Option<OneOrMany<Points>>,
    /// The speed of a belt that runs along x under the whole surface.
    speed: Option<Quantity>,
    belts: Option<OneOrMany<Belt>>,
    /// The radius of a part.
    radius: Quantity,
    friction: Option<Friction>,
    /// The share of its speed with which a part bounces back (0.4).
    restitution: Option<Quantity>,
}

/// Settings of the "density" and "galerkin" models.
#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Density {
    /// The side of a cell, or the longest side of a triangle.
    cell: Option<Quantity>,
    step: Option<Quantity>,
    /// "extended" (the default) or "simple".
    flow: Option<String>,
    /// The speed at which packed parts give way, at most (twice that of the fastest belt).
    push: Option<Quantity>,
    /// The distance over which packed parts push each other, as a standard deviation.
    kernel: Option<Quantity>,
    /// "sharp" or "smooth".
    heaviside: Option<String>,
    /// The density at which belts squeeze a pile no further (1.2), or false.
    ceiling: Option<Either<Quantity, bool>>,
    /// The degree of the polynomials, from 1 to 11 (2).
    degree: Option<u8>,
    /// "ssp" (the default) or "euler".
    stepping: Option<String>,
    /// The order of the exponential filter (6), or false.
    filter: Option<Either<u8, bool>>,
    /// Whether densities below zero or above the ceiling are flattened out (true).
    limiter: Option<bool>,
}

#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Belt {
    speed: Quantity,
    /// The belt's direction, in degrees from x towards y (0).
    direction: Option<Quantity>,
    area: Option<Points>,
}

#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Friction {
    parts: Option<Quantity>,
    guides: Option<Quantity>,
    belt: Option<Quantity>,
}

#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Sink {
    #[schemars(flatten)]
    element_keys: ElementKeys,
    #[schemars(flatten)]
    merge_keys: MergeKeys,
    /// Unlimited if absent.
    rate: Option<Quantity>,
}

#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Camera {
    id: String,
    /// The conveyor or surface that the camera watches.
    element: String,
    /// What the camera sees: [from, to], or on a surface a list of corners (all).
    view: Option<Either<[Quantity; 2], Points>>,
    calibration: Option<Vec<Mark>>,
    /// Frames a second, in files and in simulations (30).
    fps: Option<Quantity>,
    /// The counting line: an x, or two points.
    count_at: Option<Either<Quantity, Points>>,
    hysteresis: Option<Quantity>,
}

// One point of a camera's calibration. (A doc comment here would be published in the schema.)
#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Mark {
    pixel: [Quantity; 2],
    at: [Quantity; 2],
}

#[derive(JsonSchema)]
struct TimeFormatKeys {
    /// The time zone of timestamps that name none, as in "Europe/Rome".
    timezone: Option<String>,
    /// "dmy", "mdy" or "ymd".
    date_order: Option<String>,
    time_format: Option<String>,
}

/// How to read logs and messages that do not state their time zone, encoding and the like.
#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Input {
    #[schemars(flatten)]
    time_format_keys: TimeFormatKeys,
    /// The code page of files that are not Unicode.
    encoding: Option<String>,
    /// The decimal mark: "," or ".".
    decimal: Option<String>,
    sheet: Option<String>,
    /// How long the whole plant may send no events before its data counts as stale.
    stale_after: Option<Quantity>,
    /// Whether Sparkplug nodes may be asked for a rebirth (true).
    rebirth: Option<bool>,
}

/// Which foreign messages or table rows become which events.
#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Feed {
    element: Option<Field>,
    r#type: Option<Field>,
    state: Option<Field>,
    total: Option<Field>,
    add: Option<Field>,
    rate: Option<Field>,
    parts: Option<Field>,
    covered: Option<Field>,
    online: Option<Field>,
    at: Option<Field>,
    cancel: Option<Field>,
    id: Option<Field>,
    time: Option<Field>,
    until: Option<Field>,
    start: Option<Field>,
    end: Option<Field>,
    duration: Option<Field>,
    /// An MQTT filter, in which {name} is a wildcard that keeps what it matches.
    topic: Option<String>,
    /// "group/node" or "group/node/device".
    sparkplug: Option<String>,
    preset: Option<OneOrMany<String>>,
    /// A JSONPath to the items of a batch.
    each: Option<String>,
    /// A pattern for an item's name.
    tag: Option<Value>,
    /// Conditions that a message or row must meet.
    r#where: Option<BTreeMap<String, Value>>,
    /// Like `where`, but an event is made only when the conditions start to hold.
    becomes: Option<BTreeMap<String, Value>>,
    quality: Option<Either<String, Quality>>,
    /// Which time events get: "sender" (default) or "receipt".
    clock: Option<String>,
    /// How long the feed may send no events before its data counts as stale.
    stale_after: Option<Quantity>,
    #[schemars(flatten)]
    time_format_keys: TimeFormatKeys,
}

/// A field of an event: a fixed value, or where to read it.
#[derive(JsonSchema)]
#[schemars(untagged)]
enum Field {
    Text(OneOrMany<String>),
    Number(f64),
    Flag(bool),
    Read(Reading),
}

// Where to read a field of an event, and how to convert the value.
#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Reading {
    from: Option<OneOrMany<String>>,
    map: Option<BTreeMap<String, Value>>,
    scale: Option<Quantity>,
    unit: Option<String>,
}

#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
pub(super) struct Quality {
    from: String,
    good: Value,
}

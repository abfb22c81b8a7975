//! Sparkplug B: tracks each edge node's births, deaths and sequence numbers, and hands its metrics to the feeds.

pub(super) mod payload;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use prost::Message as _;
use serde_json::{Value, json};

use self::payload::{BOOLEAN, Datum, Metric, Payload};
use super::clocks::Delivery;
use super::mapper::{Mapper, Taker};
use super::message::{self, Fate, Message, Outcome};
use super::record::Record;
use crate::event::{Event, Report, check_items};
use crate::plant::feed::{Feed, Source, Topic};
use crate::plant::topic::SPARKPLUG;
use crate::plant::{ElementId, Plant};
use crate::text::quote;
use crate::time::Time;

/// The pause after the first rebirth request. The pause doubles with each request until a birth comes.
const MIN_REBIRTH_PAUSE_S: f64 = 5.0;
const MAX_REBIRTH_PAUSE_S: f64 = 300.0;
const GAP_SHOWN_FOR_S: f64 = 600.0;
const MAX_NODES: usize = 10_000;

/// Returns the MQTT filter for all messages of an edge node. A gap in the sequence can only be seen in all of them,
/// whichever device a feed is about.
pub(super) fn filter(node: &Topic) -> String {
    let [group, node] = [0, 1].map(|level| node.levels()[level].literal().unwrap_or("+"));
    format!("{SPARKPLUG}{group}/+/{node}/#")
}

/// The session state of each Sparkplug edge node, keyed by `group/node`.
#[derive(Default)]
pub(super) struct Nodes(BTreeMap<String, Node>);

#[derive(Default)]
struct Node {
    is_born: bool,
    /// The `bdSeq` of the node's last birth, which pairs a death with its connection.
    birth_seq: Option<u64>,
    /// The `seq` and the timestamp of the node's last message.
    last: Option<(u64, Option<u64>)>,
    /// Metric names by device and alias, as not every publisher keeps aliases unique within a node.
    names: HashMap<(String, u64), String>,
    /// The Sparkplug datatype that the birth declared, by device and metric name.
    datatypes: HashMap<(String, String), u32>,
    /// Each device with the elements that it has reported on, which go offline when it dies.
    elements: BTreeSet<(String, ElementId)>,
    newest: Option<Time>,
    wants_birth: bool,
    /// When a rebirth was last requested, and the pause in seconds before the next request.
    asked: Option<(Time, f64)>,
    lacks_names: bool,
    /// Set once a gap in `seq` has been seen. Holds the time of receipt of the latest gap, if that is known.
    gap: Option<Option<Time>>,
}

impl Nodes {
    pub fn without_elements(mut self) -> Self {
        self.0.values_mut().for_each(|node| node.elements.clear());
        self
    }

    pub fn forget_times(&mut self) {
        self.0.values_mut().for_each(|node| (node.newest, node.gap) = (None, None));
    }

    /// Marks every known node, and each node that a feed names without wildcards, as due for a rebirth request.
    pub fn expect_births(&mut self, plant: &Plant) {
        for feed in &plant.feeds {
            if let Source::Sparkplug(topic) = &feed.source
                && let [Some(group), Some(node)] = [0, 1].map(|level| topic.levels()[level].literal())
            {
                self.0.entry(format!("{group}/{node}")).or_default();
            }
        }
        self.0.values_mut().for_each(|node| (node.wants_birth, node.asked) = (true, None));
    }

    /// Returns the topic and payload of each rebirth request that is due, and doubles that node's pause.
    pub fn requests(&mut self, now: Time) -> Vec<(String, Vec<u8>)> {
        let is_due = |node: &Node| {
            node.wants_birth && node.asked.is_none_or(|(asked, pause_s)| now.since(asked).abs() >= pause_s)
        };
        let requests = self.0.iter_mut().filter(|(_, node)| is_due(node)).map(|(name, node)| {
            let pause_s =
                node.asked.map_or(0.0, |(_, pause_s)| 2.0 * pause_s).clamp(MIN_REBIRTH_PAUSE_S, MAX_REBIRTH_PAUSE_S);
            node.asked = Some((now, pause_s));
            let timestamp = Some(now.unix_micros() as u64 / 1000);
            let (name_of, value) = (Some("Node Control/Rebirth".to_owned()), Some(Datum::Boolean(true)));
            let metrics =
                vec![Metric { name: name_of, timestamp, datatype: Some(BOOLEAN), value, ..Metric::default() }];
            (
                format!("{SPARKPLUG}{}", name.replace('/', "/NCMD/")),
                Payload { timestamp, metrics, seq: None }.encode_to_vec(),
            )
        });
        requests.collect()
    }

    pub fn lacks_names(&self) -> bool {
        self.0.values().any(|node| node.lacks_names)
    }

    pub fn warnings(&self, now: Option<Time>) -> Vec<String> {
        let is_recent = |gap: Option<Time>| now.zip(gap).is_none_or(|(now, gap)| now.since(gap) < GAP_SHOWN_FOR_S);
        let warnings = self.0.iter().flat_map(|(name, node)| {
            let gap = node.gap.is_some_and(is_recent).then_some("has a gap in its sequence, so messages were lost");
            let unnamed =
                node.lacks_names.then_some("sends aliases whose birth was missed, so its data cannot be read");
            gap.into_iter().chain(unnamed).map(move |what| format!("the Sparkplug node {} {what}", quote(name)))
        });
        warnings.collect()
    }
}

impl Node {
    /// Updates the node's session from a message, and notes any gap in `seq`. Returns false if the message is a
    /// duplicate.
    fn follow(&mut self, kind: &str, payload: &Payload, received: Option<Time>) -> bool {
        if kind == "NBIRTH" {
            // The time of the last request survives a birth, so a node with constant gaps is not asked without pause.
            let asked = self.asked.map(|(asked, _)| (asked, MIN_REBIRTH_PAUSE_S));
            let (elements, newest, gap) = (std::mem::take(&mut self.elements), self.newest, self.gap);
            *self =
                Self { is_born: true, birth_seq: birth_seq(payload), asked, elements, newest, gap, ..Self::default() };
        }
        self.wants_birth |= !self.is_born;
        let Some(seq) = payload.seq else { return true };
        match self.last.replace((seq, payload.timestamp)) {
            Some(last) if last == (seq, payload.timestamp) && last.1.is_some() => return false,
            Some((last, _)) if seq != last.wrapping_add(1) % 256 => {
                (self.gap, self.wants_birth) = (Some(received), true)
            }
            _ => {}
        }
        true
    }

    /// Appends a metric to `items` as JSON, with its alias resolved. A template gives one item per member, named
    /// `template/member`.
    fn flatten(
        &mut self,
        device: &str,
        prefix: &str,
        metric: &Metric,
        time: Option<u64>,
        is_birth: bool,
        items: &mut Vec<Value>,
    ) {
        let alias = metric.alias.map(|alias| (device.to_owned(), alias));
        let named = metric.name.as_ref().filter(|name| !name.is_empty()).map(|name| format!("{prefix}{name}"));
        let Some(name) = named.or_else(|| self.names.get(alias.as_ref()?).cloned()) else {
            (self.lacks_names, self.wants_birth) = (true, true);
            return items.push(json!({"alias": metric.alias, "value": metric.json(metric.datatype)}));
        };
        let key = (device.to_owned(), name.clone());
        let datatype = metric.datatype.filter(|&datatype| datatype != 0).or(self.datatypes.get(&key).copied());
        if is_birth {
            self.names.extend(alias.map(|alias| (alias, name.clone())));
            self.datatypes.extend(datatype.map(|datatype| (key, datatype)));
        }
        // In a birth, a metric's timestamp is that of its last change, but its value holds now: use the message's time.
        let time = if is_birth { time } else { metric.timestamp.or(time) };
        match &metric.value {
            Some(Datum::Template(template)) => {
                for member in template.metrics.iter().filter(|_| !template.is_definition) {
                    self.flatten(device, &format!("{name}/"), member, time, is_birth, items);
                }
            }
            _ => items.push(
                json!({"name": name, "value": metric.json(datatype), "timestamp": time, "quality": metric.quality()}),
            ),
        }
    }

    /// Returns an offline event for each element that a dead node or device reported on. A death is an MQTT will,
    /// written on connecting, so only its time of receipt tells when the node died.
    fn mourn(&mut self, device: Option<&str>, received: Option<Time>) -> Vec<Outcome> {
        let Some(time) = received.max(self.newest.map(|newest| newest.plus(1e-6))) else { return Vec::new() };
        let lost = self.elements.iter().filter(|(other, _)| device.is_none_or(|device| device == other));
        let lost: BTreeSet<ElementId> = lost.map(|&(_, element)| element).collect();
        let event = |element| Event { time, element, id: None, report: Report::Feed { online: false, of: None } };
        lost.into_iter().map(|element| Fate::Event(event(element).into()).into()).collect()
    }
}

fn birth_seq(payload: &Payload) -> Option<u64> {
    payload.metrics.iter().find(|metric| metric.name.as_deref() == Some("bdSeq"))?.json(None).as_u64()
}

fn unused(why: &'static str) -> Vec<Outcome> {
    vec![Fate::Unused(why.into()).into()]
}

impl Nodes {
    /// Updates the state of the message's node, and maps its metrics. A node that no feed names is read only with
    /// `reads_all_nodes`.
    pub fn translate(
        &mut self,
        mapper: &mut Mapper,
        plant: &Plant,
        message: &Message,
        reads_all_nodes: bool,
    ) -> Vec<Outcome> {
        let levels: Vec<&str> = message.topic.split('/').skip(1).collect();
        let (group, kind, edge, device) = match levels[..] {
            [_, "NCMD" | "DCMD", ..] | ["STATE", ..] => return unused("a command or a host's state"),
            [group, kind, edge] => (group, kind, edge, ""),
            [group, kind, edge, device] => (group, kind, edge, device),
            _ => return unused("no Sparkplug topic"),
        };
        let feeds = || {
            plant.feeds.iter().filter_map(|feed: &Feed| {
                if let Source::Sparkplug(topic) = &feed.source { Some((feed, topic)) } else { None }
            })
        };
        let is_level = |topic: &Topic, level: usize, text: &str| topic.matches_level(level, text, &mut Vec::new());
        let is_wanted = feeds().any(|(_, topic)| is_level(topic, 0, group) && is_level(topic, 1, edge));
        let name = format!("{group}/{edge}");
        if !is_wanted && !reads_all_nodes || self.0.len() >= MAX_NODES && !self.0.contains_key(&name) {
            return unused("no feed has this Sparkplug node");
        }
        let payload = match message.payload {
            message::Payload::Bytes(bytes) => Payload::decode(bytes).ok(),
            message::Payload::Json(_) => None,
        };
        let Some(payload) = payload else {
            return vec![
                Fate::Refused("this is no Sparkplug B payload; a log must keep it as hex or Base64".to_owned()).into(),
            ];
        };
        if let Err(cause) = check_items(payload.metrics.len()) {
            return vec![Fate::Refused(cause).into()];
        }
        let mut node = self.0.remove(&name).unwrap_or_default();
        let mut outcomes = match kind {
            // The death message of an earlier connection may arrive after the next birth.
            "NDEATH"
                if node
                    .birth_seq
                    .zip(birth_seq(&payload))
                    .is_some_and(|(born, dead)| (1..128).contains(&(born.wrapping_sub(dead) % 256))) =>
            {
                unused("the death of an earlier connection")
            }
            "NDEATH" if message.retained => unused("an old death"),
            "NDEATH" => {
                (node.is_born, node.last, node.wants_birth) = (false, None, false);
                node.mourn(None, message.received)
            }
            _ if !node.follow(kind, &payload, message.received) => unused("a repeated message"),
            "DDEATH" => node.mourn(Some(device), message.received),
            _ => {
                let path = if device.is_empty() { name.clone() } else { format!("{name}/{device}") };
                let takers: Vec<Taker> =
                    feeds().filter_map(|(feed, topic)| Some((feed, topic.matches(&path)?))).collect();
                let (is_birth, mut items) = (kind.ends_with("BIRTH"), Vec::new());
                payload
                    .metrics
                    .iter()
                    .for_each(|metric| node.flatten(device, "", metric, payload.timestamp, is_birth, &mut items));
                let mut outcomes = map_metrics(mapper, plant, &takers, &items, message.received);
                let delivery = match payload.metrics.iter().any(|metric| metric.is_historical) {
                    true => Delivery::Historical,
                    false if message.retained => Delivery::Retained,
                    false => Delivery::Live,
                };
                mapper.settle(&mut outcomes, message.received, is_birth || message.retained, delivery);
                for outcome in &outcomes {
                    if let Fate::Event(draft) = &outcome.fate {
                        node.elements.insert((device.to_owned(), draft.event.element));
                        node.newest = node.newest.max(Some(draft.event.time));
                    }
                }
                outcomes
            }
        };
        if outcomes.is_empty() {
            outcomes = unused("it has no metric that a feed reads");
        }
        if !is_wanted {
            (node.wants_birth, node.lacks_names, node.gap) = (false, false, None);
        }
        self.0.insert(name, node);
        outcomes
    }
}

fn map_metrics(
    mapper: &mut Mapper,
    plant: &Plant,
    takers: &[Taker],
    items: &[Value],
    received: Option<Time>,
) -> Vec<Outcome> {
    let mut outcomes = Vec::new();
    for item in items {
        let first = outcomes.len();
        match item["name"].is_null() {
            true => outcomes.extend(unused("an alias whose birth was missed")),
            false => mapper.offer(plant, takers.iter(), Record::Json { item, whole: item }, received, &mut outcomes),
        }
        for outcome in outcomes[first..].iter_mut().filter(|_| mapper.keeps_items) {
            (outcome.item, outcome.tag) = (Some(item.to_string()), item["name"].as_str().map(str::to_owned));
        }
    }
    outcomes
}

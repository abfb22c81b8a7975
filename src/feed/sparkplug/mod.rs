//! Sparkplug B: tracks each edge node's births, deaths and sequence numbers, and hands its metrics to the feeds.

pub(super) mod payload;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use prost::Message as _;
use serde_json::{Value, json};

use self::payload::{BOOLEAN_DATATYPE, Metric, MetricValue, Payload};
use super::clocks::Delivery;
use super::mapper::{Mapper, MatchedFeed};
use super::message::{self, ItemResult, Message, MessageResult};
use super::record::Record;
use crate::event::{Event, Report, check_item_count};
use crate::plant::feed::{Feed, FeedSource, TopicPattern};
use crate::plant::topic::SPARKPLUG_PREFIX;
use crate::plant::{ElementId, Plant};
use crate::text::quote;
use crate::time::Time;

/// The pause after the first rebirth request. The pause doubles with each request until a birth comes.
const MIN_REBIRTH_PAUSE_S: f64 = 5.0;
const MAX_REBIRTH_PAUSE_S: f64 = 300.0;
const GAP_WARNING_DURATION_S: f64 = 600.0;
const MAX_NODES: usize = 10_000;

/// Returns the MQTT filter for all messages of an edge node. A gap in the sequence can only be seen in all of them,
/// whichever device a feed is about.
pub(super) fn subscription_filter(node: &TopicPattern) -> String {
    let [group, node] = [0, 1].map(|level| node.levels()[level].literal().unwrap_or("+"));
    format!("{SPARKPLUG_PREFIX}{group}/+/{node}/#")
}

/// The session state of each Sparkplug edge node, keyed by `group/node`.
#[derive(Default)]
pub(super) struct EdgeNodes(BTreeMap<String, EdgeNode>);

#[derive(Default)]
struct EdgeNode {
    is_born: bool,
    /// The `bdSeq` of the node's last birth, which pairs a death with its connection.
    birth_seq: Option<u64>,
    /// The `seq` and the timestamp of the node's last message.
    last_message: Option<(u64, Option<u64>)>,
    /// Metric names by device and alias, as not every publisher keeps aliases unique within a node.
    names_by_alias: HashMap<(String, u64), String>,
    /// The Sparkplug datatype that the birth declared, by device and metric name.
    datatypes: HashMap<(String, String), u32>,
    /// Each device with the elements that it has reported on, which go offline when it dies.
    reported_elements: BTreeSet<(String, ElementId)>,
    newest_event_time: Option<Time>,
    needs_rebirth: bool,
    /// When a rebirth was last requested, and the pause in seconds before the next request.
    last_rebirth_request: Option<(Time, f64)>,
    has_unknown_aliases: bool,
    /// Set once a gap in `seq` has been seen. Holds the time of receipt of the latest gap, if that is known.
    sequence_gap: Option<Option<Time>>,
}

impl EdgeNodes {
    pub fn without_elements(mut self) -> Self {
        self.0.values_mut().for_each(|node| node.reported_elements.clear());
        self
    }

    pub fn reset_times(&mut self) {
        self.0.values_mut().for_each(|node| (node.newest_event_time, node.sequence_gap) = (None, None));
    }

    /// Marks every known node, and each node that a feed names without wildcards, as due for a rebirth request.
    pub fn expect_births(&mut self, plant: &Plant) {
        for feed in &plant.feeds {
            if let FeedSource::Sparkplug(topic) = &feed.source
                && let [Some(group), Some(node)] = [0, 1].map(|level| topic.levels()[level].literal())
            {
                self.0.entry(format!("{group}/{node}")).or_default();
            }
        }
        self.0.values_mut().for_each(|node| (node.needs_rebirth, node.last_rebirth_request) = (true, None));
    }

    /// Returns the topic and payload of each rebirth request that is due, and doubles that node's pause.
    pub fn rebirth_requests(&mut self, now: Time) -> Vec<(String, Vec<u8>)> {
        let is_due = |node: &EdgeNode| {
            node.needs_rebirth
                && node
                    .last_rebirth_request
                    .is_none_or(|(last_rebirth_request, pause_s)| now.since(last_rebirth_request).abs() >= pause_s)
        };
        let requests = self.0.iter_mut().filter(|(_, node)| is_due(node)).map(|(name, node)| {
            let pause_s = node
                .last_rebirth_request
                .map_or(0.0, |(_, pause_s)| 2.0 * pause_s)
                .clamp(MIN_REBIRTH_PAUSE_S, MAX_REBIRTH_PAUSE_S);
            node.last_rebirth_request = Some((now, pause_s));
            let timestamp = Some(now.unix_micros() as u64 / 1000);
            let (name_of, value) = (Some("Node Control/Rebirth".to_owned()), Some(MetricValue::Boolean(true)));
            let metrics =
                vec![Metric { name: name_of, timestamp, datatype: Some(BOOLEAN_DATATYPE), value, ..Metric::default() }];
            (
                format!("{SPARKPLUG_PREFIX}{}", name.replace('/', "/NCMD/")),
                Payload { timestamp, metrics, seq: None }.encode_to_vec(),
            )
        });
        requests.collect()
    }

    pub fn has_unknown_aliases(&self) -> bool {
        self.0.values().any(|node| node.has_unknown_aliases)
    }

    pub fn warnings(&self, now: Option<Time>) -> Vec<String> {
        let is_recent =
            |gap: Option<Time>| now.zip(gap).is_none_or(|(now, gap)| now.since(gap) < GAP_WARNING_DURATION_S);
        let warnings = self.0.iter().flat_map(|(name, node)| {
            let gap =
                node.sequence_gap.is_some_and(is_recent).then_some("has a gap in its sequence, so messages were lost");
            let unnamed =
                node.has_unknown_aliases.then_some("sends aliases whose birth was missed, so its data cannot be read");
            gap.into_iter().chain(unnamed).map(move |what| format!("the Sparkplug node {} {what}", quote(name)))
        });
        warnings.collect()
    }
}

impl EdgeNode {
    /// Updates the node's session from a message, and notes any gap in `seq`. Returns false if the message is a
    /// duplicate.
    fn track_sequence(&mut self, kind: &str, payload: &Payload, received: Option<Time>) -> bool {
        if kind == "NBIRTH" {
            // The time of the last request survives a birth, so a node with constant gaps is not asked without pause.
            let last_rebirth_request =
                self.last_rebirth_request.map(|(last_rebirth_request, _)| (last_rebirth_request, MIN_REBIRTH_PAUSE_S));
            let (elements, newest, gap) =
                (std::mem::take(&mut self.reported_elements), self.newest_event_time, self.sequence_gap);
            *self = Self {
                is_born: true,
                birth_seq: birth_seq(payload),
                last_rebirth_request,
                reported_elements: elements,
                newest_event_time: newest,
                sequence_gap: gap,
                ..Self::default()
            };
        }
        self.needs_rebirth |= !self.is_born;
        let Some(seq) = payload.seq else { return true };
        match self.last_message.replace((seq, payload.timestamp)) {
            Some(last) if last == (seq, payload.timestamp) && last.1.is_some() => return false,
            Some((last, _)) if seq != last.wrapping_add(1) % 256 => {
                (self.sequence_gap, self.needs_rebirth) = (Some(received), true)
            }
            _ => {}
        }
        true
    }

    /// Appends a metric to `items` as JSON, with its alias resolved. A template gives one item per member, named
    /// `template/member`.
    fn flatten_metric(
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
        let Some(name) = named.or_else(|| self.names_by_alias.get(alias.as_ref()?).cloned()) else {
            (self.has_unknown_aliases, self.needs_rebirth) = (true, true);
            return items.push(json!({"alias": metric.alias, "value": metric.value_as_json(metric.datatype)}));
        };
        let key = (device.to_owned(), name.clone());
        let datatype = metric.datatype.filter(|&datatype| datatype != 0).or(self.datatypes.get(&key).copied());
        if is_birth {
            self.names_by_alias.extend(alias.map(|alias| (alias, name.clone())));
            self.datatypes.extend(datatype.map(|datatype| (key, datatype)));
        }
        // In a birth, a metric's timestamp is that of its last change, but its value holds now: use the message's time.
        let time = if is_birth { time } else { metric.timestamp.or(time) };
        match &metric.value {
            Some(MetricValue::Template(template)) => {
                for member in template.metrics.iter().filter(|_| !template.is_definition) {
                    self.flatten_metric(device, &format!("{name}/"), member, time, is_birth, items);
                }
            }
            _ => items.push(
                json!({"name": name, "value": metric.value_as_json(datatype), "timestamp": time, "quality": metric.quality()}),
            ),
        }
    }

    /// Returns an offline event for each element that a dead node or device reported on. A death is an MQTT will,
    /// written on connecting, so only its time of receipt tells when the node died.
    fn offline_events(&mut self, device: Option<&str>, received: Option<Time>) -> Vec<ItemResult> {
        let Some(time) = received.max(self.newest_event_time.map(|newest| newest.plus(1e-6))) else {
            return Vec::new();
        };
        let lost = self.reported_elements.iter().filter(|(other, _)| device.is_none_or(|device| device == other));
        let lost: BTreeSet<ElementId> = lost.map(|&(_, element)| element).collect();
        let event = |element| Event { time, element, id: None, report: Report::Feed { online: false, of: None } };
        lost.into_iter().map(|element| MessageResult::Event(event(element).into()).into()).collect()
    }
}

fn birth_seq(payload: &Payload) -> Option<u64> {
    payload.metrics.iter().find(|metric| metric.name.as_deref() == Some("bdSeq"))?.value_as_json(None).as_u64()
}

fn ignored(why: &'static str) -> Vec<ItemResult> {
    vec![MessageResult::Ignored(why.into()).into()]
}

impl EdgeNodes {
    /// Updates the state of the message's node, and maps its metrics. A node that no feed names is read only with
    /// `reads_all_nodes`.
    pub fn translate(
        &mut self,
        mapper: &mut Mapper,
        plant: &Plant,
        message: &Message,
        reads_all_nodes: bool,
    ) -> Vec<ItemResult> {
        let levels: Vec<&str> = message.topic.split('/').skip(1).collect();
        let (group, kind, edge, device) = match levels[..] {
            [_, "NCMD" | "DCMD", ..] | ["STATE", ..] => return ignored("a command or a host's state"),
            [group, kind, edge] => (group, kind, edge, ""),
            [group, kind, edge, device] => (group, kind, edge, device),
            _ => return ignored("no Sparkplug topic"),
        };
        let feeds = || {
            plant.feeds.iter().filter_map(|feed: &Feed| {
                if let FeedSource::Sparkplug(topic) = &feed.source { Some((feed, topic)) } else { None }
            })
        };
        let is_level =
            |topic: &TopicPattern, level: usize, text: &str| topic.matches_level(level, text, &mut Vec::new());
        let is_wanted = feeds().any(|(_, topic)| is_level(topic, 0, group) && is_level(topic, 1, edge));
        let name = format!("{group}/{edge}");
        if !is_wanted && !reads_all_nodes || self.0.len() >= MAX_NODES && !self.0.contains_key(&name) {
            return ignored("no feed has this Sparkplug node");
        }
        let payload = match message.payload {
            message::Payload::Bytes(bytes) => Payload::decode(bytes).ok(),
            message::Payload::Json(_) => None,
        };
        let Some(payload) = payload else {
            return vec![
                MessageResult::Rejected(
                    "this is no Sparkplug B payload; a log must keep it as hex or Base64".to_owned(),
                )
                .into(),
            ];
        };
        if let Err(cause) = check_item_count(payload.metrics.len()) {
            return vec![MessageResult::Rejected(cause).into()];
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
                ignored("the death of an earlier connection")
            }
            "NDEATH" if message.retained => ignored("an old death"),
            "NDEATH" => {
                (node.is_born, node.last_message, node.needs_rebirth) = (false, None, false);
                node.offline_events(None, message.received)
            }
            _ if !node.track_sequence(kind, &payload, message.received) => ignored("a repeated message"),
            "DDEATH" => node.offline_events(Some(device), message.received),
            _ => {
                let path = if device.is_empty() { name.clone() } else { format!("{name}/{device}") };
                let matched_feeds: Vec<MatchedFeed> =
                    feeds().filter_map(|(feed, topic)| Some((feed, topic.matches(&path)?))).collect();
                let (is_birth, mut items) = (kind.ends_with("BIRTH"), Vec::new());
                payload.metrics.iter().for_each(|metric| {
                    node.flatten_metric(device, "", metric, payload.timestamp, is_birth, &mut items)
                });
                let mut outcomes = map_metrics(mapper, plant, &matched_feeds, &items, message.received);
                let delivery = match payload.metrics.iter().any(|metric| metric.is_historical) {
                    true => Delivery::Historical,
                    false if message.retained => Delivery::Retained,
                    false => Delivery::Live,
                };
                mapper.finish_message(&mut outcomes, message.received, is_birth || message.retained, delivery);
                for outcome in &outcomes {
                    if let MessageResult::Event(draft) = &outcome.result {
                        node.reported_elements.insert((device.to_owned(), draft.event.element));
                        node.newest_event_time = node.newest_event_time.max(Some(draft.event.time));
                    }
                }
                outcomes
            }
        };
        if outcomes.is_empty() {
            outcomes = ignored("it has no metric that a feed reads");
        }
        if !is_wanted {
            (node.needs_rebirth, node.has_unknown_aliases, node.sequence_gap) = (false, false, None);
        }
        self.0.insert(name, node);
        outcomes
    }
}

fn map_metrics(
    mapper: &mut Mapper,
    plant: &Plant,
    matched_feeds: &[MatchedFeed],
    items: &[Value],
    received: Option<Time>,
) -> Vec<ItemResult> {
    let mut outcomes = Vec::new();
    for item in items {
        let first = outcomes.len();
        match item["name"].is_null() {
            true => outcomes.extend(ignored("an alias whose birth was missed")),
            false => mapper.map_record(
                plant,
                matched_feeds.iter(),
                Record::Json { item, document: item },
                received,
                &mut outcomes,
            ),
        }
        for outcome in outcomes[first..].iter_mut().filter(|_| mapper.keeps_item_json) {
            (outcome.item_json, outcome.tag) = (Some(item.to_string()), item["name"].as_str().map(str::to_owned));
        }
    }
    outcomes
}

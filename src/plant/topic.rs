//! The layout of MQTT topics.

use super::Plant;

/// What all topics of Sparkplug B begin with.
pub(crate) const SPARKPLUG: &str = "spBv1.0/";
const ROOT: &str = "tailback/";

/// What a topic under a plant's name is for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Leaf {
    Events,
    Output,
    Unknown,
}

pub(crate) fn of(plant: &str, leaf: &str) -> String {
    format!("{ROOT}{plant}/{leaf}")
}

/// If `topic` is under a plant's name: that name, and what the topic is for.
pub(crate) fn split(topic: &str) -> Option<(&str, Leaf)> {
    let (plant, leaf) = topic.strip_prefix(ROOT)?.split_once('/')?;
    let leaf = match leaf {
        "events" => Leaf::Events,
        "forecast" | "inflow" | "score" | "alerts" | "status" => Leaf::Output,
        _ if leaf.starts_with("elements/") => Leaf::Output,
        _ => Leaf::Unknown,
    };
    Some((plant, leaf))
}

impl Plant {
    /// One of the plant's own topics.
    pub(crate) fn topic(&self, leaf: &str) -> String {
        of(&self.name, leaf)
    }

    /// What `topic` is for, if it is under the plant's name.
    pub(crate) fn leaf(&self, topic: &str) -> Option<Leaf> {
        split(topic).filter(|(name, _)| *name == self.name).map(|(_, leaf)| leaf)
    }
}

//! The layout of MQTT topics. A plant's own topics are `tailback/<plant name>/<suffix>`.

use super::Plant;

/// The prefix of all Sparkplug B topics.
pub(crate) const SPARKPLUG_PREFIX: &str = "spBv1.0/";
const TAILBACK_PREFIX: &str = "tailback/";

/// A topic under a plant's name. Tailback subscribes to `Events`, and publishes on all the others.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum PlantTopic<'a> {
    Events,
    Forecast,
    Inflow,
    /// The forecast for the element with this id.
    Element(&'a str),
    Score,
    Alerts,
    Status,
}

impl<'a> PlantTopic<'a> {
    /// The part of the topic after the plant's name, without an element's id.
    pub fn stem(self) -> &'static str {
        match self {
            Self::Events => "events",
            Self::Forecast => "forecast",
            Self::Inflow => "inflow",
            Self::Element(_) => "elements/",
            Self::Score => "score",
            Self::Alerts => "alerts",
            Self::Status => "status",
        }
    }

    /// Recognises the part of a topic after the plant's name.
    fn parse(suffix: &'a str) -> Option<Self> {
        let fixed = [Self::Events, Self::Forecast, Self::Inflow, Self::Score, Self::Alerts, Self::Status];
        let element = || suffix.strip_prefix(Self::Element("").stem()).map(Self::Element);
        fixed.into_iter().find(|topic| topic.stem() == suffix).or_else(element)
    }

    /// The full MQTT topic for the plant with this name.
    pub fn for_plant(self, plant_name: &str) -> String {
        let id = if let Self::Element(id) = self { id } else { "" };
        format!("{}{}{id}", prefix(plant_name), self.stem())
    }

    /// Whether the broker is to keep the topic's last message for new subscribers.
    pub fn is_retained(self) -> bool {
        !matches!(self, Self::Events | Self::Alerts)
    }
}

/// What a topic under a plant's name is for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum TopicRole {
    Events,
    Output,
    Unknown,
}

fn prefix(plant_name: &str) -> String {
    format!("{TAILBACK_PREFIX}{plant_name}/")
}

/// Splits a topic under `tailback/` into the plant's name and what the topic is for. None for any other topic.
pub(crate) fn plant_and_role(topic: &str) -> Option<(&str, TopicRole)> {
    let (plant_name, suffix) = topic.strip_prefix(TAILBACK_PREFIX)?.split_once('/')?;
    let role = match PlantTopic::parse(suffix) {
        Some(PlantTopic::Events) => TopicRole::Events,
        Some(_) => TopicRole::Output,
        None => TopicRole::Unknown,
    };
    Some((plant_name, role))
}

impl Plant {
    /// The full name of one of this plant's own topics.
    pub(crate) fn topic(&self, topic: PlantTopic) -> String {
        topic.for_plant(&self.name)
    }

    /// What all of this plant's own topics begin with: `tailback/<plant name>/`.
    pub(crate) fn topic_prefix(&self) -> String {
        prefix(&self.name)
    }

    /// What `topic` is for, if it is under this plant's name.
    pub(crate) fn topic_role(&self, topic: &str) -> Option<TopicRole> {
        plant_and_role(topic).filter(|(name, _)| *name == self.name).map(|(_, role)| role)
    }
}

//! The topic filters that a plant listens to.

use super::sparkplug;
use crate::plant::Plant;
use crate::plant::feed::FeedSource;
use crate::plant::topic::PlantTopic;

/// Returns the MQTT filters to subscribe to. Overlapping filters are merged, as some brokers would send a message once
/// for each.
pub(crate) fn topic_filters(plant: &Plant) -> Vec<String> {
    let wanted = plant.feeds.iter().filter_map(|feed| match &feed.source {
        FeedSource::Rows => None,
        FeedSource::Topic(topic) => Some(topic.subscription_filter()),
        FeedSource::Sparkplug(node) => Some(sparkplug::subscription_filter(node)),
    });
    let mut filters: Vec<String> = Vec::new();
    for mut filter in [plant.topic(PlantTopic::Events)].into_iter().chain(wanted) {
        while let Some((i, both)) =
            filters.iter().enumerate().find_map(|(i, other)| Some((i, merge_overlapping(other, &filter)?)))
        {
            filters.remove(i);
            filter = both;
        }
        filters.push(filter);
    }
    filters
}

/// Returns one filter that covers both given filters, or None if no topic matches both.
fn merge_overlapping(one: &str, other: &str) -> Option<String> {
    // A leading wildcard never matches the broker's own topics, which start with `$`.
    if one.starts_with('$') != other.starts_with('$') {
        return None;
    }
    let (mut one, mut other, mut levels) = (one.split('/'), other.split('/'), Vec::new());
    while levels.last() != Some(&"#") {
        levels.push(match (one.next(), other.next()) {
            (None, None) => break,
            (Some("#"), _) | (_, Some("#")) => "#",
            (Some(a), Some(b)) if a == b => a,
            (Some("+"), Some(_)) | (Some(_), Some("+")) => "+",
            _ => return None,
        });
    }
    Some(levels.join("/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn filters_are_joined_only_where_they_overlap() {
        for (one, other, both) in [
            ("a/+/c", "a/b/+", Some("a/+/+")),
            ("a/#", "a", Some("a/#")),
            ("+/b/#", "a/+/c/d", Some("+/+/#")),
            ("a/+", "a/b/c", None),
            ("a/b/#", "a/c/#", None),
            ("#", "$SYS/x", None),
        ] {
            assert_eq!(merge_overlapping(one, other).as_deref(), both);
        }
    }
}

//! `tailback check` with a log or a broker: which messages become which events.

use std::path::Path;
use std::time::Duration;

use serde_json::Value;

use super::output::format_table;
use crate::clock;
use crate::daemon::{stop_on_signal, to_feed_message};
use crate::error::Result;
use crate::feed::survey::{Survey, SurveyEntry};
use crate::feed::{Log, Translator};
use crate::mqtt::{Broker, OutgoingMessage, Publisher, Subscriber, Subscription, SubscriptionState};
use crate::plant::topic::TopicRole;
use crate::plant::{Kind, Plant};
use crate::text::{escape_controls, format_count, format_duration, format_number};

/// The most rows shown in each table of the text report. The JSON output has all rows.
const MAX_TABLE_ROWS: usize = 60;

/// What became of the messages of a log or broker: which gave events, and which were rejected or ignored.
pub(super) struct MessageSurvey {
    pub messages: Vec<SurveyEntry>,
    pub warnings: Vec<String>,
}

/// Formats an event for a table cell: its time to the second, and its value.
fn format_event(event: Option<&Value>) -> String {
    let Some(event) = event else { return String::new() };
    let value = ["state", "total", "add", "rate", "parts", "covered"]
        .iter()
        .find_map(|key| event.get(key).filter(|value| !value.is_array()));
    let value = match (value, event["online"].as_bool()) {
        (Some(Value::Number(value)), _) => format_number(value.as_f64().unwrap_or(0.0)),
        (Some(value), _) => value.to_string().replace('"', ""),
        (_, Some(online)) => (if online { "online" } else { "offline or bad" }).to_owned(),
        _ => String::new(),
    };
    format!("{:.19}Z {value}", event["time"].as_str().unwrap_or(""))
}

impl MessageSurvey {
    pub fn of_log(plant: &Plant, path: &Path) -> Result<Self> {
        Log::survey(plant, path).map(|(log, survey)| Self::new(plant, survey, log.warnings))
    }

    /// Surveys a broker's messages for `span_s`. Publishes only the Sparkplug rebirth requests that the daemon would
    /// send.
    pub async fn of_broker(plant: &Plant, url: &str, filters: Vec<String>, span_s: f64) -> Result<Self> {
        let (broker, stop) = (Broker::parse(url)?.with_credentials(&plant.settings.connections)?, stop_on_signal()?);
        broker.probe().await?;
        let client_id = format!("tailback-check-{}", std::process::id());
        let publisher = Publisher::start(&broker, &format!("{client_id}-out"), None);
        let mut subscriber = Subscriber::start(&broker, Subscription::transient(client_id, filters))?;
        tracing::info!("listening for {}", format_duration(span_s));
        let (mut translator, mut survey) = (Translator::for_survey(), Survey::default());
        let output = plant.topic_prefix() + "…";
        let listen = async {
            drop(subscriber.state.wait_for(|&state| state == SubscriptionState::Subscribed).await);
            translator.note_connection(plant);
            loop {
                publisher.queue().enqueue(
                    translator
                        .rebirth_requests(plant, clock::now())
                        .into_iter()
                        .map(OutgoingMessage::sparkplug_command),
                );
                let Some(message) = subscriber.inbox.recv().await else { break };
                let refused =
                    message.oversize_cause().map(|cause| vec![crate::feed::MessageResult::Rejected(cause).into()]);
                for outcome in refused.unwrap_or_else(|| translator.translate(plant, &to_feed_message(&message))) {
                    let is_output = plant.topic_role(message.topic()) == Some(TopicRole::Output);
                    survey.record(plant, Some(if is_output { &output } else { message.topic() }), &outcome, || {
                        String::from_utf8_lossy(message.payload()).into_owned()
                    });
                }
                message.ack();
            }
        };
        stop.run_until_cancelled(tokio::time::timeout(Duration::from_secs_f64(span_s), listen)).await;
        subscriber.close().await;
        publisher.close().await;
        Ok(Self::new(plant, survey, translator.warnings(plant, None)))
    }

    fn new(plant: &Plant, survey: Survey, mut warnings: Vec<String>) -> Self {
        let messages = survey.entries(plant);
        for (kind, lack) in
            [("state", "so their stops go unseen"), ("count", "so levels and rates there are the model's guess")]
        {
            let is_heard = |id: &&str| {
                messages.iter().any(|entry| entry.kind == Some(kind) && entry.element.as_deref() == Some(id))
            };
            let unheard: Vec<&str> =
                plant.of_kind(Kind::Machine).map(|id| plant.id(id)).filter(|id| !is_heard(id)).collect();
            warnings
                .extend((!unheard.is_empty()).then(|| format!("no {kind} came for {}, {lack}", unheard.join(", "))));
        }
        Self { messages, warnings }
    }

    pub fn text(&self) -> String {
        let short = |text: &str, max_chars: usize| {
            let text = escape_controls(&text.split_whitespace().collect::<Vec<_>>().join(" "));
            if text.chars().count() > max_chars {
                text.chars().take(max_chars - 1).chain(['…']).collect()
            } else {
                text
            }
        };
        let source = |entry: &SurveyEntry| {
            short(&entry.tag.as_ref().map_or(entry.topic.clone(), |tag| format!("{}  {tag}", entry.topic)), 90)
        };
        let sections = [("event", "became events"), ("rejected", "could not be used"), ("ignored", "became no event")];
        let sections = sections.into_iter().filter_map(|(result, title)| {
            let entries: Vec<&SurveyEntry> = self.messages.iter().filter(|entry| entry.result == result).collect();
            let count: u64 = entries.iter().map(|entry| entry.count).sum();
            let shown = entries.iter().take(MAX_TABLE_ROWS);
            let body = if result == "event" {
                let kind = |entry: &SurveyEntry| {
                    [entry.kind.unwrap_or(""), &entry.states.join(", ")].join(" ").trim().replacen(' ', ": ", 1)
                };
                let rows = shown.map(|entry| {
                    vec![
                        source(entry),
                        entry.element.clone().unwrap_or_default(),
                        kind(entry),
                        format_event(entry.first.as_ref()),
                        format_event(entry.last.as_ref()),
                        entry.count.to_string(),
                    ]
                });
                format_table(&["From", "Element", "Event", "First", "Last", "Number"], 5, rows)
            } else {
                let lines = shown.map(|entry| {
                    let (cause, example) =
                        (short(entry.cause.as_deref().unwrap_or(""), 200), short(&entry.example, 110));
                    format!("{} ({}): {cause}\n    {example}", source(entry), entry.count)
                });
                lines.collect::<Vec<_>>().join("\n")
            };
            let more = entries
                .len()
                .checked_sub(MAX_TABLE_ROWS + 1)
                .map(|more| format!("\n… and {}; --json lists all.", format_count(more + 1, "further kind")));
            (count > 0).then(|| format!("{count} {title}:\n\n{body}{}", more.unwrap_or_default()))
        });
        Some(sections.collect::<Vec<_>>().join("\n\n"))
            .filter(|text| !text.is_empty())
            .unwrap_or("No message came.".to_owned())
    }
}

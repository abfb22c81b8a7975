//! `tailback record`

use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};

use super::output::{OutputFile, print, print_json};
use super::parse_duration_s;
use crate::daemon::stop_on_signal;
use crate::error::Result;
use crate::event::split_message;
use crate::mqtt::{Broker, Message, Subscriber, Subscription};
use crate::plant::connections::ConnectionSettings;
use crate::plant::topic::{self, SPARKPLUG_PREFIX, TopicRole};
use crate::text::{format_count, quote};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The broker, such as mqtt://10.0.0.5:1883
    #[arg(long, value_name = "URL")]
    broker: String,
    /// The log to write. An existing one is added to
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// A topic filter; may be repeated [default: everything but Tailback's own output]
    #[arg(long = "topic", value_name = "FILTER")]
    topics: Vec<String>,
    /// Stop after this long [default: on Ctrl-C]
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration_s)]
    duration_s: Option<f64>,
}

pub(super) async fn run(args: Args, json: bool) -> Result<()> {
    let (broker, stop) =
        (Broker::parse(&args.broker)?.with_credentials(&ConnectionSettings::default())?, stop_on_signal()?);
    broker.probe().await?;
    let mut log = OutputFile::append(&args.out)?;
    let everything = args.topics.is_empty();
    let filters = if everything { vec!["#".to_owned()] } else { args.topics };
    let client_id = format!("tailback-record-{}", std::process::id());
    let mut subscriber = Subscriber::start(&broker, Subscription::transient(client_id, filters))?;
    let mut deadline = std::pin::pin!(tokio::time::sleep(Duration::from_secs_f64(args.duration_s.unwrap_or(1e10))));
    let (mut messages, mut count) = (Vec::new(), 0_u64);
    loop {
        tokio::select! {
            () = stop.cancelled(), if !subscriber.inbox.is_closed() => subscriber.inbox.close(),
            () = &mut deadline, if !subscriber.inbox.is_closed() => subscriber.inbox.close(),
            taken = subscriber.inbox.recv_many(&mut messages, 1000) => if taken == 0 { break },
        }
        for message in
            messages.iter().filter(|message| !everything || tailback_topic_leaf(message) != Some(TopicRole::Output))
        {
            if let Some(cause) = message.oversize_cause() {
                tracing::warn!("left out a message on {}: {cause}", quote(message.topic()));
                continue;
            }
            to_log_lines(message).iter().try_for_each(|line| log.write(line))?;
            count += 1;
        }
        log.flush()?;
        messages.drain(..).for_each(|message| message.ack());
    }
    subscriber.close().await;
    if json {
        print_json(&json!({"messages": count, "out": args.out.display().to_string()}))
    } else {
        print(format!("Wrote {} to {}.", format_count(count, "message"), args.out.display()))
    }
}

fn tailback_topic_leaf(message: &Message) -> Option<TopicRole> {
    topic::plant_and_role(message.topic()).map(|(_, leaf)| leaf)
}

/// Converts a message to log lines. Tailback events stay events; any other payload is wrapped with its topic and time.
fn to_log_lines(message: &Message) -> Vec<Value> {
    let is_event = |item: &Value| item.get("element").is_some();
    let events = split_message(message.payload())
        .ok()
        .filter(|items| tailback_topic_leaf(message) == Some(TopicRole::Events) && items.iter().any(is_event));
    let wrap = |payload: &[u8]| {
        let mut line = json!({"time": message.received, "topic": message.topic()});
        // Sparkplug is binary even where it happens to be valid text.
        match std::str::from_utf8(payload).ok().filter(|_| !message.topic().starts_with(SPARKPLUG_PREFIX)) {
            Some(text) => line["payload"] = text.into(),
            None => line["payload_hex"] = payload.iter().map(|byte| format!("{byte:02x}")).collect::<String>().into(),
        }
        if message.is_retained() {
            line["retained"] = true.into();
        }
        line
    };
    let Some(items) = events else { return vec![wrap(message.payload())] };
    let lines = items.into_iter().map(|mut item| {
        if !is_event(&item) {
            return wrap(item.to_string().as_bytes());
        }
        let key = if item["time"].is_null() { "time" } else { "received" };
        item[key] = json!(message.received);
        item["topic"] = message.topic().into();
        if message.is_retained() {
            item["retained"] = true.into();
        }
        item
    });
    lines.collect()
}

//! `tailback demo`: a simulated line and a screen, which meet the daemon only through the broker.

use std::net::{Ipv4Addr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use console::Term;
use serde::Deserialize;
use serde_json::Value;

use super::output::{print, written};
use super::{duration_s, render};
use crate::clock;
use crate::daemon::{DEFAULT_MQTT_PORT, Daemon, Options, stop_on_signal};
use crate::error::{Error, Result};
use crate::event::Event;
use crate::mqtt::{Broker, Outgoing, Publisher, Subscriber, Subscription};
use crate::plant::Plant;
use crate::sim::outlook;
use crate::sim::plan::Plan;
use crate::sim::playback::Playback;
use crate::sim::runner::Feeding;
use crate::store::IN_MEMORY;
use crate::time::Time;
use crate::twin::Forecast;
use crate::twin::forecast::Inflow;

const PLANT: &str = include_str!("../../config/demo.toml");
/// The line has run this long when the demo starts, so that its belts are loaded.
const WARM_UP_S: f64 = 60.0;
const REPORT_EVERY_S: f64 = 0.1;
/// The machine that breaks down first, and from when to when. It announces its end.
const FIRST_STOP: (&str, f64, f64) = ("filler", 4.0, 48.5);
/// With it, no machine stops at random until well after that.
const SEED: u64 = 1;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Stop after this long [default: on Ctrl-C]
    #[arg(long = "for", value_name = "DURATION", value_parser = duration_s)]
    duration_s: Option<f64>,
    /// Have the line follow the inflow advice
    #[arg(long)]
    follow_advice: bool,
    /// Where the broker listens [default: 127.0.0.1:1883, or a free port if that is taken]
    #[arg(long, value_name = "ADDR")]
    mqtt_listen: Option<String>,
    /// Where HTTP is served [default: 127.0.0.1:8642, or a free port if that is taken]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
}

pub(super) async fn run(args: Args, json: bool) -> Result<()> {
    let (plant, stop) = (Arc::new(Plant::from_toml(PLANT)?), stop_on_signal()?);
    let free_port =
        || if TcpListener::bind((Ipv4Addr::LOCALHOST, DEFAULT_MQTT_PORT)).is_ok() { DEFAULT_MQTT_PORT } else { 0 };
    let mqtt_listen = args.mqtt_listen.or_else(|| Some(free_port().to_string()));
    let options = Options { broker: None, mqtt_listen, store: Some(IN_MEMORY.to_owned()), listen: args.listen };
    let daemon = Daemon::open(std::slice::from_ref(&plant), &options).await?;
    let broker = daemon.posts[0].broker.clone();
    let footer = format!(
        "Simulated line, which {} the advice. Ctrl-C stops it.\n{broker} {}  http://{}/api/v1/forecast",
        if args.follow_advice { "follows" } else { "does not follow" },
        plant.topic("#"),
        daemon.http
    );

    let mut last = None;
    let show = async {
        let outcome = tokio::select! {
            outcome = play_line(&plant, &broker, args.follow_advice) => outcome,
            outcome = watch(&plant, &broker, (!json).then_some(&footer), &mut last) => outcome,
            () = tokio::time::sleep(Duration::from_secs_f64(args.duration_s.unwrap_or(1e10))) => Ok(()),
            () = stop.cancelled() => Ok(()),
        };
        stop.cancel();
        outcome
    };
    tokio::try_join!(daemon.run(stop.clone()), show)?;
    match last {
        Some(forecast) if json => print(forecast.to_json()),
        None if json => Err(Error::failure("the demo was stopped before its first forecast")),
        _ => Ok(()),
    }
}

fn subscribe(plant: &Plant, broker: &Broker, leaf: &str) -> Result<Subscriber> {
    let (client_id, filters) = (format!("tailback-demo-{leaf}"), vec![plant.topic(leaf)]);
    Subscriber::start(broker, Subscription::passing(client_id, filters))
}

/// Plays the line in real time, and reports as its PLCs would.
async fn play_line(plant: &Plant, broker: &Broker, follows: bool) -> Result<()> {
    // What is published before the twin has subscribed would be lost.
    let mut status = subscribe(plant, broker, "status")?;
    while let Some(message) = status.inbox.recv().await {
        message.ack();
        if message.payload() == b"online" {
            break;
        }
    }
    status.close().await;

    let mut publisher = Publisher::start(broker, "tailback-demo-line", None);
    let (mut outlook, (machine, from_s, to_s)) = (outlook::from_plant(plant), FIRST_STOP);
    outlook[plant.find(machine).map_err(Error::failure)?].add_stop(WARM_UP_S + from_s..WARM_UP_S + to_s);
    let began = clock::now().last_multiple(1.0);
    let mut playback = Playback::new(plant, &outlook, SEED, began.plus(-WARM_UP_S));
    let mut advice = follows.then(|| subscribe(plant, broker, "inflow")).transpose()?;
    loop {
        while let Some(message) = advice.as_mut().and_then(|advice| advice.inbox.try_recv().ok()) {
            message.ack();
            follow(&mut playback, message.payload());
        }
        let mut events = Vec::new();
        while playback.now().plus(REPORT_EVERY_S) <= clock::now() && events.len() < 100 {
            // Frames of the warm-up would only keep the twin from getting to the present.
            playback.films = playback.now() >= began;
            playback.step(REPORT_EVERY_S, &mut events);
        }
        if !events.is_empty() {
            let payload = events.iter().map(|event: &Event| event.to_json(plant)).collect::<Value>().to_string();
            publisher.send(vec![Outgoing::new(plant.topic("events"), payload, false)]).await;
        }
        tokio::time::sleep(clock::until(playback.now().plus(REPORT_EVERY_S))).await;
    }
}

/// Takes up a message from the `inflow` topic, as a PLC would.
fn follow(playback: &mut Playback, payload: &[u8]) {
    #[derive(Deserialize)]
    struct Message {
        time: Time,
        stale: bool,
        #[serde(flatten)]
        inflow: Inflow,
    }
    let Ok(Message { time, stale, inflow }) = serde_json::from_slice(payload) else { return };
    let made_s = playback.runner.now_s + time.since(playback.now());
    for (id, advice) in inflow.sources {
        let Ok(source) = playback.runner.plant.find(&id) else { continue };
        let plan = if stale { Plan::steady(advice.offer) } else { Plan(advice.plan).delayed(made_s) };
        playback.runner.feed(source, Feeding::Plan(plan));
    }
}

/// Follows the forecasts as a dashboard would. With a `footer`, it shows them.
async fn watch(plant: &Plant, broker: &Broker, footer: Option<&String>, last: &mut Option<Forecast>) -> Result<()> {
    let (mut forecasts, terminal) = (subscribe(plant, broker, "forecast")?, Term::stdout());
    while let Some(message) = forecasts.inbox.recv().await {
        message.ack();
        // Anyone may publish on this broker, and the first forecasts are from before any event.
        let Some(forecast) =
            serde_json::from_slice::<Forecast>(message.payload()).ok().filter(|forecast| !forecast.stale)
        else {
            continue;
        };
        if let Some(footer) = footer {
            let screen = format!("{}\n\n{footer}\n", render::forecast(&forecast));
            match terminal.size_checked() {
                Some((rows, columns)) => {
                    // In a small window the end is cut off, rather than the headline scrolled away.
                    let fitted = screen.lines().map(|line| console::truncate_str(line, columns.into(), "…"));
                    written(terminal.clear_screen())?;
                    print(fitted.take(usize::from(rows).max(2) - 1).collect::<Vec<_>>().join("\n"))?;
                }
                None => print(screen)?,
            }
        }
        *last = Some(forecast);
    }
    Ok(())
}

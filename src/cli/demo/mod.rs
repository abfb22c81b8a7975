//! `tailback demo`: runs the daemon, a simulated line and a terminal display, which talk only through the broker.

mod line;

use std::io::Write;
use std::net::{Ipv4Addr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use console::Term;
use tokio::sync::{mpsc, watch};

use super::output::{check_stdout_write, print};
use super::{parse_duration_s, render};
use crate::daemon::{DEFAULT_MQTT_PORT, Daemon, DaemonOptions, stop_on_signal};
use crate::error::{Error, Result};
use crate::forecast::Forecast;
use crate::mqtt::{Broker, Subscriber, Subscription};
use crate::plant::Plant;
use crate::plant::topic::PlantTopic;
use crate::store::IN_MEMORY_URL;
use crate::web::demo::{DemoCommand, DemoControls, DemoStatus};

const DEMO_PLANT_TOML: &str = include_str!("../../../config/demo.toml");

#[derive(clap::Args)]
pub(super) struct Args {
    /// Stop after this long [default: on Ctrl-C]
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration_s)]
    duration_s: Option<f64>,
    /// Have the line follow the inflow advice
    #[arg(long)]
    follow_advice: bool,
    /// Where the broker listens [default: 127.0.0.1:1883, or a free port if that is taken]
    #[arg(long, value_name = "ADDR")]
    mqtt_listen: Option<String>,
    /// Where the broker also listens for MQTT over WebSocket
    #[arg(long, value_name = "ADDR")]
    ws_listen: Option<String>,
    /// Where the dashboard is served [default: 127.0.0.1:8642, or a free port if that is taken]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
}

pub(super) async fn run(args: Args, json: bool) -> Result<()> {
    let (plant, stop) = (Arc::new(Plant::from_toml(DEMO_PLANT_TOML)?), stop_on_signal()?);
    let free_port =
        || if TcpListener::bind((Ipv4Addr::LOCALHOST, DEFAULT_MQTT_PORT)).is_ok() { DEFAULT_MQTT_PORT } else { 0 };
    let mqtt_listen = args.mqtt_listen.or_else(|| Some(free_port().to_string()));
    let options = DaemonOptions {
        broker: None,
        mqtt_listen,
        ws_listen: args.ws_listen,
        store: Some(IN_MEMORY_URL.to_owned()),
        listen: args.listen,
    };
    let mut daemon = Daemon::open(std::slice::from_ref(&plant), &options).await?;
    let broker = daemon.services[0].broker.clone();
    let ((commands, command_receiver), (status, status_receiver)) =
        (mpsc::channel(16), watch::channel(DemoStatus::default()));
    drop(commands.try_send(DemoCommand::FollowAdvice(args.follow_advice)));
    daemon.demo = Some(DemoControls { commands, status: status_receiver });
    let (http, ws) = (daemon.http_address, daemon.ws_address.map_or(String::new(), |ws| format!(" and ws://{ws}/")));
    let heading = || {
        format!(
            "Dashboard: http://{http}/\nMQTT: {} at {broker}{ws}\nThe line is simulated, and {} the advice. Ctrl-C stops it.",
            plant.topic_prefix() + "#",
            if status.borrow().follows_advice { "follows" } else { "does not follow" },
        )
    };
    if json {
        let _ = writeln!(std::io::stderr(), "dashboard at http://{http}/");
    }

    let mut last = None;
    let demo = async {
        let outcome = tokio::select! {
            outcome = line::run_in_real_time(&plant, &broker, command_receiver, &status) => outcome,
            outcome = watch_forecasts(&plant, &broker, (!json).then_some(&heading), &mut last) => outcome,
            () = tokio::time::sleep(Duration::from_secs_f64(args.duration_s.unwrap_or(1e10))) => Ok(()),
            () = stop.cancelled() => Ok(()),
        };
        stop.cancel();
        outcome
    };
    tokio::try_join!(daemon.run(stop.clone()), demo)?;
    match last {
        Some(forecast) if json => print(forecast.to_json()),
        None if json => Err(Error::failure("the demo was stopped before its first forecast")),
        _ => Ok(()),
    }
}

fn subscribe(plant: &Plant, broker: &Broker, topic: PlantTopic) -> Result<Subscriber> {
    let (client_id, filters) = (format!("tailback-demo-{}", topic.stem()), vec![plant.topic(topic)]);
    Subscriber::start(broker, Subscription::transient(client_id, filters))
}

/// Subscribes to the forecasts, and keeps the newest in `last`. With a `heading`, also draws each on the terminal.
async fn watch_forecasts(
    plant: &Plant,
    broker: &Broker,
    heading: Option<&impl Fn() -> String>,
    last: &mut Option<Forecast>,
) -> Result<()> {
    let (mut forecasts, terminal) = (subscribe(plant, broker, PlantTopic::Forecast)?, Term::stdout());
    while let Some(message) = forecasts.inbox.recv().await {
        message.ack();
        // Skip what is no forecast, as anyone may publish here, and stale forecasts, as those before the first event
        // are.
        let Some(forecast) =
            serde_json::from_slice::<Forecast>(message.payload()).ok().filter(|forecast| !forecast.stale)
        else {
            continue;
        };
        if let Some(heading) = heading {
            let screen = format!("{}\n\n{}\n", heading(), render::format_forecast(&forecast));
            match terminal.size_checked() {
                Some((rows, columns)) => {
                    // In a small window, cut off the end of the text so that the headline does not scroll away.
                    let fitted = screen.lines().map(|line| console::truncate_str(line, columns.into(), "…"));
                    check_stdout_write(terminal.clear_screen())?;
                    print(fitted.take(usize::from(rows).max(2) - 1).collect::<Vec<_>>().join("\n"))?;
                }
                None => print(screen)?,
            }
        }
        *last = Some(forecast);
    }
    Ok(())
}

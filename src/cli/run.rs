//! `tailback run`

use std::path::PathBuf;
use std::sync::Arc;

use serde_json::{Value, json};

use super::load_plant;
use super::output::print_json;
use crate::daemon::{Daemon, DaemonOptions, listen_for_sighup, reload_on_sighup, stop_on_signal};
use crate::error::Result;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The plant file, or several. SIGHUP has them read again
    #[arg(required = true, value_name = "PLANT")]
    paths: Vec<PathBuf>,
    /// The plant's broker, such as mqtt://10.0.0.5:1883, or mqtts://… for TLS [default: an embedded one]
    #[arg(long, value_name = "URL")]
    broker: Option<String>,
    /// Where the embedded broker listens [default: 127.0.0.1:1883]
    #[arg(long, value_name = "ADDR", conflicts_with = "broker")]
    mqtt_listen: Option<String>,
    /// Where the embedded broker also listens for MQTT over WebSocket
    #[arg(long, value_name = "ADDR", conflicts_with = "broker")]
    ws_listen: Option<String>,
    /// A SQLite file, or postgres://USER@HOST/DATABASE [default: tailback-NAME.db]
    #[arg(long, value_name = "URL")]
    store: Option<String>,
    /// Where the dashboard and the API are served [default: 127.0.0.1:8642]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
}

pub(super) async fn run(Args { paths, broker, mqtt_listen, ws_listen, store, listen }: Args, json: bool) -> Result<()> {
    let hang_ups = listen_for_sighup()?;
    let plants = paths.iter().map(|path| load_plant(path).map(Arc::new)).collect::<Result<Vec<_>>>()?;
    let (options, stop) = (DaemonOptions { broker, mqtt_listen, ws_listen, store, listen }, stop_on_signal()?);
    let Some(daemon) = stop.run_until_cancelled(Daemon::open(&plants, &options)).await.transpose()? else {
        return Ok(());
    };
    if json {
        let each = daemon.services.iter().zip(plants).map(
            |(service, plant)| json!({"plant": plant.name, "broker": service.broker.to_string(), "store": service.store.name}),
        );
        let each: Value = each.collect();
        let mut document = each[0].clone();
        (document["http"], document["plants"]) = (json!(format!("http://{}", daemon.http_address)), each);
        daemon.ws_address.inspect(|ws| document["ws"] = json!(format!("ws://{ws}")));
        print_json(&document)?;
    }
    tokio::spawn(reload_on_sighup(hang_ups, paths.into_iter().zip(daemon.services.clone()).collect()));
    daemon.run(stop).await
}

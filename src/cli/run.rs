//! `tailback run`

use std::path::PathBuf;

use serde_json::json;

use super::load_plant;
use super::output::print_json;
use crate::daemon::{Daemon, Options, stop_on_signal};
use crate::error::Result;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The plant file
    plant: PathBuf,
    /// The plant's broker, such as mqtt://10.0.0.5:1883 [default: an embedded one]
    #[arg(long, value_name = "URL")]
    broker: Option<String>,
    /// Where the embedded broker listens [default: 127.0.0.1:1883]
    #[arg(long, value_name = "ADDR", conflicts_with = "broker")]
    mqtt_listen: Option<String>,
    /// The SQLite file, as a path or sqlite://PATH [default: tailback-NAME.db]
    #[arg(long, value_name = "URL")]
    store: Option<String>,
    /// Where HTTP is served [default: 127.0.0.1:8642]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
}

pub(super) async fn run(Args { plant, broker, mqtt_listen, store, listen }: Args, json: bool) -> Result<()> {
    let (plant, stop) = (load_plant(&plant)?, stop_on_signal()?);
    let name = plant.name.clone();
    let options = Options { broker, mqtt_listen, store, listen };
    let Some(daemon) = stop.run_until_cancelled(Daemon::open(plant.into(), &options)).await.transpose()? else {
        return Ok(());
    };
    if json {
        let http = format!("http://{}", daemon.http);
        print_json(
            &json!({"plant": name, "broker": daemon.broker.to_string(), "store": daemon.store.name, "http": http}),
        )?;
    }
    daemon.run(stop).await
}

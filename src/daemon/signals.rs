//! Signal handling: SIGINT and SIGTERM stop the daemon, and SIGHUP reloads its plant files.

use std::path::PathBuf;
use std::sync::Arc;

use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tracing::{error, info, warn};

use super::service::PlantService;
use crate::error::{Error, Result};
use crate::plant::Plant;

/// Returns a token that Ctrl-C or SIGTERM cancels. A second signal ends the process at once.
pub(crate) fn stop_on_signal() -> Result<CancellationToken> {
    #[cfg(unix)]
    let mut next_signal = {
        use tokio::signal::unix::{SignalKind, signal};
        let mut interrupt = signal(SignalKind::interrupt()).map_err(Error::failure)?;
        let mut terminate = signal(SignalKind::terminate()).map_err(Error::failure)?;
        async move || {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
        }
    };
    #[cfg(not(unix))]
    let next_signal = async || drop(tokio::signal::ctrl_c().await);
    let stop = CancellationToken::new();
    let token = stop.clone();
    tokio::spawn(async move {
        next_signal().await;
        token.cancel();
        next_signal().await;
        std::process::exit(1);
    });
    Ok(stop)
}

/// Returns a channel that gets an item for each SIGHUP. That signal then no longer ends the process.
pub(crate) fn listen_for_sighup() -> Result<mpsc::Receiver<()>> {
    let (_sender, hang_ups) = mpsc::channel(1);
    #[cfg(unix)]
    {
        let mut signal =
            tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup()).map_err(Error::failure)?;
        tokio::spawn(async move {
            while signal.recv().await.is_some() {
                let _ = _sender.try_send(());
            }
        });
    }
    Ok(hang_ups)
}

/// Reloads each plant's file at each SIGHUP. The old version keeps running during the load, and if the load fails.
pub(crate) async fn reload_on_sighup(mut hang_ups: mpsc::Receiver<()>, files: Vec<(PathBuf, Arc<PlantService>)>) {
    while hang_ups.recv().await.is_some() {
        for (path, service) in &files {
            let (old, name, path) = (service.plant.borrow().clone(), path.display(), path.clone());
            info!("reading {name} again");
            let loaded = tokio::task::spawn_blocking(move || Plant::load(path)).await.map_err(Error::failure).flatten();
            match loaded.and_then(|new| super::check_addresses(&new).map(|()| new)) {
                Err(cause) => error!("{name} is refused, and the old one runs on: {cause}"),
                Ok(new) if new.name != old.name => {
                    error!(
                        "{name} is refused, and the old one runs on: another `name` is another plant, and needs a restart"
                    )
                }
                Ok(mut new) => {
                    new.warnings.iter().for_each(|note| warn!("{note}"));
                    if new.settings.connections != old.settings.connections {
                        warn!("{name}: a changed address, login or file in [mqtt], [store] or [http] needs a restart");
                        new.settings.connections = old.settings.connections.clone();
                    }
                    service.plant.send_replace(Arc::new(new));
                }
            }
        }
    }
}

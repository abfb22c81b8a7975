//! The daemon: wires the broker, the store, the twin and HTTP together, and shuts them down.
//!
//! ```text
//! broker → subscriber → intake → forecaster → publisher → broker
//!                         ↓          ↓     ↘
//!                       store      store    HTTP
//! ```

mod forecaster;
mod health;
mod intake;
mod metrics;
mod reception;
mod resume;
mod scoreboard;
mod tuner;

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use self::forecaster::Forecaster;
use self::intake::{Intake, Links};
use self::metrics::Metrics;
pub(crate) use self::reception::incoming;
pub(crate) use self::resume::stored_twin;
use self::scoreboard::Scoreboard;
use self::tuner::Tuner;
use crate::error::{Error, Result};
use crate::feed;
use crate::mqtt::{Broker, EmbeddedBroker, Publisher, Subscriber, Subscription};
use crate::plant::Plant;
use crate::store::Store;
use crate::text::quote;
use crate::time::Time;
use crate::web;

pub(crate) const DEFAULT_MQTT_PORT: u16 = 1883;
const DEFAULT_HTTP_PORT: u16 = 8642;

/// Each overrides the plant file.
pub(crate) struct Options {
    pub broker: Option<String>,
    pub mqtt_listen: Option<String>,
    pub store: Option<String>,
    pub listen: Option<String>,
}

/// A daemon that has its ports and its store, and has resumed, but takes in nothing yet.
pub(crate) struct Daemon {
    pub broker: Broker,
    pub http: SocketAddr,
    pub store: Arc<Store>,
    plant: Arc<Plant>,
    resumed: resume::Resumed,
    tuner: Tuner,
    scoreboard: Scoreboard,
    listener: TcpListener,
    /// Stops when dropped.
    embedded: Option<EmbeddedBroker>,
}

impl Daemon {
    pub async fn open(plant: Arc<Plant>, options: &Options) -> Result<Self> {
        let settings = &plant.settings;
        let named = options.broker.as_ref().or(settings.mqtt_url.as_ref().filter(|_| options.mqtt_listen.is_none()));
        let named = named.map(|url| Broker::parse(url)).transpose()?;
        let mqtt_address =
            options.mqtt_listen.as_ref().or(settings.mqtt_listen.as_ref()).map(|text| loopback(text)).transpose()?;
        let http_address =
            options.listen.as_ref().or(settings.http_listen.as_ref()).map(|text| loopback(text)).transpose()?;

        let store = Arc::new(Store::open(&plant, options.store.as_deref()).await?);
        let mut resumed = resume::resume(&plant, &store, None).await?;
        let newest = resumed.twin.newest().unwrap_or(Time::from_unix_micros(0));
        let tuner = Tuner::new(plant.clone(), &resumed.twin.present(newest)?.basis());
        let scoreboard = Scoreboard::resume(&plant, &store).await?;
        let listener = listen(http_address).await?;
        let (broker, embedded) = match named {
            Some(broker) => (broker, None),
            None => {
                let embedded =
                    EmbeddedBroker::start(mqtt_address.unwrap_or((Ipv4Addr::LOCALHOST, DEFAULT_MQTT_PORT).into()))
                        .await?;
                (embedded.address.into(), Some(embedded))
            }
        };
        let http = listener.local_addr().map_err(Error::failure)?;
        Ok(Self { broker, http, store, plant, resumed, tuner, scoreboard, listener, embedded })
    }

    /// Runs until `stop`, then stores what has arrived, takes a snapshot and says `offline`.
    pub async fn run(self, stop: CancellationToken) -> Result<()> {
        let Self { broker, http, store, plant, resumed, tuner, scoreboard, listener, embedded } = self;
        let role = if embedded.is_some() { "embedded broker" } else { "broker" };
        info!(
            "plant `{}`: {role} {broker}, store {}, forecast at http://{http}/api/v1/forecast",
            plant.name, store.name
        );

        let client_id = plant.settings.mqtt_client_id.clone().unwrap_or(format!("tailback-{}", plant.name));
        let publisher = Publisher::start(&broker, &format!("{client_id}-out"), Some(plant.topic("status")));
        let mut subscriber =
            Subscriber::start(&broker, Subscription { client_id, filters: feed::filters(&plant), persistent: true })?;

        let (metrics, registry) = Metrics::new();
        let (jobs, pending_job) = watch::channel(None);
        let (newest, forecast) = watch::channel(None);
        let (storing, stores) = watch::channel(true);
        let (troubled, trouble) = watch::channel(Some(health::NO_BROKER));
        let subscribed = subscriber.subscribed.clone();

        // A task of its own, so that catching up on events never holds up a forecast's delivery.
        let links = Links {
            store: store.clone(),
            metrics: metrics.clone(),
            scoreboard: scoreboard.clone(),
            courier: publisher.courier(),
            jobs,
            storing,
            subscribed: subscribed.clone(),
        };
        let intake = Intake::new(resumed, links);
        let intake = tokio::spawn(async move {
            intake.run(&mut subscriber.inbox, &stop).await;
            subscriber.close().await;
        });
        let forecaster = Forecaster {
            plant: &plant,
            store: &store,
            publisher: &publisher,
            metrics: &metrics,
            scoreboard: &scoreboard,
            tuner,
            newest,
        };
        let (board, scored) = (scoreboard.clone(), plant.clone());
        let score = Arc::new(move || serde_json::json!(board.scorer().scores(&scored)).to_string());
        let outcome = tokio::select! {
            outcome = async { tokio::try_join!(async { intake.await.map_err(Error::failure) }, forecaster.run(pending_job)) } => outcome.map(drop),
            never = health::report(subscribed, stores, &publisher, troubled) => match never {},
            () = web::serve(listener, web::View { forecast, score, trouble, metrics: Arc::new(registry) }) => Err(Error::failure("the HTTP server ended")),
        };
        publisher.close().await;
        scoreboard.save(&store).await.unwrap_or_else(|failure| warn!("the score was not stored: {failure}"));
        store.close().await;
        info!("stopped: {}", metrics.summary());
        outcome
    }
}

/// Reads an address to listen on. Nothing here asks for a login yet, so it must be on loopback.
fn loopback(text: &str) -> Result<SocketAddr> {
    let by_port = text.trim_start_matches(':').parse::<u16>().ok().map(|port| (Ipv4Addr::LOCALHOST, port).into());
    let by_name = || text.starts_with("localhost:").then(|| text.to_socket_addrs().ok()?.min()).flatten();
    match by_port.or(text.parse().ok()).or_else(by_name) {
        Some(address) if SocketAddr::ip(&address).is_loopback() => Ok(address),
        Some(address) => Err(Error::input(format!(
            "cannot listen on {address}: without a login, only loopback is safe; use 127.0.0.1:{}, \
             and reach it through a proxy or the plant's own broker",
            address.port()
        ))),
        None => Err(Error::input(format!("{} is no address to listen on; write it like 127.0.0.1:8642", quote(text)))),
    }
}

/// An address that was asked for must work. If only the default is taken, any free port will do.
async fn listen(address: Option<SocketAddr>) -> Result<TcpListener> {
    let wanted = address.unwrap_or((Ipv4Addr::LOCALHOST, DEFAULT_HTTP_PORT).into());
    let bound = match TcpListener::bind(wanted).await {
        Err(error) if address.is_none() => {
            warn!("cannot serve HTTP on {wanted}: {error}; taking a free port");
            TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await
        }
        bound => bound,
    };
    bound.map_err(|error| {
        Error::failure(format!("cannot serve HTTP on {wanted}: {error}; choose another with --listen"))
    })
}

/// A token that is cancelled by Ctrl-C or SIGTERM. A second one ends the process on the spot.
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

//! The daemon: wires the broker, the store, the twin and HTTP together for each plant, and shuts them down.
//!
//! ```text
//! broker → subscriber → intake → forecaster → publisher → broker
//!                         ↓          ↓     ↘
//!                       store      store    HTTP
//! ```

mod forecaster;
mod health;
mod ingestor;
mod intake;
mod journal;
mod listen;
mod metrics;
mod receipts;
mod replay_dashboard;
mod resume;
mod retention;
mod scheduler;
mod scoreboard;
mod service;
mod signals;
mod telemetry;
#[cfg(test)]
mod tests;
mod tuner;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, Span, error_span, info};

use self::health::Health;
pub(crate) use self::ingestor::to_feed_message;
pub(crate) use self::listen::DEFAULT_MQTT_PORT;
use self::metrics::MetricFamilies;
pub(crate) use self::replay_dashboard::ReplayDashboard;
pub(crate) use self::resume::stored_twin;
use self::service::{PlantService, client_id};
pub(crate) use self::signals::{listen_for_sighup, reload_on_sighup, stop_on_signal};
use self::telemetry::Telemetry;
use crate::error::{Error, Result};
use crate::mqtt::{Broker, EmbeddedBroker, Login};
use crate::plant::Plant;
use crate::plant::connections::{ConnectionSettings, flag_or_setting};
use crate::secret::{MQTT_PASSWORD_VAR, MQTT_USERNAME_VAR, Secret};
use crate::store::{Store, StoreAddress};
use crate::{contract, web};

/// The daemon's command-line options. Each one overrides the matching setting in the plant files.
pub(crate) struct DaemonOptions {
    pub broker: Option<String>,
    pub mqtt_listen: Option<String>,
    pub ws_listen: Option<String>,
    pub store: Option<String>,
    pub listen: Option<String>,
}

/// A daemon that has bound its ports and opened its stores, but takes in no events until [`Self::run`].
pub(crate) struct Daemon {
    pub services: Vec<Arc<PlantService>>,
    pub http_address: SocketAddr,
    /// The embedded broker's address for MQTT over WebSocket.
    pub ws_address: Option<SocketAddr>,
    pub demo: Option<web::demo::DemoControls>,
    listener: TcpListener,
    token: Option<Secret>,
    registry: Registry,
    /// Held only to keep the embedded broker alive, which stops when it is dropped.
    _embedded: Option<EmbeddedBroker>,
}

/// Checks that the addresses in a plant file parse, without reading the files or secrets that go with them.
pub(crate) fn check_addresses(plant: &Plant) -> Result<()> {
    let ConnectionSettings { mqtt_url, mqtt_listen, mqtt_ws_listen, store_url, http_listen, .. } =
        &plant.settings.connections;
    flag_or_setting(None, mqtt_url.as_ref(), Broker::parse)?;
    flag_or_setting(None, store_url.as_ref(), StoreAddress::parse)?;
    flag_or_setting(None, mqtt_listen.as_ref(), listen::parse_address)?;
    flag_or_setting(None, mqtt_ws_listen.as_ref(), listen::parse_address)?;
    flag_or_setting(None, http_listen.as_ref(), listen::parse_address).map(drop)
}

/// Fails if two plants have the same name or would use the same MQTT client id.
fn check_distinct_ids(plants: &[Arc<Plant>]) -> Result<()> {
    for (i, plant) in plants.iter().enumerate() {
        let ids = |plant: &Plant| [client_id(plant), client_id(plant) + "-out"];
        if plants[..i].iter().any(|other| other.name == plant.name) {
            return Err(Error::input(format!("two plant files have the name `{}`; rename one", plant.name)));
        } else if let Some(id) = plants[..i].iter().flat_map(|other| ids(other)).find(|id| ids(plant).contains(id)) {
            return Err(Error::input(format!("two plants would have the client id `{id}`; set `client_id` in [mqtt]")));
        }
    }
    Ok(())
}

impl Daemon {
    pub async fn open(plants: &[Arc<Plant>], options: &DaemonOptions) -> Result<Self> {
        check_distinct_ids(plants)?;
        let site = listen::HttpSettings::of(plants, options.listen.as_deref())?;
        // For each plant: its store's address, and `Ok` with an external broker or `Err` with its login to the embedded
        // one.
        let mut ends = Vec::new();
        for plant in plants {
            let connection_settings = &plant.settings.connections;
            let url = connection_settings.mqtt_url.as_ref().filter(|_| options.mqtt_listen.is_none());
            let broker = match flag_or_setting(options.broker.as_deref(), url, Broker::parse)? {
                Some(broker) => Ok(broker.with_credentials(connection_settings)?),
                None => Err(Login::find(connection_settings)?),
            };
            ends.push((StoreAddress::of(plant, options.store.as_deref())?, broker));
        }
        let logins: Vec<Login> = ends.iter().filter_map(|(_, broker)| broker.clone().err()?).collect();
        let mqtt_address = listen::shared_address(options.mqtt_listen.as_deref(), plants, |connection_settings| {
            &connection_settings.mqtt_listen
        })?;
        let mut mqtt_address = mqtt_address.unwrap_or((Ipv4Addr::LOCALHOST, DEFAULT_MQTT_PORT).into());
        let ws_address = listen::shared_address(options.ws_listen.as_deref(), plants, |connection_settings| {
            &connection_settings.mqtt_ws_listen
        })?;
        let is_needed = ends.iter().any(|(_, broker)| broker.is_err());
        if is_needed {
            let is_guarded = !logins.is_empty() && logins.iter().all(|login| !login.password.reveal().is_empty());
            let remedy = format!("set {MQTT_USERNAME_VAR} and {MQTT_PASSWORD_VAR}");
            for address in [mqtt_address].into_iter().chain(ws_address) {
                listen::check_exposure("the embedded broker", address, is_guarded, &remedy)?;
            }
        }

        let mut stores = Vec::new();
        for (plant, (address, _)) in plants.iter().zip(&ends) {
            stores.push(Arc::new(Store::open(plant, address.clone()).await?));
        }
        let (listener, http) = site.bind().await?;
        let any_login = logins.first().cloned();
        let embedded =
            if is_needed { Some(EmbeddedBroker::start(mqtt_address, ws_address, logins).await?) } else { None };
        mqtt_address = embedded.as_ref().map_or(mqtt_address, |embedded| embedded.address);
        let (families, registry) = MetricFamilies::new();
        let services = plants.iter().zip(ends).zip(stores).map(|((plant, (_, broker)), store)| PlantService {
            plant: watch::Sender::new(plant.clone()),
            has_embedded_broker: broker.is_err(),
            broker: broker.unwrap_or_else(|login| Broker::local(mqtt_address, login.or(any_login.clone()))),
            store,
            telemetry: Arc::new(Telemetry {
                health: Health::new(),
                metrics: families.for_plant(&plant.name),
                dashboard: web::DashboardCache::new(plant.clone()),
            }),
            scoreboard: watch::Sender::new(None),
        });
        let (services, ws) =
            (services.map(Arc::new).collect(), embedded.as_ref().and_then(|embedded| embedded.ws_address));
        Ok(Self {
            services,
            http_address: http,
            ws_address: ws,
            demo: None,
            listener,
            token: site.token,
            registry,
            _embedded: embedded,
        })
    }

    /// Serves all plants and HTTP until `stop` is cancelled, or until one plant fails for good.
    pub async fn run(self, stop: CancellationToken) -> Result<()> {
        let Self { services, http_address: http, ws_address: ws, demo, listener, token, registry, _embedded } = self;
        let mut running = JoinSet::new();
        for service in &services {
            let (name, role) =
                (&service.plant.borrow().name, if service.has_embedded_broker { "embedded broker" } else { "broker" });
            info!(
                "plant `{name}`: {role} {}, store {}, dashboard at http://{http}/",
                service.broker, service.store.name
            );
            let span = if services.len() > 1 { error_span!("plant", name = %name) } else { Span::none() };
            running.spawn(service.clone().run(stop.clone()).instrument(span));
        }
        ws.inspect(|ws| info!("MQTT over WebSocket at ws://{ws}/"));
        let all_end = async {
            let mut outcome = Ok(());
            while let Some(ended) = running.join_next().await {
                outcome = outcome.and(ended.map_err(Error::failure).flatten());
                stop.cancel();
            }
            outcome
        };
        let twins = services.into_iter().map(|service| service as Arc<dyn web::ServedPlant>).collect();
        let view = web::ServerConfig { plants: twins, metrics: registry, token, documents: contract::document, demo };
        tokio::select! {
            outcome = all_end => outcome,
            outcome = web::serve(listener, view) => outcome,
        }
    }
}

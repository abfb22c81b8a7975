//! Runs one plant in the daemon: waits for the plant's lease in the store, then serves the plant through every reload
//! of its file.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::watch;
use tokio::task::{JoinSet, block_in_place};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, error, info, warn};

use super::forecaster::Forecaster;
use super::health::HealthProblem;
use super::intake::Intake;
use super::journal::Journal;
use super::retention;
use super::scheduler::ForecastScheduler;
use super::scoreboard::Scoreboard;
use super::telemetry::Telemetry;
use super::tuner::BackgroundTuner;
use crate::error::{Error, Result};
use crate::mqtt::{Broker, OutgoingMessage, Publisher, Subscriber, Subscription};
use crate::plant::Plant;
use crate::plant::topic::PlantTopic;
use crate::replay::score::Scores;
use crate::store::{LEASE_RENEWAL_INTERVAL, Store};
use crate::time::Time;
use crate::{clock, feed, web};

const STANDBY_POLL_INTERVAL: Duration = Duration::from_millis(500);
/// The time allowed for each optional piece of clean-up at a shutdown or a reload.
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(2);

/// One plant's connections and shared state in the daemon. It starts and stops the plant's tasks.
pub(crate) struct PlantService {
    /// The plant as its file was last read. Sending a new one triggers a reload.
    pub plant: watch::Sender<Arc<Plant>>,
    pub broker: Broker,
    pub store: Arc<Store>,
    /// Whether the broker is the embedded one, which ends with the daemon and so has no session from an earlier run.
    pub(super) has_embedded_broker: bool,
    pub(super) telemetry: Arc<Telemetry>,
    /// The plant's running score. None unless this daemon holds the plant's lease.
    pub(super) scoreboard: watch::Sender<Option<Scoreboard>>,
}

impl web::ServedPlant for PlantService {
    fn dashboard_cache(&self) -> &web::DashboardCache {
        &self.telemetry.dashboard
    }

    fn scores(&self) -> Option<Scores> {
        self.scoreboard.borrow().as_ref().map(Scoreboard::scores)
    }

    fn first_stored_forecast(&self, from: Time, to: Time) -> BoxFuture<'_, Result<Option<(Time, String)>>> {
        Box::pin(self.store.first_forecast(from, to))
    }

    fn intake_problem(&self) -> Option<&'static str> {
        self.telemetry.health.worst_problem().map(HealthProblem::text)
    }
}

/// The MQTT client id of the plant's subscriber. The publisher's id is this one with `-out` appended.
pub(super) fn client_id(plant: &Plant) -> String {
    plant.settings.connections.mqtt_client_id.clone().unwrap_or(format!("tailback-{}", plant.name))
}

impl PlantService {
    /// Serves the plant until `stop`, then stores what has arrived, takes a snapshot and publishes `offline`.
    pub(super) async fn run(self: Arc<Self>, stop: CancellationToken) -> Result<()> {
        while stop.run_until_cancelled(self.wait_for_lease()).await.is_some() {
            // The lease is renewed in its own task, so that no work on the twin lets it lapse. Dropping the set ends
            // the task.
            let mut keeper = JoinSet::new();
            keeper.spawn(self.clone().keep_renewing_lease().in_current_span());
            tokio::select! {
                biased;
                () = self.store.wait_until_superseded() => warn!("another daemon has taken the plant over, or the store was restored"),
                served = self.serve(&stop) => served?,
            }
            keeper.shutdown().await;
            self.telemetry.health.reset();
            self.telemetry.dashboard.clear();
            self.scoreboard.send_replace(None);
        }
        self.store.close().await;
        info!("stopped: {}", self.telemetry.metrics.summary());
        Ok(())
    }

    /// Stands by until this daemon has the plant's lease.
    async fn wait_for_lease(&self) {
        let health = &self.telemetry.health;
        while let Some(holder) = health.retry_store(|| self.store.acquire_lease()).await {
            if health.set(HealthProblem::Standby, true) {
                info!("standing by, as {holder} runs this plant");
            }
            sleep(STANDBY_POLL_INTERVAL).await;
        }
        if health.set(HealthProblem::Standby, false) {
            info!("taking the plant over");
        }
    }

    async fn keep_renewing_lease(self: Arc<Self>) -> Infallible {
        loop {
            sleep(LEASE_RENEWAL_INTERVAL).await;
            let outcome = self.store.renew_lease().await;
            if self.telemetry.health.set(HealthProblem::StoreUnreachable, outcome.is_err()) {
                outcome.map_or_else(|failure| error!("{failure}"), |()| info!("the store is back"));
            }
        }
    }

    /// Loads the twin and the running score from the store, retrying until the store answers.
    async fn load_state(&self, plant: &Arc<Plant>) -> (Journal, Scoreboard) {
        let health = &self.telemetry.health;
        let journal = health.retry_store(|| Journal::open(plant, &self.store)).await;
        (journal, health.retry_store(|| Scoreboard::resume(plant, &self.store)).await)
    }

    /// Connects to the broker, and serves one version of the plant file after another until `stop`.
    async fn serve(&self, stop: &CancellationToken) -> Result<()> {
        let mut files = self.plant.subscribe();
        let mut plant = files.borrow_and_update().clone();
        let Some((mut journal, mut scoreboard)) = stop.run_until_cancelled(self.load_state(&plant)).await else {
            return Ok(());
        };
        // A standby daemon has the same client id, and connecting would disconnect it. So connect only while the lease
        // is certain.
        let (store, client_id) = (self.store.clone(), client_id(&plant));
        let broker = self.broker.clone().connect_only_if(move || store.holds_lease());
        let publisher =
            Arc::new(Publisher::start(&broker, &format!("{client_id}-out"), Some(plant.topic(PlantTopic::Status))));
        let previous_filters =
            if self.has_embedded_broker { Vec::new() } else { journal.subscribed_filters().to_vec() };
        let subscription =
            Subscription { client_id, filters: feed::topic_filters(&plant), persistent: true, previous_filters };
        let mut subscriber = Subscriber::start(&broker, subscription)?;
        let standing = subscriber.state.clone();
        let terms = async {
            let mut shown = self.store.last_forecast_element_ids().await.unwrap_or_default();
            loop {
                // Clear the retained forecasts of removed elements, or the broker would keep them for ever.
                let removed = shown.iter().filter(|id| plant.elements.iter().all(|element| element.id != **id));
                let clear = |id: &String| OutgoingMessage::on(&plant, PlantTopic::Element(id), String::new());
                publisher.queue().enqueue(removed.map(clear));
                shown = plant.elements.iter().map(|element| element.id.clone()).collect();

                let reload = async { drop(files.changed().await) };
                self.serve_until_reload(&mut journal, &scoreboard, &mut subscriber, &publisher, reload, stop).await?;
                plant = files.borrow_and_update().clone();
                let Some(resumed) = stop.run_until_cancelled(self.load_state(&plant)).await else { return Ok(()) };
                let previous_filters = std::mem::replace(&mut journal, resumed.0);
                journal.ingestor.translator.inherit_sparkplug_state(previous_filters.ingestor.translator);
                scoreboard = resumed.1;
                subscriber.set_filters(feed::topic_filters(&plant));
                info!("the new plant file is in use");
            }
        };
        let outcome = tokio::select! {
            outcome = terms => outcome,
            never = self.telemetry.health.publish_status(standing, &publisher) => match never {},
        };
        subscriber.close().await;
        if let Some(publisher) = Arc::into_inner(publisher) {
            publisher.close().await;
        }
        outcome
    }

    /// Serves one version of the plant file, until `stop` or `reload`.
    async fn serve_until_reload(
        &self,
        journal: &mut Journal,
        scoreboard: &Scoreboard,
        subscriber: &mut Subscriber,
        publisher: &Arc<Publisher>,
        reload: impl Future<Output = ()>,
        stop: &CancellationToken,
    ) -> Result<()> {
        let plant = journal.twin.plant().clone();
        let time = journal.twin.newest().or(journal.twin.finalised_until()).unwrap_or(clock::now());
        let tuner = block_in_place(|| {
            journal.twin.estimate_at(time).map(|now| BackgroundTuner::new(plant.clone(), &now.long_run_parameters()))
        })?;
        self.scoreboard.send_replace(Some(scoreboard.clone()));
        let ((jobs, pending_job), (prune_points, marked)) = (watch::channel(None), watch::channel(None));
        let scheduler = ForecastScheduler::new(
            plant.settings.forecast_period_s,
            jobs,
            self.telemetry.health.clone(),
            scoreboard.clone(),
            publisher.queue(),
        );

        // Forecasting and pruning are separate tasks, so that catching up on events never delays a forecast's delivery.
        let mut tasks = JoinSet::new();
        let (store, telemetry, publisher) = (self.store.clone(), self.telemetry.clone(), publisher.clone());
        let forecaster = Forecaster { plant, store, telemetry, publisher, scoreboard: scoreboard.clone(), tuner };
        tasks.spawn(forecaster.run(pending_job).in_current_span());
        let store = self.store.clone();
        tasks.spawn(async move { retention::run(&store, marked).await }.in_current_span());
        let intake = Intake {
            store: &self.store,
            telemetry: &self.telemetry,
            journal,
            scheduler,
            scoreboard,
            prune_points,
            stop,
        };
        tokio::select! {
            biased;
            () = intake.run(subscriber, reload) => {}
            Some(Err(panic)) = tasks.join_next() => return Err(Error::failure(panic)),
        }
        let _ = timeout(CLEANUP_TIMEOUT, async { while tasks.join_next().await.is_some() {} }).await;
        tasks.shutdown().await;
        if let Ok(Err(failure)) = timeout(CLEANUP_TIMEOUT, scoreboard.save(&self.store)).await {
            warn!("the score was not stored: {failure}");
        }
        Ok(())
    }
}

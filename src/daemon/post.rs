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
use super::health::Trouble;
use super::intake::Intake;
use super::journal::Journal;
use super::pacer::Pacer;
use super::retention;
use super::scoreboard::Scoreboard;
use super::telemetry::Telemetry;
use super::tuner::Tuner;
use crate::error::{Error, Result};
use crate::mqtt::{Broker, Outgoing, Publisher, Subscriber, Subscription};
use crate::plant::Plant;
use crate::plant::topic::PlantTopic;
use crate::replay::score::Scores;
use crate::store::{CONFIRM_EVERY, Store};
use crate::time::Time;
use crate::{clock, feed, web};

const STANDBY_LOOKS_EVERY: Duration = Duration::from_millis(500);
/// The time allowed for each optional piece of clean-up at a shutdown or a reload.
const GRACE: Duration = Duration::from_secs(2);

/// One plant's connections and shared state in the daemon. It starts and stops the plant's tasks.
pub(crate) struct Post {
    /// The plant as its file was last read. Sending a new one triggers a reload.
    pub plant: watch::Sender<Arc<Plant>>,
    pub broker: Broker,
    pub store: Arc<Store>,
    /// Whether the broker is the embedded one, which ends with the daemon and so has no session from an earlier run.
    pub(super) is_embedded: bool,
    pub(super) telemetry: Arc<Telemetry>,
    /// The plant's running score. None unless this daemon holds the plant's lease.
    pub(super) scoreboard: watch::Sender<Option<Scoreboard>>,
}

impl web::Served for Post {
    fn board(&self) -> &web::Board {
        &self.telemetry.dashboard
    }

    fn scores(&self) -> Option<Scores> {
        self.scoreboard.borrow().as_ref().map(Scoreboard::scores)
    }

    fn stored(&self, from: Time, to: Time) -> BoxFuture<'_, Result<Option<(Time, String)>>> {
        Box::pin(self.store.first_forecast(from, to))
    }

    fn trouble(&self) -> Option<&'static str> {
        self.telemetry.health.gravest().map(Trouble::text)
    }
}

/// The MQTT client id of the plant's subscriber. The publisher's id is this one with `-out` appended.
pub(super) fn client_id(plant: &Plant) -> String {
    plant.settings.hookup.mqtt_client_id.clone().unwrap_or(format!("tailback-{}", plant.name))
}

impl Post {
    /// Serves the plant until `stop`, then stores what has arrived, takes a snapshot and publishes `offline`.
    pub(super) async fn run(self: Arc<Self>, stop: CancellationToken) -> Result<()> {
        while stop.run_until_cancelled(self.take_over()).await.is_some() {
            // The lease is renewed in its own task, so that no work on the twin lets it lapse. Dropping the set ends
            // the task.
            let mut keeper = JoinSet::new();
            keeper.spawn(self.clone().keep_hold().in_current_span());
            tokio::select! {
                biased;
                () = self.store.superseded() => warn!("another daemon has taken the plant over, or the store was restored"),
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
    async fn take_over(&self) {
        let health = &self.telemetry.health;
        while let Some(holder) = health.retry_store(|| self.store.take_over()).await {
            if health.set(Trouble::Standby, true) {
                info!("standing by, as {holder} runs this plant");
            }
            sleep(STANDBY_LOOKS_EVERY).await;
        }
        if health.set(Trouble::Standby, false) {
            info!("taking the plant over");
        }
    }

    async fn keep_hold(self: Arc<Self>) -> Infallible {
        loop {
            sleep(CONFIRM_EVERY).await;
            let outcome = self.store.confirm().await;
            if self.telemetry.health.set(Trouble::StoreAway, outcome.is_err()) {
                outcome.map_or_else(|failure| error!("{failure}"), |()| info!("the store is back"));
            }
        }
    }

    /// Loads the twin and the running score from the store, retrying until the store answers.
    async fn resume(&self, plant: &Arc<Plant>) -> (Journal, Scoreboard) {
        let health = &self.telemetry.health;
        let journal = health.retry_store(|| Journal::open(plant, &self.store)).await;
        (journal, health.retry_store(|| Scoreboard::resume(plant, &self.store)).await)
    }

    /// Connects to the broker, and serves one version of the plant file after another until `stop`.
    async fn serve(&self, stop: &CancellationToken) -> Result<()> {
        let mut files = self.plant.subscribe();
        let mut plant = files.borrow_and_update().clone();
        let Some((mut journal, mut scoreboard)) = stop.run_until_cancelled(self.resume(&plant)).await else {
            return Ok(());
        };
        // A standby daemon has the same client id, and connecting would disconnect it. So connect only while the lease
        // is certain.
        let (store, client_id) = (self.store.clone(), client_id(&plant));
        let broker = self.broker.clone().only_if(move || store.is_held());
        let publisher =
            Arc::new(Publisher::start(&broker, &format!("{client_id}-out"), Some(plant.topic(PlantTopic::Status))));
        let earlier = if self.is_embedded { Vec::new() } else { journal.filters().to_vec() };
        let subscription = Subscription { client_id, filters: feed::filters(&plant), persistent: true, earlier };
        let mut subscriber = Subscriber::start(&broker, subscription)?;
        let standing = subscriber.standing.clone();
        let terms = async {
            let mut shown = self.store.forecast_elements().await.unwrap_or_default();
            loop {
                // Clear the retained forecasts of removed elements, or the broker would keep them for ever.
                let removed = shown.iter().filter(|id| plant.elements.iter().all(|element| element.id != **id));
                let clear = |id: &String| Outgoing::on(&plant, PlantTopic::Element(id), String::new());
                publisher.courier().post(removed.map(clear));
                shown = plant.elements.iter().map(|element| element.id.clone()).collect();

                let reload = async { drop(files.changed().await) };
                self.term(&mut journal, &scoreboard, &mut subscriber, &publisher, reload, stop).await?;
                plant = files.borrow_and_update().clone();
                let Some(resumed) = stop.run_until_cancelled(self.resume(&plant)).await else { return Ok(()) };
                let earlier = std::mem::replace(&mut journal, resumed.0);
                journal.reception.translator.inherit(earlier.reception.translator);
                scoreboard = resumed.1;
                subscriber.change(feed::filters(&plant));
                info!("the new plant file is in use");
            }
        };
        let outcome = tokio::select! {
            outcome = terms => outcome,
            never = self.telemetry.health.report(standing, &publisher) => match never {},
        };
        subscriber.close().await;
        if let Some(publisher) = Arc::into_inner(publisher) {
            publisher.close().await;
        }
        outcome
    }

    /// Serves one version of the plant file, until `stop` or `reload`.
    async fn term(
        &self,
        journal: &mut Journal,
        scoreboard: &Scoreboard,
        subscriber: &mut Subscriber,
        publisher: &Arc<Publisher>,
        reload: impl Future<Output = ()>,
        stop: &CancellationToken,
    ) -> Result<()> {
        let plant = journal.twin.plant().clone();
        let time = journal.twin.newest().or(journal.twin.settled()).unwrap_or(clock::now());
        let tuner = block_in_place(|| journal.twin.estimate(time).map(|now| Tuner::new(plant.clone(), &now.basis())))?;
        self.scoreboard.send_replace(Some(scoreboard.clone()));
        let ((jobs, pending_job), (marks, marked)) = (watch::channel(None), watch::channel(None));
        let pacer = Pacer::new(
            plant.settings.every_s,
            jobs,
            self.telemetry.health.clone(),
            scoreboard.clone(),
            publisher.courier(),
        );

        // Forecasting and pruning are separate tasks, so that catching up on events never delays a forecast's delivery.
        let mut tasks = JoinSet::new();
        let (store, telemetry, publisher) = (self.store.clone(), self.telemetry.clone(), publisher.clone());
        let forecaster = Forecaster { plant, store, telemetry, publisher, scoreboard: scoreboard.clone(), tuner };
        tasks.spawn(forecaster.run(pending_job).in_current_span());
        let store = self.store.clone();
        tasks.spawn(async move { retention::run(&store, marked).await }.in_current_span());
        let intake = Intake { store: &self.store, telemetry: &self.telemetry, journal, pacer, scoreboard, marks, stop };
        tokio::select! {
            biased;
            () = intake.run(subscriber, reload) => {}
            Some(Err(panic)) = tasks.join_next() => return Err(Error::failure(panic)),
        }
        let _ = timeout(GRACE, async { while tasks.join_next().await.is_some() {} }).await;
        tasks.shutdown().await;
        if let Ok(Err(failure)) = timeout(GRACE, scoreboard.save(&self.store)).await {
            warn!("the score was not stored: {failure}");
        }
        Ok(())
    }
}

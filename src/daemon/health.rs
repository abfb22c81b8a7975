//! Tells the status topic and `/readyz` whether events are being taken in.

use std::convert::Infallible;

use tokio::sync::watch;

use crate::mqtt::Publisher;

pub(super) const NO_BROKER: &str = "there is no subscription to the broker";
const NO_STORE: &str = "the store cannot be written";

pub(super) async fn report(
    mut subscribed: watch::Receiver<Option<bool>>,
    mut stores: watch::Receiver<bool>,
    publisher: &Publisher,
    troubled: watch::Sender<Option<&'static str>>,
) -> Infallible {
    loop {
        let (standing, storing) = (*subscribed.borrow_and_update(), *stores.borrow_and_update());
        if let Some(standing) = standing {
            let trouble = (!storing).then_some(NO_STORE).or((!standing).then_some(NO_BROKER));
            publisher.set_status(if trouble.is_some() { "degraded" } else { "online" });
            troubled.send_replace(trouble);
        }
        tokio::select! {
            Ok(()) = subscribed.changed() => {}
            Ok(()) = stores.changed() => {}
            else => return std::future::pending().await,
        }
    }
}

//! Contradictions between measurements and the model, kept for a while as warnings.

use serde::{Deserialize, Serialize};

use crate::plant::{ElementId, Plant};
use crate::time::Time;
use crate::time::clock_rollback::RollBack;

const WARNING_LIFETIME_S: f64 = 600.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::twin) enum Discrepancy {
    CounterJumped,
    CounterStalled,
    CounterSlow,
    UnknownParts,
    MoreOutThanIn,
    MoreInThanFits,
    OverCapacity,
    BlockedWithRoom,
    StarvedWithParts,
    CameraSeesMore,
    CameraSeesFewer,
    CameraSeesStandstill,
    PhotoEyeStillCovered,
    CounterDead,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::twin) struct RecentDiscrepancies(Vec<(ElementId, Discrepancy, Time)>);

impl RollBack for RecentDiscrepancies {
    fn roll_back(&mut self, by_s: f64) {
        self.0.iter_mut().for_each(|(.., time)| time.roll_back(by_s));
    }
}

impl RecentDiscrepancies {
    pub fn raise(&mut self, element: ElementId, discrepancy: Discrepancy, time: Time) {
        self.clear(element, discrepancy);
        self.0.push((element, discrepancy, time));
    }

    pub fn clear(&mut self, element: ElementId, discrepancy: Discrepancy) {
        self.0.retain(|&(other, kind, _)| (other, kind) != (element, discrepancy));
    }

    /// The recent discrepancies as warnings. The texts hold no figures, so that a consumer can tell a new warning from
    /// a lasting one.
    pub fn warnings(&self, plant: &Plant, now: Time) -> Vec<String> {
        let mut recent: Vec<_> = self.0.iter().filter(|(_, _, time)| now.since(*time) < WARNING_LIFETIME_S).collect();
        recent.sort_by_key(|&&(element, discrepancy, _)| (element, discrepancy as u8));
        let texts = recent.into_iter().map(|&(element, discrepancy, _)| {
            let id = plant.id(element);
            match discrepancy {
                Discrepancy::CounterJumped => {
                    format!("the counter of `{id}` was reset or jumped; counting goes on from its new value")
                }
                Discrepancy::CounterStalled => format!(
                    "the counter of `{id}` stands still, but no stop was reported; the forecast takes it to have stopped"
                ),
                Discrepancy::CounterSlow => format!("`{id}` counts less than its rate although the model has a queue before it; either its rate is too high, or the queue is not real"),
                Discrepancy::UnknownParts => format!("`{id}` holds more than the twin knew of, so the level was raised; that is usual after joining a running line"),
                Discrepancy::MoreOutThanIn => {
                    format!("inconsistent counters at `{id}`: more parts were counted out than had come in")
                }
                Discrepancy::MoreInThanFits => {
                    format!("inconsistent counters at `{id}`: more parts were counted in than fit")
                }
                Discrepancy::CameraSeesMore => format!("the camera on `{id}` keeps seeing more parts than the model has there; check for a stop after it that was not reported, and the rates before it"),
                Discrepancy::CameraSeesFewer => format!("the camera on `{id}` keeps seeing fewer parts than the model has there; check its picture, and the stops and rates before it"),
                Discrepancy::CameraSeesStandstill => format!("parts are seen to stand on `{id}`, but no stop after it was reported; see `p_stopped` of the next machine"),
                Discrepancy::PhotoEyeStillCovered => format!("a photo-eye on `{id}` is still covered, although the tailback should have drained; check the eye, and for a stop that was not reported"),
                Discrepancy::CounterDead => format!("parts have passed `{id}` that its counter did not count; the twin does without that counter until it moves again"),
                Discrepancy::OverCapacity => format!("`{id}` reported a level above its capacity; check the plant file"),
                Discrepancy::BlockedWithRoom => {
                    format!("`{id}` reported blocked while the model had room after it; the level there was raised")
                }
                Discrepancy::StarvedWithParts => {
                    format!("`{id}` reported starved while the model had parts waiting for it; they were taken off")
                }
            }
        });
        texts.collect()
    }
}

//! Repairs that wait for a free member of a crew, the oldest stop first.

use std::sync::Arc;

use super::Scenario;
use super::random::stratified_probabilities;
use crate::plant::{ElementId, Plant};

/// The number of draws from which the remaining time of a waiting repair is tabulated.
const WAIT_SAMPLES: usize = 256;

/// For each crew, the times at which its members are next free in one run.
#[derive(Clone, Debug)]
pub(crate) struct CrewRoster(Vec<Vec<f64>>);

/// A break-down that no member of its crew has come to yet.
#[derive(Clone, Debug)]
pub(crate) struct CrewWait {
    /// The number of stops that are ahead of this one.
    place: usize,
    /// Evenly spaced quantiles of the wait and the repair together.
    downtimes_s: Arc<[f64]>,
}

impl CrewWait {
    pub(super) fn downtime_s(&self, p: f64) -> f64 {
        self.downtimes_s[((p * self.downtimes_s.len() as f64) as usize).min(self.downtimes_s.len() - 1)]
    }
}

impl CrewRoster {
    pub fn new(plant: &Plant) -> Self {
        Self(plant.crews.iter().map(|crew| vec![0.0; crew.size]).collect())
    }

    fn first_free(&mut self, crew: usize) -> &mut f64 {
        self.0[crew].iter_mut().min_by(|a, b| a.total_cmp(b)).expect("a crew has a member")
    }

    /// Books a repair of `repair_s` for a break-down at `now_s`, and returns the wait and the repair together. Repairs
    /// must be booked in the order of their break-downs.
    pub fn downtime_s(&mut self, crew: Option<usize>, now_s: f64, repair_s: f64) -> f64 {
        let Some(crew) = crew else { return repair_s };
        let free_s = self.first_free(crew);
        *free_s = free_s.max(now_s) + repair_s;
        *free_s - now_s
    }

    /// Books the stops that are under way at the start, and returns the time left for each of `repairing`. Each of those
    /// comes with the work that is left on its own repair.
    pub fn book_ongoing_repairs(
        &mut self,
        plant: &Plant,
        scenario: &Scenario,
        repairing: &[(ElementId, f64)],
    ) -> Vec<f64> {
        for id in plant.ids().filter(|&id| !plant.crews.is_empty() && scenario[id].is_repair_end_announced) {
            if let Some(free_s) = plant.elements[id].crew.map(|crew| self.first_free(crew)) {
                *free_s = free_s.max(scenario[id].available_in_s(0.5));
            }
        }
        let (mut order, mut remaining_s) = ((0..repairing.len()).collect::<Vec<_>>(), vec![0.0; repairing.len()]);
        order.sort_by_key(|&i| scenario[repairing[i].0].crew_wait.as_ref().map(|wait| wait.place));
        for i in order {
            let (id, repair_s) = repairing[i];
            // A stop that is only suspected is not known to be in anybody's hands.
            let crew = plant.elements[id].crew.filter(|_| scenario[id].ongoing_repair.is_some());
            remaining_s[i] = self.downtime_s(crew, 0.0, repair_s);
        }
        remaining_s
    }
}

/// The machines that are down and wait for their crew, the longest down first. `down_s` tells for how long a machine has
/// been broken down, if it is.
pub(crate) fn waiting_machines(plant: &Plant, down_s: impl Fn(ElementId) -> Option<f64>) -> Vec<ElementId> {
    let mut down: Vec<(ElementId, usize, f64)> =
        plant.ids().filter_map(|id| Some((id, plant.elements[id].crew?, down_s(id)?))).collect();
    down.sort_by(|a, b| b.2.total_cmp(&a.2));
    let mut free: Vec<usize> = plant.crews.iter().map(|crew| crew.size).collect();
    let must_wait = |&(_, crew, _): &(ElementId, usize, f64)| {
        let is_anyone_free = free[crew] > 0;
        free[crew] -= usize::from(is_anyone_free);
        !is_anyone_free
    };
    down.into_iter().filter(must_wait).map(|(id, ..)| id).collect()
}

/// Makes the ongoing repairs of the `waiting` machines begin only when their crew is free, in this order.
pub(crate) fn queue_repairs(plant: &Plant, scenario: &mut Scenario, waiting: &[ElementId]) {
    for (place, &id) in waiting.iter().enumerate() {
        scenario[id].ongoing_repair.iter_mut().for_each(|(_, age_s)| *age_s = 0.0);
        scenario[id].crew_wait = scenario[id].ongoing_repair.map(|_| CrewWait { place, downtimes_s: Arc::new([]) });
    }
    let repairing = plant.ids().filter(|&id| !waiting.is_empty() && scenario[id].ongoing_repair.is_some());
    let strata: Vec<_> = repairing.map(|id| (id, stratified_probabilities(0, plant.id(id), WAIT_SAMPLES))).collect();
    let draw = |sample: usize| {
        let repairing: Vec<_> =
            strata.iter().map(|(id, strata)| (*id, scenario[*id].own_repair_s(strata[sample]))).collect();
        CrewRoster::new(plant).book_ongoing_repairs(plant, scenario, &repairing)
    };
    let samples: Vec<Vec<f64>> = (0..if strata.is_empty() { 0 } else { WAIT_SAMPLES }).map(draw).collect();
    for (i, (id, _)) in strata.iter().enumerate() {
        if let Some(wait) = &mut scenario[*id].crew_wait {
            let mut downtimes_s: Vec<f64> = samples.iter().map(|sample| sample[i]).collect();
            downtimes_s.sort_by(f64::total_cmp);
            wait.downtimes_s = downtimes_s.into();
        }
    }
}

//! When to stop a machine for a given time (Schindler 2014, §1.4.6).
//!
//! The thesis puts a binary on each start into its program. One run for each start gives the same
//! optimum, and also the cost of all the others, on any plant and under random stops.

use super::task::{Task, yield_of};
use crate::plant::ElementId;
use crate::sim::ensemble::{Ensemble, confidence, mean_and_error};
use crate::sim::runner::Start;
use crate::sim::schedule::Schedule;

/// One start. All but `part_s` are in excess of the run without the stop.
#[derive(Clone, Debug)]
pub(crate) struct Slot {
    pub start_s: f64,
    pub part_s: f64,
    pub extra_part_s: f64,
    pub refused: f64,
    pub lost_output: f64,
    pub cost: f64,
    /// In each run.
    costs: Vec<f64>,
}

/// Those of the `starts_s` that there was time for, in order. Coarse ones are tried first.
pub(crate) fn slots(
    task: &Task,
    schedule: &Schedule,
    machine: ElementId,
    length_s: f64,
    starts_s: &[f64],
) -> Vec<Slot> {
    let play = |start_s: Option<f64>| {
        let mut outlook = task.start.outlook.clone();
        start_s.inspect(|&start_s| outlook[machine].add_stop(start_s..start_s + length_s));
        let ensemble = Ensemble::run(Start { outlook: &outlook, ..task.start }, task.runs, |mut runner| {
            runner.ignore_queues();
            runner.follow(schedule);
            let mut account = task.open_account(&runner);
            task.play(&mut runner, &mut account, task.span_s);
            [account.part_s, account.refused, yield_of(&runner)]
        });
        [0, 1, 2].map(|i| ensemble.samples(|block| block[i]))
    };
    let (without, mut slots) = (play(None), Vec::new());
    let mut order: Vec<usize> = (0..starts_s.len()).collect();
    order.sort_by_key(|i| std::cmp::Reverse(i.trailing_zeros()));
    for start_s in order.into_iter().map(|i| starts_s[i]) {
        if !slots.is_empty() && task.watch.is_over() {
            break;
        }
        task.watch.report(&format!("start {} of {}", slots.len() + 1, starts_s.len()));
        let with = play(Some(start_s));
        let [extra, refused, gained] =
            [0, 1, 2].map(|i| with[i].iter().zip(&without[i]).map(|(a, b)| a - b).collect::<Vec<_>>());
        let [part_s, extra_part_s, mean_refused, mean_gained] =
            [&with[0], &extra, &refused, &gained].map(|all| mean_and_error(all).0);
        // A part that is refused is also missing from the output, and counts once.
        let lost = |run: usize| if mean_refused > -mean_gained { refused[run] } else { -gained[run] };
        let costs: Vec<f64> = (0..extra.len()).map(|run| extra[run] + task.part_cost_s * lost(run)).collect();
        let cost = mean_and_error(&costs).0;
        slots.push(Slot {
            start_s,
            part_s,
            extra_part_s,
            refused: mean_refused,
            lost_output: -mean_gained,
            cost,
            costs,
        });
    }
    slots.sort_by(|a, b| a.start_s.total_cmp(&b.start_s));
    slots
}

/// The cheapest. Of equals, the earliest.
pub(crate) fn best(slots: &[Slot]) -> &Slot {
    let least = slots.iter().map(|slot| slot.cost).fold(f64::INFINITY, f64::min);
    slots.iter().find(|slot| slot.cost <= least + 1e-9 * least.abs() + 1e-6).expect("there is a slot")
}

impl Slot {
    /// Half the width of the 95 % interval of what it costs more than `other`.
    pub fn doubt(&self, other: &Self) -> f64 {
        let differences: Vec<f64> = self.costs.iter().zip(&other.costs).map(|(a, b)| a - b).collect();
        confidence(&differences).1
    }
}

//! Models a study's suppliers as a Tailback plant, with an unlimited buffer and a machine for each.

use std::fmt::Write;

use crate::model::flow::solver::FlowSolver;
use crate::plant::{ElementId, Kind, Plant};
use crate::sim::engine::line::LineState;
use crate::sim::engine::stepper::{Controller, Stepper};
use crate::study::model::curve::Curve;
use crate::study::model::queues::Supplier;

pub(super) fn plant_file(suppliers: &[Supplier], step: f64) -> String {
    let mut text = format!("name = \"queues\"\nstep = {step:?}\nforecast.horizon = {:?}\n", 1000.0 * step);
    for (Supplier { max_rate: rate, processing_time: time, inflow, initial_queue: queue, successors: to, .. }, j) in
        suppliers.iter().zip(1..)
    {
        let names: Vec<String> = to.iter().map(|to| format!("queue-{}", to.0 + 1)).collect();
        let onward = match &to[..] {
            [] => format!("to = \"out-{j}\"\n\n[[sink]]\nid = \"out-{j}\""),
            [_] => format!("to = {names:?}"),
            _ => format!("to = {names:?}\nsplit = {:?}", to.iter().map(|to| to.1).collect::<Vec<_>>()),
        };
        if let Some(inflow) = inflow {
            let _ = writeln!(text, "\n[[source]]\nid = \"in-{j}\"\nrate = {:?}\nto = \"queue-{j}\"", inflow.range().1);
        }
        // Counts get twelve decimals, because three decimals could be mistaken for a thousands group.
        let _ = writeln!(text, "\n[[buffer]]\nid = \"queue-{j}\"\ninitial = {queue:.12}\nto = \"supplier-{j}\"");
        let _ = writeln!(
            text,
            "\n[[machine]]\nid = \"supplier-{j}\"\nrate = {rate:?}\nholds = {:.12}\n{onward}",
            rate * time
        );
    }
    text
}

/// Makes each source release the mean of its inflow curve over the step.
struct InflowController<'a> {
    sources: Vec<(ElementId, &'a Curve)>,
    steps_done: usize,
}

impl Controller<1> for InflowController<'_> {
    fn before_step(&mut self, plant: &Plant, stepper: &mut Stepper<1>, dt: f64) {
        let (from, to) = (self.steps_done as f64 * dt, (self.steps_done + 1) as f64 * dt);
        self.sources.iter().for_each(|&(id, inflow)| stepper.set_rate(plant, id, inflow.mean(from, to), dt, dt));
    }

    fn after_step(&mut self, _: &Plant, _: &FlowSolver<1>, _: f64) {
        self.steps_done += 1;
    }
}

/// Simulates the plant, with the same callback and result as [`crate::study::model::queues::simulate`].
pub(super) fn simulate(plant: &Plant, suppliers: &[Supplier], span: f64, mut see: impl FnMut(usize, f64, f64)) -> f64 {
    let (mut line, mut stepper, dt) = (LineState::new(plant), Stepper::<1>::new(plant), plant.step_s);
    plant.ids().for_each(|id| stepper.set_rate(plant, id, plant.elements[id].rate, dt, dt));
    let sources = plant.of_kind(Kind::Source).zip(suppliers.iter().filter_map(|supplier| supplier.inflow.as_ref()));
    let mut inflows = InflowController { sources: sources.collect(), steps_done: 0 };
    let queues: Vec<ElementId> = plant.of_kind(Kind::Buffer).collect();
    for step in 1..=(span / dt).round() as usize {
        stepper.step(plant, &mut line, &mut inflows, dt);
        queues.iter().enumerate().for_each(|(j, &id)| see(j, step as f64 * dt, line.level(id)));
    }
    plant.of_kind(Kind::Sink).map(|id| line.links[id].cumulative_out().get()).sum()
}

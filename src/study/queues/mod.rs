//! `[queues]`: the Upwind-Euler scheme against a plant of the same suppliers (Cutolo, Piccoli and Rarità 2010, §5).

mod plant;

use serde_json::{Value, json};

use super::Experiment;
use super::model::queues::{self, Discretisation, Supplier};
use super::read::{check_work_limit, read_curve, read_list, read_named_tables, read_suppliers, require_positive};
use super::results::{ResultTable, StudyResults, convergence_order, four_digits, slug, timed};
use crate::error::Result;
use crate::plant::Plant;
use crate::plant::table::Table;
use crate::plant::units::Dimension::{Number, Share};
use crate::plot::{Panel, Series, SeriesStyle};
use crate::text::{round, round_significant};

/// The number of times at which queue lengths are sampled for comparison.
const QUEUE_SAMPLES: usize = 1400;
/// How many of the first suppliers' queues are listed and plotted.
const MAX_QUEUES_SHOWN: usize = 6;

struct Case {
    name: String,
    duration: f64,
    suppliers: Vec<Supplier>,
    /// Each method's name, with its discretisations from coarse to fine.
    methods: Vec<(String, Vec<Discretisation>)>,
    /// The equivalent plant that the scheme is compared with, and the text of its plant file.
    reference_plant: (Plant, String),
}

struct QueueStudy(Vec<Case>);

/// The length of one queue over time.
#[derive(Clone, Default)]
struct QueueTrace {
    samples: Vec<f64>,
    /// The latest observation, as a time and a queue length.
    last: (f64, f64),
    /// The time and length of the longest queue.
    peak: (f64, f64),
    min_length: f64,
    /// The time at which the queue ran empty, if it has stayed empty since.
    emptied_at: Option<f64>,
}

pub(super) fn read(table: &Table) -> Result<Box<dyn Experiment>> {
    table.check_allowed_keys(&["case"])?;
    let cases = read_named_tables(table, "case", &["for", "suppliers", "methods"])?;
    Ok(Box::new(QueueStudy(cases.into_iter().map(|(name, case)| read_case(name, &case)).collect::<Result<_>>()?)))
}

fn read_case(name: String, table: &Table) -> Result<Case> {
    let (span, tables) = (
        require_positive(table, "for")?,
        read_suppliers(table, &["rate", "time", "length", "inflow", "queue", "to", "split"])?,
    );
    let (total, mut all) = (tables.iter().map(|it| it.1).sum::<usize>(), Vec::new());
    for (own, count) in &tables {
        let inflow = own.read("inflow", |value| read_curve(value, 0.0, 1e9))?;
        let (rate, time, length, queue) = (
            require_positive(own, "rate")?,
            require_positive(own, "time")?,
            require_positive(own, "length")?,
            own.non_negative("queue", Number)?.unwrap_or(0.0),
        );
        for copy in 0..*count {
            let next = Vec::from_iter((all.len() + 1 < total).then_some((all.len() + 1, 1.0)));
            let to = if copy + 1 < *count || own.get("to").is_none() { next } else { read_successors(own, total)? };
            all.push(Supplier {
                max_rate: rate,
                processing_time: time,
                length,
                inflow: inflow.clone().filter(|_| copy == 0),
                initial_queue: queue,
                successors: to,
            });
        }
    }
    let methods = read_named_tables(table, "methods", &["cell", "step", "correction", "ring", "halvings"])?;
    let methods = methods
        .into_iter()
        .map(|(name, method)| Ok((name, read_meshes(&method, &all, span)?)))
        .collect::<Result<_>>()?;
    let step =
        round_significant(all.iter().map(|supplier| supplier.processing_time).fold(span / 100.0, f64::min) / 200.0, 1)
            .max(1e-3);
    check_work_limit(table, 30.0 * total as f64 * span / step)?;
    let text = plant::plant_file(&all, step);
    let plant = Plant::from_toml(&text)
        .map_err(|error| table.error(format!("these suppliers make no plant to compare with: {error}")))?;
    Ok(Case { name, duration: span, suppliers: all, methods, reference_plant: (plant, text) })
}

fn read_successors(table: &Table, total: usize) -> Result<Vec<(usize, f64)>> {
    let to =
        table.require("to", "")?.one_or_many().into_iter().map(|to| Ok(to.whole_number(1, total as u64)? as usize - 1));
    let to = to.collect::<Result<Vec<usize>>>()?;
    let shares = if to.len() > 1 {
        read_list(table, "split", "[0.6, 0.4]", |share| share.positive(Share))?
    } else {
        vec![1.0; to.len()]
    };
    match shares.len() == to.len() && (to.is_empty() || (shares.iter().sum::<f64>() - 1.0).abs() < 1e-9) {
        true => Ok(to.into_iter().zip(shares).collect()),
        false => Err(table.require("split", "")?.must_be("one share for each in `to`, adding up to 1")),
    }
}

fn read_meshes(table: &Table, suppliers: &[Supplier], span: f64) -> Result<Vec<Discretisation>> {
    let (cell, step) = (table.positive("cell", Number)?, table.positive("step", Number)?);
    cell.or(step).ok_or_else(|| table.error("a method needs `cell`, `step` or both"))?;
    let flag = |key, usual| table.read(key, |value| value.boolean()).map(|flag| flag.unwrap_or(usual));
    let (has_flux_correction, uses_ring_buffer) = (flag("correction", true)?, flag("ring", false)?);
    let halved = |times: u64| {
        let [cell, step] = [cell, step].map(|size| size.map(|size| size / f64::from(1 << times)));
        let (meshes, mut work) =
            (Discretisation { cell_length: cell, time_step: step, has_flux_correction, uses_ring_buffer }, 0.0);
        for (supplier, j) in suppliers.iter().zip(1..) {
            let (cells, step, courant) = meshes.mesh_for(supplier);
            work += (cells + 20.0) * (span / step).max(1e3);
            if courant > 1.0 + 1e-9 {
                let longest = round_significant(step / courant, 6);
                return Err(table.error(format!(
                    "this step is unstable: supplier {j} allows at most {longest}, as v·Δt must not exceed Δx"
                )));
            } else if uses_ring_buffer && courant < 1.0 - 1e-9 {
                return Err(table.error(format!("a ring needs Δx = v·Δt, which supplier {j} does not have; give only `cell`, or only a `step` that goes into each `time`")));
            }
        }
        check_work_limit(table, work).map(|()| meshes)
    };
    (0..=table.read("halvings", |value| value.whole_number(0, 8))?.unwrap_or(0)).map(halved).collect()
}

impl QueueTrace {
    fn record(&mut self, span: f64, time: f64, queue: f64) {
        let (before, length) = std::mem::replace(&mut self.last, (time, queue));
        let due = |count: usize| span * count as f64 / QUEUE_SAMPLES as f64;
        while self.samples.len() < QUEUE_SAMPLES && due(self.samples.len()) <= time {
            self.samples.push(length + (queue - length) * (due(self.samples.len()) - before) / (time - before));
        }
        (self.min_length, self.peak) =
            (self.min_length.min(queue), if queue > self.peak.1 + 1e-12 { self.last } else { self.peak });
        self.emptied_at = if queue > 1e-7 { None } else { self.emptied_at.or((length > 1e-7).then_some(time)) };
    }
}

impl Case {
    /// Simulates the scheme with `discretisation`, or the reference plant if that is `None`. Returns the queue traces,
    /// the parts that left, and the seconds that it took.
    fn simulate(&self, discretisation: Option<&Discretisation>) -> (Vec<QueueTrace>, f64, Value) {
        let start = |supplier: &Supplier| QueueTrace {
            last: (0.0, supplier.initial_queue),
            peak: (0.0, supplier.initial_queue),
            min_length: supplier.initial_queue,
            ..QueueTrace::default()
        };
        let mut traces: Vec<QueueTrace> = self.suppliers.iter().map(start).collect();
        let see = |j: usize, time, queue| traces[j].record(self.duration, time, queue);
        let (out, compute_s) = timed(|| match discretisation {
            Some(discretisation) => queues::simulate(&self.suppliers, discretisation, self.duration, see),
            None => plant::simulate(&self.reference_plant.0, &self.suppliers, self.duration, see),
        });
        (traces, out, compute_s)
    }
}

impl Experiment for QueueStudy {
    fn run(&self, findings: &mut StudyResults) -> Result<()> {
        let (mut methods, mut queues) = (Vec::new(), Vec::new());
        for case in &self.0 {
            findings.output.report_progress(&case.name);
            let (exact, out, compute_s) = case.simulate(None);
            let least = |traces: &[QueueTrace]| {
                json!(round(traces.iter().map(|trace| trace.min_length).fold(f64::MAX, f64::min), 3))
            };
            let row = |name: &str, meshes: [Option<f64>; 2], rest: [Value; 5]| {
                [&[json!(case.name), json!(name)][..], &meshes.map(|it| json!(it)), &rest].concat()
            };
            methods.push(row(
                "plant",
                [None, Some(case.reference_plant.0.step_s)],
                [Value::Null, Value::Null, least(&exact), json!(round(out, 3)), compute_s],
            ));
            let mut shown = vec![("plant", exact.clone())];
            for (name, all) in &case.methods {
                let (mut coarser, mut finest) = (None, Vec::new());
                for meshes in all {
                    let (traces, out, compute_s) = case.simulate(Some(meshes));
                    let apart = traces
                        .iter()
                        .zip(&exact)
                        .flat_map(|(a, b)| a.samples.iter().zip(&b.samples).map(|(a, b)| (a - b).abs()));
                    let error = apart.sum::<f64>() / QUEUE_SAMPLES as f64;
                    let order =
                        convergence_order(&mut coarser, error, meshes.cell_length.or(meshes.time_step).unwrap_or(1.0));
                    methods.push(row(
                        name,
                        [meshes.cell_length, meshes.time_step],
                        [four_digits(error), order, least(&traces), json!(round(out, 3)), compute_s],
                    ));
                    finest = traces;
                }
                shown.push((name, finest));
            }
            let mut panels = Vec::new();
            for j in 0..case.suppliers.len().min(MAX_QUEUES_SHOWN) {
                for (name, QueueTrace { peak, emptied_at: emptied, .. }) in
                    shown.iter().take(2).map(|(name, traces)| (name, &traces[j]))
                {
                    let times = [Some(peak.0).filter(|_| peak.1 > 1e-7), *emptied]
                        .map(|time| json!(time.map(|time| round(time, 2))));
                    queues.push(
                        [&[json!(case.name), json!(name), json!(j + 1), json!(round(peak.1, 2))][..], &times].concat(),
                    );
                }
                let points = |trace: &QueueTrace| {
                    (0..)
                        .zip(&trace.samples)
                        .map(|(i, &queue)| (case.duration * f64::from(i) / QUEUE_SAMPLES as f64, queue))
                        .collect::<Vec<_>>()
                };
                let series = shown
                    .iter()
                    .map(|(name, traces)| Series::new(*name, SeriesStyle::Line, points(&traces[j])))
                    .collect();
                panels.extend(
                    shown
                        .iter()
                        .any(|it| it.1[j].peak.1 > 1e-7)
                        .then(|| Panel { label: format!("Queue {}", j + 1), series }),
                );
            }
            findings.write_plot(
                &format!("queues_{}", slug(&case.name)),
                &case.name,
                ("t", 0.0..case.duration),
                panels,
            )?;
            findings.output.write_file(&format!("plant_{}.toml", slug(&case.name)), &case.reference_plant.1)?;
        }
        findings.add_table(ResultTable {
            key: "methods",
            caption: "The plant has an unlimited buffer and a machine for each supplier. Distance: that of all queues from the plant's, in the mean over time.".to_owned(),
            columns: &[
                ("case", "Case"),
                ("method", "Method"),
                ("cell", "Δx"),
                ("step", "Δt"),
                ("distance", "Distance"),
                ("order", "Order"),
                ("least_queue", "Least queue"),
                ("out", "Out"),
                ("compute_s", "Took (s)"),
            ],
            rows: methods,
        })?;
        findings.add_table(ResultTable {
            key: "queues",
            caption: format!(
                "The first {MAX_QUEUES_SHOWN} queues, by the plant and by the first method with its finest meshes."
            ),
            columns: &[
                ("case", "Case"),
                ("method", "Method"),
                ("supplier", "Supplier"),
                ("peak", "Peak"),
                ("peak_time", "At"),
                ("empty_time", "Empty from"),
            ],
            rows: queues,
        })
    }
}

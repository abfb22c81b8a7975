//! `[belt]`: one load on one surface under several models (Schindler 2014, §3.5.1, §3.5.2 and §3.5.6).

use std::ops::Range;

use serde_json::json;

use super::Experiment;
use super::density_run::{DensityRun, scheme};
use super::read::{check_work_limit, read_list, read_named_tables, read_picture_times};
use super::results::{ResultTable, StudyResults, four_digits, slug, timed};
use crate::error::Result;
use crate::model::End;
use crate::model::geometry::Vec2;
use crate::model::surface::density::DensityScheme;
use crate::model::surface::discs::Discs;
use crate::model::surface::discs::layout::{SurfaceDesign, SurfaceLayout};
use crate::plant::table::Table;
use crate::plant::units::Dimension::{Duration, Length, Rate};
use crate::plant::{density, surface};
use crate::plot::gallery::{SurfaceGallery, SurfaceView};
use crate::plot::{Axis, Chart, Panel, Series, SeriesStyle, vtk};
use crate::text::{format_number, round};

const BELT_STUDY_KEYS: &[&str] = &[
    "for",
    "pictures",
    "count_before",
    "initial",
    "initial_area",
    "inflow",
    "blocked",
    "case",
    "model",
    "radius",
    "outline",
    "entry",
    "exit",
    "guides",
    "speed",
    "belts",
    "friction",
    "restitution",
];
/// The number of equal intervals in a run. Parts are counted at the start, and at the end of each interval.
const COUNT_INTERVALS: u32 = 140;

struct BeltStudy {
    duration_s: f64,
    picture_times_s: Vec<f64>,
    /// Only parts with an x below this are counted.
    count_before_m: f64,
    inflow: f64,
    exit_blocked_s: Range<f64>,
    cases: Vec<Case>,
}

struct Case {
    name: String,
    layout: SurfaceLayout,
    /// The initial parts, from which all models start.
    initial_discs: Discs,
    /// Each model's name and density scheme. The particle model has no scheme.
    models: Vec<(String, Option<DensityScheme>)>,
}

#[derive(Default)]
struct RunResult {
    counts: Vec<f64>,
    snapshots: Vec<(SurfaceView, String)>,
    /// The number of parts that left by the exit.
    parts_out: f64,
    /// Parts gained (or lost, if negative) through numerical error.
    mass_error: f64,
    /// The lowest and the highest density during the run. `None` for particles.
    density_range: Option<(f64, f64)>,
}

pub(super) fn read(table: &Table) -> Result<Box<dyn Experiment>> {
    table.check_allowed_keys(BELT_STUDY_KEYS)?;
    let (span_s, models) = (
        table.require("for", "\"7 s\"")?.positive(Duration)?,
        read_named_tables(table, "model", &["model", "density"])?,
    );
    let has_discs =
        models.iter().any(|(_, model)| density::read_model_name(model).is_ok_and(|name| name == "particles"));
    let design = surface::read_layout(table, has_discs)?.design;
    let area = table.read("initial_area", |value| value.polygon())?;
    let case = |name: String, guides| {
        let layout = SurfaceLayout::new(SurfaceDesign { guides, ..design.clone() });
        let most = layout.packing_capacity(area.as_ref()) as u64;
        let mut discs = Discs::new(&layout);
        discs.add(
            &layout,
            End::Exit,
            area.as_ref(),
            table.read("initial", |value| value.whole_number(0, most))?.unwrap_or(0) as usize,
        );
        let model = |(name, model): &(String, Table)| {
            let Some(method) = density::read_method(model, &layout.design)? else {
                return check_work_limit(
                    model,
                    100.0 * layout.packing_capacity(None) as f64 * span_s / layout.max_tick_s(),
                )
                .map(|()| (name.clone(), None));
            };
            Ok((name.clone(), Some(scheme(model, &layout.design, method, span_s)?)))
        };
        Ok(Case { name, initial_discs: discs, models: models.iter().map(model).collect::<Result<_>>()?, layout })
    };
    let cases = match table.get("case") {
        None => vec![case("belt".to_owned(), design.guides.clone())?],
        Some(_) => {
            let guides = |own: &Table| own.read("guides", |value| surface::read_guides(value, &design.outline));
            let cases = read_named_tables(table, "case", &["guides"])?.into_iter();
            cases
                .map(|(name, own)| case(name, guides(&own)?.unwrap_or(design.guides.clone())))
                .collect::<Result<_>>()?
        }
    };
    let blocked_s = table.read("blocked", |value| {
        match read_list(table, "blocked", "", |time| time.non_negative(Duration))?[..] {
            [from_s, to_s] if from_s < to_s => Ok(from_s..to_s),
            _ => Err(value.must_be("[from, to], in that order")),
        }
    })?;
    Ok(Box::new(BeltStudy {
        picture_times_s: read_picture_times(table, span_s)?,
        count_before_m: table.read("count_before", |value| value.quantity(Length))?.unwrap_or(f64::INFINITY),
        inflow: table.non_negative("inflow", Rate)?.unwrap_or(0.0),
        exit_blocked_s: blocked_s.unwrap_or(0.0..0.0),
        duration_s: span_s,
        cases,
    }))
}

impl BeltStudy {
    fn count_time_s(&self, count: u32) -> f64 {
        self.duration_s * f64::from(count) / f64::from(COUNT_INTERVALS)
    }

    /// The times at which a run pauses, in order, as `(time_s, is_count, is_picture)`. At a time that is neither, the
    /// exit closes or opens.
    fn schedule(&self) -> Vec<(f64, bool, bool)> {
        let counts = (0..=COUNT_INTERVALS).map(|count| (self.count_time_s(count), true, false));
        let pictures = self.picture_times_s.iter().map(|&time_s| (time_s, false, true));
        let switches = [self.exit_blocked_s.start, self.exit_blocked_s.end]
            .map(|time_s| (time_s.min(self.duration_s), false, false));
        let mut marks: Vec<_> = counts.chain(pictures).chain(switches).collect();
        marks.sort_by(|a, b| a.0.total_cmp(&b.0));
        marks
    }

    fn simulate_discs(&self, case: &Case) -> RunResult {
        let (layout, mut discs, mut outcome) = (&case.layout, case.initial_discs.clone(), RunResult::default());
        let (mut now_s, mut entered) = (0.0, 0);
        for (time_s, is_count, is_picture) in self.schedule() {
            while now_s < time_s {
                let (next_s, is_free) =
                    (time_s.min(now_s + layout.max_tick_s()), !self.exit_blocked_s.contains(&now_s));
                entered += discs.enter(layout, 1.0, (self.inflow * next_s) as usize - entered);
                discs.advance(layout, 1.0, is_free, next_s - now_s);
                outcome.parts_out += std::iter::from_fn(|| is_free.then(|| discs.pop_at_exit(layout))?).count() as f64;
                now_s = next_s;
            }
            let centres: Vec<Vec2> = discs.all().iter().map(|disc| disc.at).collect();
            outcome
                .counts
                .extend(is_count.then(|| centres.iter().filter(|at| at.x < self.count_before_m).count() as f64));
            if is_picture {
                let file = vtk::disc_points(&centres, layout.design.radius_m);
                outcome.snapshots.push((SurfaceView::Discs(centres), file));
            }
        }
        outcome.mass_error =
            discs.all().len() as f64 + outcome.parts_out - (case.initial_discs.all().len() + entered) as f64;
        outcome
    }

    fn simulate_density(&self, case: &Case, scheme: &DensityScheme) -> Result<RunResult> {
        let (design, packed, mut outcome) =
            (&case.layout.design, case.layout.design.packed_parts_per_m2(), RunResult::default());
        let mut run = DensityRun::new(
            scheme,
            scheme.project(scheme.density_of_parts(design, case.initial_discs.all().iter().map(|disc| disc.at))),
        );
        let (mut low, mut high) = (0.0_f64, 0.0_f64);
        run.ends.feed_per_step = self.inflow * scheme.step_s / packed;
        for (time_s, is_count, is_picture) in self.schedule() {
            run.advance_to(time_s)?;
            run.ends.outflow_limit = if self.exit_blocked_s.contains(&time_s) { f64::MIN } else { f64::MAX };
            // The initial density has not been through the limiter, so it is left out of the range.
            if run.steps > 0 || time_s == self.duration_s {
                (low, high) =
                    run.values.iter().fold((low, high), |(low, high), &value| (low.min(value), high.max(value)));
            }
            outcome.counts.extend(is_count.then(|| packed * run.mass(|at| at.x < self.count_before_m)));
            outcome.snapshots.extend(is_picture.then(|| run.snapshot(&design.outline)));
        }
        let kept =
            run.mass(|_| true) + run.ends.outflow + run.ends.pending_inflow - run.ends.feed_per_step * run.steps as f64;
        let imbalance = packed * kept - case.initial_discs.all().len() as f64;
        Ok(RunResult {
            parts_out: packed * run.ends.outflow,
            mass_error: imbalance,
            density_range: Some((low, high)),
            ..outcome
        })
    }
}

impl Experiment for BeltStudy {
    fn run(&self, findings: &mut StudyResults) -> Result<()> {
        let (mut rows, mut panels, mut curves) = (Vec::new(), Vec::new(), Vec::new());
        for case in &self.cases {
            let (mut tiles, mut series, mut first) = (Vec::new(), Vec::new(), None);
            for (name, scheme) in &case.models {
                findings.output.report_progress(&format!("{}: {name}", case.name));

                let (outcome, compute_s) = timed(|| {
                    scheme.as_ref().map_or_else(|| Ok(self.simulate_discs(case)), |it| self.simulate_density(case, it))
                });
                let outcome = outcome?;
                let first = first.get_or_insert(outcome.counts.clone());
                let apart =
                    outcome.counts.iter().zip(&*first).map(|(own, first)| (own - first).abs()).fold(0.0, f64::max);
                let load = first.iter().copied().fold(1.0, f64::max);
                let [low, high] =
                    [0, 1].map(|end| json!(outcome.density_range.map(|range| round([range.0, range.1][end], 3))));
                rows.push(vec![
                    json!(case.name),
                    json!(name),
                    json!(scheme.as_ref().map(DensityScheme::cell_count)),
                    json!(round(outcome.counts[COUNT_INTERVALS as usize], 1)),
                    json!(round(outcome.parts_out, 1)),
                    json!(round(100.0 * apart / load, 1)),
                    four_digits(outcome.mass_error),
                    low,
                    high,
                    compute_s,
                ]);
                let points: Vec<(f64, f64)> = (0..).map(|count| self.count_time_s(count)).zip(outcome.counts).collect();
                let row = |&(time_s, parts): &(f64, f64)| {
                    vec![json!(case.name), json!(name), json!(round(time_s, 6)), json!(round(parts, 3))]
                };
                curves.extend(points.iter().map(row));
                series.push(Series::new(name, SeriesStyle::Line, points));
                let mut row = Vec::new();
                for (i, ((view, file), &time_s)) in outcome.snapshots.into_iter().zip(&self.picture_times_s).enumerate()
                {
                    findings.output.write_file(&format!("{}_{}_{i}.vtk", slug(&case.name), slug(name)), &file)?;
                    row.push((format!("{name}, {} s", format_number(time_s)), view));
                }
                tiles.push(row);
            }
            let sheet = SurfaceGallery {
                title: format!("{} (simulated)", case.name),
                design: &case.layout.design,
                rows: tiles,
            };
            findings.output.write_file(&format!("pictures_{}.svg", slug(&case.name)), &sheet.to_svg()?)?;
            panels.push(Panel { label: format!("Parts, {}", case.name), series });
        }
        let place = if self.count_before_m.is_finite() {
            format!("before x = {} m", self.count_before_m)
        } else {
            "on the surface".to_owned()
        };
        let stops = Vec::from_iter((!self.exit_blocked_s.is_empty()).then(|| self.exit_blocked_s.clone()));
        let chart = Chart {
            title: format!("Parts {place} (simulated)"),
            axis: Axis::Time("Time", self.duration_s),
            planned_stops: stops,
            panels,
        };
        findings.output.write_file("counts.svg", &chart.to_svg()?)?;
        findings.write_csv("counts", &["case", "model", "time_s", "parts"], curves.into_iter())?;
        findings.add_table(ResultTable {
            key: "belt",
            caption: format!(
                "Parts {place} after {} s. Apart: the greatest difference from the first model, as a share of its most parts.",
                format_number(self.duration_s)
            ),
            columns: &[
                ("case", "Case"),
                ("model", "Model"),
                ("cells", "Cells"),
                ("parts", "Parts"),
                ("out", "Out"),
                ("apart_percent", "Apart (%)"),
                ("mass_error", "Parts gained"),
                ("least_density", "Least ρ"),
                ("greatest_density", "Greatest ρ"),
                ("compute_s", "Took (s)"),
            ],
            rows,
        })
    }
}

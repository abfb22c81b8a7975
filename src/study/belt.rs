//! `[belt]`: one load on one surface under several models (Schindler 2014, §3.5.1, §3.5.2 and §3.5.6).

use std::ops::Range;

use serde_json::json;

use super::Experiment;
use super::findings::{Figures, Findings, figure, slug, timed};
use super::read::{check_work, list, named, picture_times};
use super::surfaces::{Run, scheme};
use crate::error::Result;
use crate::model::End;
use crate::model::geometry::Vec2;
use crate::model::surface::density::Scheme;
use crate::model::surface::discs::Discs;
use crate::model::surface::discs::layout::{Design, Layout};
use crate::plant::table::Table;
use crate::plant::units::Dimension::{Duration, Length, Rate};
use crate::plant::{density, surface};
use crate::plot::sheet::{Sheet, View};
use crate::plot::{Axis, Chart, Panel, Series, Style, vtk};
use crate::text::{number, round};

const KEYS: &[&str] = &[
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
const COUNTS: u32 = 140;

struct Belt {
    span_s: f64,
    pictures_s: Vec<f64>,
    /// Only parts with an x below this are counted.
    before_m: f64,
    inflow: f64,
    blocked_s: Range<f64>,
    cases: Vec<Case>,
}

struct Case {
    name: String,
    layout: Layout,
    /// The initial parts, from which all models start.
    discs: Discs,
    /// Each model's name and density scheme. The particle model has no scheme.
    models: Vec<(String, Option<Scheme>)>,
}

#[derive(Default)]
struct Outcome {
    counts: Vec<f64>,
    snapshots: Vec<(View, String)>,
    /// The number of parts that left by the exit.
    out: f64,
    /// Parts gained (or lost, if negative) through numerical error.
    imbalance: f64,
    /// The lowest and the highest density during the run. `None` for particles.
    range: Option<(f64, f64)>,
}

pub(super) fn read(table: &Table) -> Result<Box<dyn Experiment>> {
    table.allow(KEYS)?;
    let (span_s, models) =
        (table.require("for", "\"7 s\"")?.positive(Duration)?, named(table, "model", &["model", "density"])?);
    let has_discs = models.iter().any(|(_, model)| density::model(model).is_ok_and(|name| name == "particles"));
    let design = surface::layout(table, has_discs)?.design;
    let area = table.read("initial_area", |value| value.polygon())?;
    let case = |name: String, guides| {
        let layout = Layout::new(Design { guides, ..design.clone() });
        let most = layout.seats_in(area.as_ref()) as u64;
        let mut discs = Discs::new(&layout);
        discs.add(
            &layout,
            End::Exit,
            area.as_ref(),
            table.read("initial", |value| value.whole(0, most))?.unwrap_or(0) as usize,
        );
        let model = |(name, model): &(String, Table)| {
            let Some(method) = density::method(model, &layout.design)? else {
                return check_work(model, 100.0 * layout.seats_in(None) as f64 * span_s / layout.tick_s())
                    .map(|()| (name.clone(), None));
            };
            Ok((name.clone(), Some(scheme(model, &layout.design, method, span_s)?)))
        };
        Ok(Case { name, discs, models: models.iter().map(model).collect::<Result<_>>()?, layout })
    };
    let cases = match table.get("case") {
        None => vec![case("belt".to_owned(), design.guides.clone())?],
        Some(_) => {
            let guides = |own: &Table| own.read("guides", |value| surface::guides(value, &design.outline));
            let cases = named(table, "case", &["guides"])?.into_iter();
            cases
                .map(|(name, own)| case(name, guides(&own)?.unwrap_or(design.guides.clone())))
                .collect::<Result<_>>()?
        }
    };
    let blocked_s =
        table.read("blocked", |value| match list(table, "blocked", "", |time| time.amount(Duration))?[..] {
            [from_s, to_s] if from_s < to_s => Ok(from_s..to_s),
            _ => Err(value.must_be("[from, to], in that order")),
        })?;
    Ok(Box::new(Belt {
        pictures_s: picture_times(table, span_s)?,
        before_m: table.read("count_before", |value| value.signed(Length))?.unwrap_or(f64::INFINITY),
        inflow: table.amount("inflow", Rate)?.unwrap_or(0.0),
        blocked_s: blocked_s.unwrap_or(0.0..0.0),
        span_s,
        cases,
    }))
}

impl Belt {
    fn count_s(&self, count: u32) -> f64 {
        self.span_s * f64::from(count) / f64::from(COUNTS)
    }

    /// The times at which a run pauses, in order, as `(time_s, is_count, is_picture)`. At a time that is neither, the
    /// exit closes or opens.
    fn marks(&self) -> Vec<(f64, bool, bool)> {
        let counts = (0..=COUNTS).map(|count| (self.count_s(count), true, false));
        let pictures = self.pictures_s.iter().map(|&time_s| (time_s, false, true));
        let switches = [self.blocked_s.start, self.blocked_s.end].map(|time_s| (time_s.min(self.span_s), false, false));
        let mut marks: Vec<_> = counts.chain(pictures).chain(switches).collect();
        marks.sort_by(|a, b| a.0.total_cmp(&b.0));
        marks
    }

    fn play_discs(&self, case: &Case) -> Outcome {
        let (layout, mut discs, mut outcome) = (&case.layout, case.discs.clone(), Outcome::default());
        let (mut now_s, mut entered) = (0.0, 0);
        for (time_s, is_count, is_picture) in self.marks() {
            while now_s < time_s {
                let (next_s, is_free) = (time_s.min(now_s + layout.tick_s()), !self.blocked_s.contains(&now_s));
                entered += discs.enter(layout, 1.0, (self.inflow * next_s) as usize - entered);
                discs.advance(layout, 1.0, is_free, next_s - now_s);
                outcome.out += std::iter::from_fn(|| is_free.then(|| discs.leave(layout))?).count() as f64;
                now_s = next_s;
            }
            let centres: Vec<Vec2> = discs.all().iter().map(|disc| disc.at).collect();
            outcome.counts.extend(is_count.then(|| centres.iter().filter(|at| at.x < self.before_m).count() as f64));
            if is_picture {
                let file = vtk::discs(&centres, layout.design.radius_m);
                outcome.snapshots.push((View::Discs(centres), file));
            }
        }
        outcome.imbalance = discs.all().len() as f64 + outcome.out - (case.discs.all().len() + entered) as f64;
        outcome
    }

    fn play_density(&self, case: &Case, scheme: &Scheme) -> Result<Outcome> {
        let (design, packed, mut outcome) = (&case.layout.design, case.layout.design.packed(), Outcome::default());
        let mut run =
            Run::new(scheme, scheme.project(scheme.scatter(design, case.discs.all().iter().map(|disc| disc.at))));
        let (mut low, mut high) = (0.0_f64, 0.0_f64);
        run.ends.feed = self.inflow * scheme.step_s / packed;
        for (time_s, is_count, is_picture) in self.marks() {
            run.advance_to(time_s)?;
            run.ends.gate = if self.blocked_s.contains(&time_s) { f64::MIN } else { f64::MAX };
            // The initial density has not been through the limiter, so it is left out of the range.
            if run.steps > 0 || time_s == self.span_s {
                (low, high) =
                    run.values.iter().fold((low, high), |(low, high), &value| (low.min(value), high.max(value)));
            }
            outcome.counts.extend(is_count.then(|| packed * run.mass(|at| at.x < self.before_m)));
            outcome.snapshots.extend(is_picture.then(|| run.snapshot(&design.outline)));
        }
        let kept = run.mass(|_| true) + run.ends.passed + run.ends.pending - run.ends.feed * run.steps as f64;
        let imbalance = packed * kept - case.discs.all().len() as f64;
        Ok(Outcome { out: packed * run.ends.passed, imbalance, range: Some((low, high)), ..outcome })
    }
}

impl Experiment for Belt {
    fn run(&self, findings: &mut Findings) -> Result<()> {
        let (mut rows, mut panels, mut curves) = (Vec::new(), Vec::new(), Vec::new());
        for case in &self.cases {
            let (mut tiles, mut series, mut first) = (Vec::new(), Vec::new(), None);
            for (name, scheme) in &case.models {
                findings.outlet.doing(&format!("{}: {name}", case.name));

                let (outcome, compute_s) = timed(|| {
                    scheme.as_ref().map_or_else(|| Ok(self.play_discs(case)), |it| self.play_density(case, it))
                });
                let outcome = outcome?;
                let first = first.get_or_insert(outcome.counts.clone());
                let apart =
                    outcome.counts.iter().zip(&*first).map(|(own, first)| (own - first).abs()).fold(0.0, f64::max);
                let load = first.iter().copied().fold(1.0, f64::max);
                let [low, high] = [0, 1].map(|end| json!(outcome.range.map(|range| round([range.0, range.1][end], 3))));
                rows.push(vec![
                    json!(case.name),
                    json!(name),
                    json!(scheme.as_ref().map(Scheme::patches)),
                    json!(round(outcome.counts[COUNTS as usize], 1)),
                    json!(round(outcome.out, 1)),
                    json!(round(100.0 * apart / load, 1)),
                    figure(outcome.imbalance),
                    low,
                    high,
                    compute_s,
                ]);
                let points: Vec<(f64, f64)> = (0..).map(|count| self.count_s(count)).zip(outcome.counts).collect();
                let row = |&(time_s, parts): &(f64, f64)| {
                    vec![json!(case.name), json!(name), json!(round(time_s, 6)), json!(round(parts, 3))]
                };
                curves.extend(points.iter().map(row));
                series.push(Series::new(name, Style::Line, points));
                let mut row = Vec::new();
                for (i, ((view, file), &time_s)) in outcome.snapshots.into_iter().zip(&self.pictures_s).enumerate() {
                    findings.outlet.file(&format!("{}_{}_{i}.vtk", slug(&case.name), slug(name)), &file)?;
                    row.push((format!("{name}, {} s", number(time_s)), view));
                }
                tiles.push(row);
            }
            let sheet = Sheet { title: format!("{} (simulated)", case.name), design: &case.layout.design, rows: tiles };
            findings.outlet.file(&format!("pictures_{}.svg", slug(&case.name)), &sheet.to_svg()?)?;
            panels.push(Panel { label: format!("Parts, {}", case.name), series });
        }
        let place = if self.before_m.is_finite() {
            format!("before x = {} m", self.before_m)
        } else {
            "on the surface".to_owned()
        };
        let stops = Vec::from_iter((!self.blocked_s.is_empty()).then(|| self.blocked_s.clone()));
        let chart =
            Chart { title: format!("Parts {place} (simulated)"), axis: Axis::Time("Time", self.span_s), stops, panels };
        findings.outlet.file("counts.svg", &chart.to_svg()?)?;
        findings.csv("counts", &["case", "model", "time_s", "parts"], curves.into_iter())?;
        findings.table(Figures {
            key: "belt",
            caption: format!(
                "Parts {place} after {} s. Apart: the greatest difference from the first model, as a share of its most parts.",
                number(self.span_s)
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

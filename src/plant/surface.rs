//! `[[surface]]` tables: belts seen from above.

use super::cache::SurfaceCache;
use super::table::{Table, Value};
use super::units::Dimension::{Length, Number, Share, Speed};
use super::{density, schema};
use crate::error::Result;
use crate::model::discrete::role::SurfaceModel;
use crate::model::geometry::{Polygon, Segment, Vec2, packed_disc_area};
use crate::model::surface::density::DensityMethod;
use crate::model::surface::density::model::DensityModel;
use crate::model::surface::discs::layout::{Belt, Friction, SurfaceDesign, SurfaceLayout};
use crate::text::format_number;

/// The most parts that may fit on a surface that is modelled as discs.
const MAX_DISCS: f64 = 50_000.0;
/// The most parts that may fit into the bounding box of a surface, with any model.
const MAX_PARTS_IN_BOUNDING_BOX: f64 = 500_000.0;
const MAX_GUIDE_SEGMENTS: usize = 2_000;
/// The limit on grid points (cells or Gauss points) × time steps for one part to cross a density surface.
const MAX_POINT_STEPS_PER_CROSSING: f64 = 1e10;

pub(super) fn read(table: &Table, cache: &SurfaceCache) -> Result<SurfaceModel> {
    let layout = read_layout(table, density::read_model_name(table)? == "particles")?;
    let density_model = |method: DensityMethod| {
        if method.galerkin.is_some_and(|order| !order.uses_limiter) {
            density::forbid_density_keys(
                table,
                &["limiter"],
                "may be off only in a study: without it, densities go far below zero along guides",
            )?;
        }
        let density_model =
            DensityModel::new(&layout, method).map_err(|refusal| density::refusal_to_error(table, &method, refusal))?;
        let (points, steps) =
            (density_model.scheme.points.len() as f64, layout.crossing_time_s() / density_model.scheme.step_s);
        match points * steps <= MAX_POINT_STEPS_PER_CROSSING {
            true => Ok(density_model),
            false => Err(table.error(format!(
                "{points} grid points in {steps:.0} steps for each crossing would take hours; use a larger `cell` or `step`"
            ))),
        }
    };
    let density_model = density::read_method(table, &layout.design)?.map(density_model).transpose()?;
    let measured = cache.get_or_measure(&layout, density_model.as_ref()).ok_or_else(|| {
        let cause = "in a trial, no parts came out of this surface; check that its belts run to an exit, and that its guides leave room";
        let cell_m = density_model.as_ref().map(|density_model| density_model.scheme.method.cell_m);
        let finer = cell_m.map_or(String::new(), |cell_m| format!(", or try a smaller `cell` than {cell_m:.3} m"));
        table.error(format!("{cause}{finer}"))
    })?;
    Ok(SurfaceModel { layout, measured, density_model })
}

/// Reads a surface's geometry. The limit on its number of parts is lower if it `is_for_discs`.
pub(crate) fn read_layout(table: &Table, is_for_discs: bool) -> Result<SurfaceLayout> {
    let radius = table.require("radius", "\"12 mm\"")?;
    let radius_m = radius.positive(Length)?;
    let outline = table.require("outline", "[[0, 0], [2, 0], [2, 0.5], [0, 0.5]]")?.polygon()?;
    let (low, high) = outline.bounds();
    let parts = |area: f64| (area / packed_disc_area(radius_m)).round();
    let (on_it, in_box) = (parts(outline.signed_area()), parts((high - low).add_scalar(2.0 * radius_m).product()));
    if is_for_discs && on_it > MAX_DISCS || in_box > MAX_PARTS_IN_BOUNDING_BOX {
        return Err(radius.error(format!(
            "about {} parts of this radius would fit, and the most is {} as particles, or {} in the box around the outline as a density; a length without a unit is in metres",
            format_number(on_it),
            MAX_DISCS,
            MAX_PARTS_IN_BOUNDING_BOX
        )));
    }
    let openings = |key: &str, example: &str| {
        let value = table.require(key, example)?;
        let openings =
            value.polylines().iter().map(|line| read_opening(line, &outline, radius_m)).collect::<Result<Vec<_>>>()?;
        if (1..=100).contains(&openings.len()) {
            Ok(openings)
        } else {
            Err(value.must_be("1 to 100 stretches of the outline"))
        }
    };
    let design = SurfaceDesign {
        entries: openings("entry", "[[0, 0], [0, 0.5]]")?,
        exits: openings("exit", "[[2, 0], [2, 0.5]]")?,
        guides: table.read("guides", |value| read_guides(value, &outline))?.unwrap_or_default(),
        belts: read_belts(table, &outline)?,
        friction: read_friction(table)?,
        restitution: read_restitution(table)?,
        outline,
        radius_m,
    };
    if design.entries.iter().any(|entry| design.exits.iter().any(|exit| openings_overlap(entry, exit))) {
        return Err(table.require("exit", "")?.error("an exit overlaps an entry"));
    }
    if !(1e-3..=2000.0).contains(&(design.top_speed() / radius_m)) {
        return Err(table.error(format!(
            "the fastest belt runs at {} m/s, which is out of all scale with parts of radius {} m; check both units",
            design.top_speed(),
            radius_m
        )));
    }
    let layout = SurfaceLayout::new(design);
    if layout.share_beyond_blockage(&[]).is_some() {
        return Err(table.error("no way leads from an entry to an exit that is wide enough for a part; check `guides`"));
    }
    Ok(layout)
}

/// Reads an entry or exit, and snaps it onto its edge of the outline, in that edge's direction.
fn read_opening(value: &Value, outline: &Polygon, radius_m: f64) -> Result<Segment> {
    let line = value.segment()?;
    let holds = |edge: &Segment| edge.distance(line.from).max(edge.distance(line.to)) < 0.1 * radius_m;
    let edge = outline.edges().find(holds).ok_or_else(|| value.must_be("on one straight edge of `outline`"))?;
    let [a, b] = [line.from, line.to].map(|end| edge.fraction_along(end).clamp(0.0, 1.0));
    let opening = Segment { from: edge.point_at(a.min(b)), to: edge.point_at(a.max(b)) };
    match opening.length() > 2.0 * radius_m * (1.0 + 1e-6) {
        true => Ok(opening),
        false => Err(value.must_be(format!("wider than a part, which is {} m across", 2.0 * radius_m))),
    }
}

fn openings_overlap(a: &Segment, b: &Segment) -> bool {
    a.distance(b.point_at(0.5)).min(b.distance(a.point_at(0.5))) < 1e-9
}

fn check_near_outline(value: Value, points: &[Vec2], outline: &Polygon) -> Result<()> {
    let (low, high) = outline.bounds();
    let around = Polygon::rectangle(low.add_scalar(-(high - low).max()), high.add_scalar((high - low).max()));
    match points.iter().all(|&point| around.contains(point)) {
        true => Ok(()),
        false => Err(value.error("this reaches far outside `outline`; a length without a unit is in metres")),
    }
}

pub(crate) fn read_guides(value: Value, outline: &Polygon) -> Result<Vec<Segment>> {
    let mut guides = Vec::new();
    for line in value.polylines() {
        let points = line.points(2)?;
        check_near_outline(line, &points, outline)?;
        guides.extend(points.array_windows().map(|&[from, to]| Segment { from, to }));
    }
    if guides.len() <= MAX_GUIDE_SEGMENTS {
        Ok(guides)
    } else {
        Err(value.must_be(format!("at most {MAX_GUIDE_SEGMENTS} straight pieces")))
    }
}

fn read_belts(table: &Table, outline: &Polygon) -> Result<Vec<Belt>> {
    let main = table.positive("speed", Speed)?.map(|speed| Belt { area: None, velocity: Vec2::new(speed, 0.0) });
    let mut belts: Vec<Belt> = main.into_iter().collect();
    for value in table.get("belts").map(|value| value.one_or_many()).unwrap_or_default() {
        let belt = value.table("a belt".to_owned())?;
        belt.check_schema_keys::<schema::Belt>()?;
        let speed = belt.require("speed", "\"0.4 m/s\"")?.non_negative(Speed)?;
        let (sin, cos) =
            libm::sincos(belt.read("direction", |value| value.quantity(Number))?.unwrap_or(0.0).to_radians());
        // Rounding errors are set to zero, so that a direction of 180 degrees is exactly backwards.
        let velocity = Vec2::new(cos, sin).map(|part| if part.abs() < 1e-12 { 0.0 } else { part * speed });
        belts.push(Belt {
            area: belt.read("area", |value| {
                value.polygon().and_then(|area| check_near_outline(value, &area.0, outline).map(|()| area))
            })?,
            velocity,
        });
    }
    match belts.len() {
        0 => Err(table.error("a surface needs `speed`, as in speed = \"0.4 m/s\", or `belts`")),
        101.. => Err(table.error("a surface may have at most 100 belts")),
        _ => Ok(belts),
    }
}

fn read_friction(table: &Table) -> Result<Friction> {
    let mut friction = Friction { parts: 0.2, guides: 0.2, belt: 0.4 };
    if let Some(value) = table.get("friction") {
        let given = value.table("as in friction = { parts = 0.2, guides = 0.2, belt = 0.4 }".to_owned())?;
        given.check_schema_keys::<schema::Friction>()?;
        for (key, least, coefficient) in [
            ("parts", 0.0, &mut friction.parts),
            ("guides", 0.0, &mut friction.guides),
            ("belt", 0.001, &mut friction.belt),
        ] {
            *coefficient = given
                .read(key, |value| value.check_range(value.non_negative(Number)?, least, 2.0))?
                .unwrap_or(*coefficient);
        }
    }
    Ok(friction)
}

fn read_restitution(table: &Table) -> Result<f64> {
    Ok(table.read("restitution", |value| value.check_range(value.non_negative(Share)?, 0.15, 0.95))?.unwrap_or(0.4))
}

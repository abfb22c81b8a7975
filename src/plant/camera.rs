//! `[[camera]]` tables, and what any camera can see of an element.

use serde::Serialize;

use super::elements::read_name;
use super::table::{Table, Value};
use super::units::Dimension::{Length, Number};
use super::{ElementId, Plant, schema};
use crate::error::Result;
use crate::model::geometry::{Polygon, Segment, Vec2};
use crate::text::{format_number, quote};
use crate::vision::homography::Homography;

/// How far a conveyor is taken to reach on either side of its centre line, as the plant file gives no width.
const MAX_CONVEYOR_HALF_WIDTH_M: f64 = 50.0;

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Camera {
    pub id: String,
    pub element: ElementId,
    pub view: Option<Polygon>,
    pub calibration: Option<Homography>,
    /// The largest distance between a calibration point and where the fitted homography puts it.
    #[serde(rename = "misfit_m")]
    pub calibration_error_m: f64,
    /// The frame rate, used for files that only number their frames and for simulated cameras.
    pub fps: f64,
    /// The counting line. A part is counted when it crosses the line from left to right.
    pub count_at: Option<Segment>,
    /// How far past the counting line a part must be before it counts as having crossed.
    pub hysteresis_m: Option<f64>,
}

/// The extent, part size and belt speed of a conveyor or surface: what is needed to place parts on it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Footprint {
    /// The corner of the element's bounding box with the lowest x and y.
    pub min_corner: Vec2,
    pub max_corner: Vec2,
    /// The least distance between the centres of two parts.
    pub part_size_m: f64,
    /// The speed of the element's fastest belt, in m/s.
    pub belt_speed: f64,
}

impl Footprint {
    /// A rectangle over the element's full width, between two distances along it.
    pub fn area_between(&self, [from_m, to_m]: [f64; 2]) -> Polygon {
        let beside_m = (self.max_corner - self.min_corner).max();
        Polygon::rectangle(
            Vec2::new(from_m, self.min_corner.y - beside_m),
            Vec2::new(to_m, self.max_corner.y + beside_m),
        )
    }

    /// The area that a frame shows: the frame's own `range_m`, or else its camera's view, or else the whole element.
    pub fn visible_area(&self, camera: Option<&Camera>, range_m: Option<[f64; 2]>) -> Polygon {
        range_m
            .map(|range_m| self.area_between(range_m))
            .or_else(|| camera?.view.clone())
            .unwrap_or_else(|| self.full_area())
    }

    /// The element's whole area, including room for parts that stick out at either end.
    pub fn full_area(&self) -> Polygon {
        self.area_between([self.min_corner.x - self.part_size_m / 2.0, self.max_corner.x + self.part_size_m / 2.0])
    }

    /// A line across the element at `x`, directed so that the exit is on its right.
    pub fn counting_line_at(&self, x: f64) -> Segment {
        Segment {
            from: Vec2::new(x, self.min_corner.y - self.part_size_m),
            to: Vec2::new(x, self.max_corner.y + self.part_size_m),
        }
    }

    /// Whether `point` is on the element, or close enough to be seen by a camera that watches the element.
    pub fn is_near(&self, point: Vec2) -> bool {
        let beyond_m = 0.5 + 0.1 * (self.max_corner.x - self.min_corner.x);
        (0..2).all(|axis| (self.min_corner[axis] - beyond_m..=self.max_corner[axis] + beyond_m).contains(&point[axis]))
    }

    /// Checks that a view `[from_m, to_m]` is in order and lies on the element. The error is a message for the user.
    pub fn check_view_range(&self, [from_m, to_m]: [f64; 2]) -> Result<(), String> {
        let is_near = |x: f64| self.is_near(Vec2::new(x, self.min_corner.y));
        if is_near(from_m) && is_near(to_m) && from_m.max(self.min_corner.x) < to_m.min(self.max_corner.x) {
            return Ok(());
        }
        let (low, high) = (format_number(self.min_corner.x), format_number(self.max_corner.x));
        Err(format!("`view` must be [from, to], in that order and in metres from {low} to {high}"))
    }
}

impl Plant {
    /// The footprint of element `id`. The error says why parts have no positions on that element.
    pub(crate) fn footprint(&self, id: ElementId) -> Result<Footprint, String> {
        let element = &self.elements[id];
        match (self.surface(id), element.length_m.zip(element.pitch_m)) {
            (Some(surface), _) => {
                let (design, (low, high)) = (&surface.layout.design, surface.layout.design.outline.bounds());
                Ok(Footprint {
                    min_corner: low,
                    max_corner: high,
                    part_size_m: 2.0 * design.radius_m,
                    belt_speed: design.top_speed(),
                })
            }
            (None, Some((length_m, size_m))) => {
                let (low, high) =
                    (Vec2::new(0.0, -MAX_CONVEYOR_HALF_WIDTH_M), Vec2::new(length_m, MAX_CONVEYOR_HALF_WIDTH_M));
                Ok(Footprint {
                    min_corner: low,
                    max_corner: high,
                    part_size_m: size_m,
                    belt_speed: length_m / element.travel_s,
                })
            }
            _ if element.kind.has_belt() => {
                Err(format!("conveyor `{}` has no `length`, so nothing has a position on it", element.id))
            }
            _ => Err(format!(
                "`{}` is a {}; only conveyors and surfaces have positions",
                element.id,
                element.kind.name()
            )),
        }
    }

    pub(crate) fn cameras_on(&self, id: ElementId) -> impl Iterator<Item = &Camera> {
        self.cameras.iter().filter(move |camera| camera.element == id)
    }

    /// The `[[camera]]` that a frame comes from: the one that the frame names, or else the element's only camera,
    /// unless the frame has a `view` of its own.
    pub(crate) fn camera_for_frame(
        &self,
        id: ElementId,
        name: Option<&str>,
        view: Option<[f64; 2]>,
    ) -> Option<&Camera> {
        let mut own = self.cameras_on(id);
        name.map_or_else(|| own.next().filter(|_| own.next().is_none() && view.is_none()), |name| self.camera(name))
    }

    pub(crate) fn camera(&self, id: &str) -> Option<&Camera> {
        self.cameras
            .iter()
            .find(|camera| camera.id == id)
            .or_else(|| self.cameras.iter().find(|camera| camera.id.to_lowercase() == id.trim().to_lowercase()))
    }
}

impl Camera {
    pub(super) fn read(table: &Table, plant: &Plant) -> Result<Self> {
        table.check_schema_keys::<schema::Camera>()?;
        let id = table.require("id", "\"overhead\"")?;
        if plant.camera(&read_name(id)?).is_some() {
            return Err(id.error(format!("two cameras have the id {}; rename one", quote(id.text()?))));
        }
        let watched = table.require("element", "\"the id of a conveyor or surface\"")?;
        let element = plant.find(watched.text()?).map_err(|cause| watched.error(cause))?;
        let ground = plant.footprint(element).map_err(|cause| watched.error(cause))?;
        let view = table.read("view", |value| read_view(value, &ground, plant.surface(element).is_some()))?;
        let count_at = table.read("count_at", |value| {
            let line = if value.list().is_some() {
                value.segment()?
            } else {
                ground.counting_line_at(value.quantity(Length)?)
            };
            let drift = plant
                .surface(element)
                .map_or(Vec2::x(), |surface| surface.layout.design.belt_velocity(line.point_at(0.5)));
            let seen = view.clone().unwrap_or_else(|| ground.full_area());
            match (0..=16).any(|i| seen.depth_inside(line.point_at(f64::from(i) / 16.0)) > ground.part_size_m / 2.0) {
                true => Ok(if line.normal().dot(&drift) > 0.0 { line.reversed() } else { line }),
                false => {
                    Err(value.must_be("inside the view by at least half a part, so that parts are seen on both sides"))
                }
            }
        })?;
        let (calibration, misfit_m) = table.read("calibration", |value| read_calibration(value, &ground))?.unzip();
        let fps = table.read("fps", |value| match value.positive(Number)? {
            fps @ 0.01..=1000.0 => Ok(fps),
            _ => Err(value.must_be("from 0.01 to 1000")),
        })?;
        Ok(Self {
            id: read_name(id)?,
            element,
            view,
            calibration,
            calibration_error_m: misfit_m.unwrap_or(0.0),
            fps: fps.unwrap_or(30.0),
            count_at,
            hysteresis_m: table.positive("hysteresis", Length)?,
        })
    }
}

fn read_view(value: Value, ground: &Footprint, is_surface: bool) -> Result<Polygon> {
    match value.list().as_deref() {
        Some([from, to]) if from.list().is_none() => {
            let stretch = [from.quantity(Length)?, to.quantity(Length)?];
            ground.check_view_range(stretch).map(|()| ground.area_between(stretch)).map_err(|cause| value.error(cause))
        }
        _ if !is_surface => Err(value.must_be("[from, to], the stretch of the conveyor that the camera sees")),
        _ => match value.polygon()? {
            view if view.0.iter().all(|&corner| ground.is_near(corner)) => Ok(view),
            _ => Err(value.error("`view` reaches far outside the surface; a length without a unit is in metres")),
        },
    }
}

/// Fits the homography from pixels to metres. Also returns the largest error of a calibration point, in metres.
fn read_calibration(value: Value, ground: &Footprint) -> Result<(Homography, f64)> {
    let example = "{ pixel = [412, 96], at = [0.5, 0] }";
    let items = value.list().filter(|items| items.len() >= 4);
    let items = items.ok_or_else(|| value.must_be(format!("a list of four or more points such as {example}")))?;
    let pairs = items.iter().map(|item| {
        let pair = item.table(format!("as in {example}"))?;
        pair.check_schema_keys::<schema::Mark>()?;
        Ok((pair.require("pixel", "[412, 96]")?.point(Number)?, pair.require("at", "[0.5, 0]")?.point(Length)?))
    });
    let pairs = pairs.collect::<Result<Vec<_>>>()?;
    // Calibration points may be beside the belt or on the next one, but at least two must be near the element.
    if pairs.iter().filter(|(_, place)| ground.is_near(*place)).count() < 2 {
        return Err(value.error("these points are far outside the element; a length without a unit is in metres"));
    }
    let map = Homography::fit(&pairs).ok_or_else(|| {
        value.error("these points give no calibration: four must have no three in a line, and each `pixel` must go with its `at`")
    })?;
    let misfits_m = pairs.iter().filter_map(|(pixel, place)| Some((map.belt_position(*pixel)? - place).norm()));
    Ok((map, misfits_m.fold(0.0, f64::max)))
}

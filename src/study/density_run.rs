//! Sets up and runs a density scheme, for the studies of two-dimensional surfaces.

use super::read::check_work_limit;
use crate::error::{Error, Result};
use crate::model::geometry::{Polygon, Vec2};
use crate::model::surface::density::boundary::BoundaryFlows;
use crate::model::surface::density::raster::DensityRaster;
use crate::model::surface::density::{DensityMethod, DensityScheme};
use crate::model::surface::discs::layout::{Friction, SurfaceDesign};
use crate::plant::density;
use crate::plant::table::Table;
use crate::plot::gallery::SurfaceView;
use crate::plot::vtk;

/// A square around the origin, with walls all round and no belt.
pub(super) fn walled_square(half_m: f64) -> SurfaceDesign {
    SurfaceDesign {
        outline: Polygon::rectangle(Vec2::repeat(-half_m), Vec2::repeat(half_m)),
        belts: Vec::new(),
        guides: Vec::new(),
        entries: Vec::new(),
        exits: Vec::new(),
        radius_m: half_m / 100.0,
        friction: Friction { parts: 0.0, guides: 0.0, belt: 1.0 },
        restitution: 0.5,
    }
}

/// Builds the scheme for `method`. Fails with an error at `table` if it is unusable, or too slow for `duration_s`.
pub(super) fn scheme(
    table: &Table,
    design: &SurfaceDesign,
    method: DensityMethod,
    duration_s: f64,
) -> Result<DensityScheme> {
    let scheme =
        DensityScheme::new(design, method).map_err(|refusal| density::refusal_to_error(table, &method, refusal))?;
    check_work_limit(table, scheme.points.len() as f64 * duration_s / scheme.step_s).map(|()| scheme)
}

/// A running simulation of a density on a surface.
pub(super) struct DensityRun<'a> {
    pub scheme: &'a DensityScheme,
    pub values: Vec<f64>,
    pub ends: BoundaryFlows,
    pub steps: usize,
}

impl<'a> DensityRun<'a> {
    pub fn new(scheme: &'a DensityScheme, values: Vec<f64>) -> Self {
        Self { scheme, values, ends: BoundaryFlows::FREE_EXIT, steps: 0 }
    }

    /// Advances the density to the time step nearest `time_s`. Fails if the solution has blown up.
    pub fn advance_to(&mut self, time_s: f64) -> Result<()> {
        let steps = ((time_s / self.scheme.step_s).round() as usize).saturating_sub(self.steps);
        self.scheme.run(&mut self.values, steps, &mut self.ends);
        self.steps += steps;
        match self.values.iter().all(|value| value.abs() < 1e4) {
            true => Ok(()),
            false => Err(Error::input(format!(
                "the density blew up before {time_s:.3} s; use \"ssp\" stepping, the filter, the limiter or a shorter `step`"
            ))),
        }
    }

    /// The integral of the density over the points that `is_included` accepts.
    pub fn mass(&self, is_included: impl Fn(Vec2) -> bool) -> f64 {
        self.scheme.mass(&self.scheme.sample(&self.values), is_included)
    }

    /// The current density as a picture, and as the text of a VTK file.
    pub fn snapshot(&self, outline: &Polygon) -> (SurfaceView, String) {
        let picture = |pixels| DensityRaster::render(self.scheme, outline, &self.values, pixels);
        let file = self
            .scheme
            .mesh()
            .map_or_else(|| vtk::density_grid(&picture(f64::MAX)), |mesh| vtk::density_mesh(&mesh, &self.values));
        (SurfaceView::Density(picture(50_000.0)), file)
    }
}

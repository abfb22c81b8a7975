//! `--element` and `--cell`: choose the surface that a command works on, and its finite-volume grid.

use super::find_element;
use crate::error::{Error, Result};
use crate::model::discrete::role::SurfaceModel;
use crate::model::surface::density::{DensityMethod, DensityScheme, MAX_QUADRATURE_POINTS, SchemeError};
use crate::plant::units::Dimension;
use crate::plant::{ElementId, Kind, Plant};

#[derive(clap::Args)]
pub(super) struct SurfaceArgs {
    /// The surface [default: the only one]
    #[arg(long, value_name = "ID")]
    element: Option<String>,
    /// The side of the model's cells [default: as for model = "density"]
    #[arg(long = "cell", value_name = "LENGTH", value_parser = parse_length_m)]
    cell_m: Option<f64>,
}

pub(super) fn parse_length_m(text: &str) -> Result<f64, String> {
    Dimension::Length.parse(text)
}

impl SurfaceArgs {
    /// Returns the chosen surface and a finite-volume scheme for it. The flux law comes from the surface's `density`
    /// table, even if that table is for the Galerkin method.
    pub fn load<'a>(&self, plant: &'a Plant) -> Result<(ElementId, &'a SurfaceModel, DensityScheme)> {
        let id = match (&self.element, &plant.of_kind(Kind::Surface).collect::<Vec<_>>()[..]) {
            (Some(id), _) => find_element(plant, "--element", id)?,
            (None, &[only]) => only,
            (None, []) => return Err(Error::input("the plant has no [[surface]]")),
            (None, _) => return Err(Error::input("the plant has several surfaces; name one with --element")),
        };
        let surface =
            plant.surface(id).ok_or_else(|| Error::input(format!("--element: `{}` is no surface", plant.id(id))))?;
        let (design, configured) =
            (&surface.layout.design, surface.density_model.as_ref().map(|density_model| density_model.scheme.method));
        let max_cell_m = design.narrowest_opening_m();
        if self.cell_m.is_some_and(|cell_m| cell_m <= 0.0 || cell_m > max_cell_m) {
            return Err(Error::input(format!(
                "--cell must be more than 0 and at most {max_cell_m:.3} m, the narrowest opening"
            )));
        }
        let suited = DensityMethod::default_for(design, None, self.cell_m);
        let method = match configured {
            Some(configured) if configured.galerkin.is_none() && self.cell_m.is_none() => configured,
            _ => DensityMethod { law: configured.map_or(suited.law, |configured| configured.law), ..suited },
        };
        let scheme = DensityScheme::new(design, method).map_err(|refusal| match refusal {
            SchemeError::TooManyPoints(_) => {
                Error::input(format!("--cell: that gives over {MAX_QUADRATURE_POINTS} cells, which is the limit"))
            }
            _ => Error::input(format!("--cell: cells of {} m do not suit this surface and its kernel", method.cell_m)),
        })?;
        Ok((id, surface, scheme))
    }
}

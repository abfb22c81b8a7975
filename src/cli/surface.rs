//! `--element` and `--cell`: choose the surface that a command works on, and its finite-volume grid.

use super::find;
use crate::error::{Error, Result};
use crate::model::discrete::role::Surface;
use crate::model::surface::density::{MAX_POINTS, Method, Refusal, Scheme};
use crate::plant::units::Dimension;
use crate::plant::{ElementId, Kind, Plant};

#[derive(clap::Args)]
pub(super) struct Choice {
    /// The surface [default: the only one]
    #[arg(long, value_name = "ID")]
    element: Option<String>,
    /// The side of the model's cells [default: as for model = "density"]
    #[arg(long = "cell", value_name = "LENGTH", value_parser = length_m)]
    cell_m: Option<f64>,
}

pub(super) fn length_m(text: &str) -> Result<f64, String> {
    Dimension::Length.parse(text)
}

impl Choice {
    /// Returns the chosen surface and a finite-volume scheme for it. The flux law comes from the surface's `density`
    /// table, even if that table is for the Galerkin method.
    pub fn load<'a>(&self, plant: &'a Plant) -> Result<(ElementId, &'a Surface, Scheme)> {
        let id = match (&self.element, &plant.of_kind(Kind::Surface).collect::<Vec<_>>()[..]) {
            (Some(id), _) => find(plant, "--element", id)?,
            (None, &[only]) => only,
            (None, []) => return Err(Error::input("the plant has no [[surface]]")),
            (None, _) => return Err(Error::input("the plant has several surfaces; name one with --element")),
        };
        let surface =
            plant.surface(id).ok_or_else(|| Error::input(format!("--element: `{}` is no surface", plant.id(id))))?;
        let (design, own) = (&surface.layout.design, surface.medium.as_ref().map(|medium| medium.scheme.method));
        let most_m = design.narrowest_opening_m();
        if self.cell_m.is_some_and(|cell_m| cell_m <= 0.0 || cell_m > most_m) {
            return Err(Error::input(format!(
                "--cell must be more than 0 and at most {most_m:.3} m, the narrowest opening"
            )));
        }
        let suited = Method::suited(design, None, self.cell_m);
        let method = match own {
            Some(own) if own.order.is_none() && self.cell_m.is_none() => own,
            _ => Method { law: own.map_or(suited.law, |own| own.law), ..suited },
        };
        let scheme = Scheme::new(design, method).map_err(|refusal| match refusal {
            Refusal::TooFine(_) => {
                Error::input(format!("--cell: that gives over {MAX_POINTS} cells, which is the limit"))
            }
            _ => Error::input(format!("--cell: cells of {} m do not suit this surface and its kernel", method.cell_m)),
        })?;
        Ok((id, surface, scheme))
    }
}

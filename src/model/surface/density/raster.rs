//! A surface's density, sampled as an image of square pixels.

use super::DensityScheme;
use crate::model::geometry::{Polygon, Vec2};

pub(crate) struct DensityRaster {
    /// The position of the image's lower left corner, in metres.
    pub origin: Vec2,
    pub pixel_m: f64,
    pub columns: usize,
    /// The density at each pixel, row by row from the bottom. None outside the surface.
    pub pixels: Vec<Option<f64>>,
}

impl DensityRaster {
    /// Samples a state at the scheme's resolution, or more coarsely if that would exceed about `max_pixels`.
    pub fn render(scheme: &DensityScheme, outline: &Polygon, values: &[f64], max_pixels: f64) -> Self {
        let (low, high) = outline.bounds();
        let finest_m = scheme.method.spacing_m() / if scheme.method.galerkin.is_some() { 4.0 } else { 1.0 };
        let pixel_m = finest_m.max(((high - low).product() / max_pixels).sqrt());
        let [columns, rows] = [0, 1].map(|axis| ((high - low)[axis] / pixel_m - 1e-6).ceil() as usize);
        let centre = |i: usize| low + Vec2::new((i % columns) as f64 + 0.5, (i / columns) as f64 + 0.5) * pixel_m;
        Self { origin: low, pixel_m, columns, pixels: scheme.density_at(values, (0..columns * rows).map(centre)) }
    }

    pub fn rows(&self) -> usize {
        self.pixels.len() / self.columns
    }
}

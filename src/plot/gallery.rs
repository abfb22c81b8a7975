//! Top views of a surface, laid out as tiles in rows and columns, as SVG.

use base64::prelude::{BASE64_STANDARD, Engine};
use maud::{Markup, html};

use super::FONT;
use crate::error::{Error, Result};
use crate::model::geometry::{Segment, Vec2};
use crate::model::surface::density::raster::DensityRaster;
use crate::model::surface::discs::layout::SurfaceDesign;
use crate::text::{escape_controls, round};

/// The least length of a tile's longer side. With few columns, tiles grow to twice this.
const TILE_SIZE_PX: f64 = 300.0;
const CAPTION_HEIGHT_PX: f64 = 26.0;
const TILE_GAP_PX: f64 = 14.0;
/// The colour scale, as densities with their RGB colours. It darkens throughout, so that it reads the same in grey.
const DENSITY_COLOUR_SCALE: [(f64, [f64; 3]); 4] =
    [(0.0, [240.0, 243.0, 247.0]), (0.5, [110.0, 180.0, 225.0]), (1.0, [10.0, 80.0, 160.0]), (1.5, [60.0, 0.0, 40.0])];

pub(crate) enum SurfaceView {
    Density(DensityRaster),
    Discs(Vec<Vec2>),
}

pub(crate) struct SurfaceGallery<'a> {
    pub title: String,
    pub design: &'a SurfaceDesign,
    /// The tiles, row by row, each as its caption and its view.
    pub rows: Vec<Vec<(String, SurfaceView)>>,
}

fn density_colour(density: f64) -> [u8; 3] {
    let [(from, low), (to, high)] =
        *DENSITY_COLOUR_SCALE.array_windows().rfind(|[from, _]| density.max(0.0) >= from.0).expect("it starts at 0");
    let share = ((density - from) / (to - from)).clamp(0.0, 1.0);
    [0, 1, 2].map(|i| (low[i] + (high[i] - low[i]) * share).round() as u8)
}

fn css_colour([red, green, blue]: [u8; 3]) -> String {
    format!("rgb({red},{green},{blue})")
}

fn png_data_url(picture: &DensityRaster) -> Result<String, png::EncodingError> {
    let pixel = |density: &Option<f64>| {
        density.map(density_colour).map_or([0; 4], |[red, green, blue]| [red, green, blue, 255])
    };
    let mut bytes = Vec::new();
    let mut encoder = png::Encoder::new(&mut bytes, picture.columns as u32, picture.rows() as u32);
    encoder.set_color(png::ColorType::Rgba);
    encoder.write_header()?.write_image_data(&picture.pixels.iter().flat_map(pixel).collect::<Vec<_>>())?;
    Ok(format!("data:image/png;base64,{}", BASE64_STANDARD.encode(bytes)))
}

impl SurfaceGallery<'_> {
    pub fn to_svg(&self) -> Result<String> {
        let (low, high) = self.design.outline.bounds();
        let columns = self.rows.iter().map(Vec::len).max().unwrap_or(1) as f64;
        let scale = TILE_SIZE_PX.max(900.0 / columns - TILE_GAP_PX).min(2.0 * TILE_SIZE_PX) / (high - low).max();
        let pitch = ((high - low) * scale).sup(&Vec2::new(TILE_SIZE_PX, 0.0))
            + Vec2::new(TILE_GAP_PX, TILE_GAP_PX + CAPTION_HEIGHT_PX);
        let (width, bottom) =
            ((TILE_GAP_PX + columns * pitch.x).max(640.0).round(), (44.0 + self.rows.len() as f64 * pitch.y).round());
        let mut tiles = Vec::new();
        for (row, views) in (0..).zip(&self.rows) {
            for (column, (caption, view)) in (0..).zip(views) {
                let (x, y) =
                    (TILE_GAP_PX + f64::from(column) * pitch.x, 44.0 + CAPTION_HEIGHT_PX + f64::from(row) * pitch.y);
                let transform = format!("matrix({scale} 0 0 {} {} {})", -scale, x - low.x * scale, y + high.y * scale);
                tiles.push(html! {
                    text x=(x) y=(y - 7.0) { (console::truncate_str(&escape_controls(caption), 42, "…")) }
                    g transform=(transform) fill="none" stroke-width=(1.0 / scale) { (self.draw_tile(view, scale)?) }
                });
            }
        }
        let svg = html! {
            svg xmlns="http://www.w3.org/2000/svg" width=(width) height=(bottom + 44.0) font-family=(FONT) font-size="14" {
                rect width="100%" height="100%" fill="white" {}
                text x=(TILE_GAP_PX) y="30" font-size="20" { (escape_controls(&self.title)) }
                @for tile in tiles { (tile) }
                linearGradient #scale { @for (density, _) in DENSITY_COLOUR_SCALE { stop offset=(density / 1.5) stop-color=(css_colour(density_colour(density))) {} } }
                rect x=(TILE_GAP_PX) y=(bottom) width="240" height="14" fill="url(#scale)" {}
                @for (density, _) in DENSITY_COLOUR_SCALE { text x=(TILE_GAP_PX + 160.0 * density) y=(bottom + 31.0) text-anchor="middle" { (density) } }
                text x="270" y=(bottom + 12.0) { "Density; 1 is the closest packing" }
            }
        };
        Ok(svg.into_string())
    }

    /// Draws one view of the surface with its walls and guides, in metres. `scale` is in pixels per metre.
    fn draw_tile(&self, view: &SurfaceView, scale: f64) -> Result<Markup> {
        let points =
            |points: &[Vec2]| points.iter().map(|point| format!("{},{} ", point.x, point.y)).collect::<String>();
        let line = |line: &Segment| points(&[line.from, line.to]);
        Ok(html! {
            polygon points=(points(&self.design.outline.0)) fill=(css_colour(density_colour(0.0))) {}
            @match view {
                SurfaceView::Density(picture) => {
                    @let size = |pixels: usize| pixels as f64 * picture.pixel_m;
                    image x=(picture.origin.x) y=(picture.origin.y) width=(size(picture.columns)) height=(size(picture.rows()))
                        preserveAspectRatio="none" href=(png_data_url(picture).map_err(Error::failure)?) {}
                }
                SurfaceView::Discs(discs) => g fill=(css_colour(density_colour(1.0))) {
                    @for disc in discs { circle cx=(round(disc.x, 4)) cy=(round(disc.y, 4)) r=(self.design.radius_m) {} }
                }
            }
            @for wall in self.design.outer_walls() { polyline points=(line(&wall)) stroke="gray" {} }
            @for guide in &self.design.guides { polyline points=(line(guide)) stroke="rgb(213,94,0)" stroke-width=(2.0 / scale) {} }
        })
    }
}

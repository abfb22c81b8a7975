//! Charts as SVG: panels one above the other, with the same horizontal axis.

pub(crate) mod gallery;
pub(crate) mod vtk;

use std::ops::Range;

use plotters::coord::Shift;
use plotters::prelude::*;

use crate::error::{Error, Result};
use crate::text::{escape_controls, format_number};

/// Okabe and Ito's palette, whose colours colour-blind readers can tell apart.
const SERIES_COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];
const BAND_OPACITY: f64 = 0.25;
const FONT: &str = "sans-serif";
const CHART_WIDTH_PX: u32 = 960;
const LEGEND_WIDTH_PX: u32 = 190;
const PANEL_HEIGHT_PX: u32 = 250;
/// A line in a chart is thinned out to about this many points.
const MAX_LINE_POINTS: usize = 2000;

pub(crate) struct Chart {
    pub title: String,
    pub axis: Axis,
    /// The periods of planned stops, in seconds, which are shaded in every panel.
    pub planned_stops: Vec<Range<f64>>,
    pub panels: Vec<Panel>,
}

/// The horizontal axis of a chart.
pub(crate) enum Axis {
    /// A time axis, with its label and its end in seconds. Ticks are in seconds, minutes or hours, as suits the length.
    Time(&'static str, f64),
    /// An axis for a quantity other than time, with its label and range.
    Numeric(String, Range<f64>),
    /// An axis of named categories, which lie at x = 0, 1, 2 and so on.
    Categories(Vec<String>),
}

pub(crate) struct Panel {
    pub label: String,
    /// The panel's data series. Only as many are drawn as there are colours in the palette.
    pub series: Vec<Series>,
}

pub(crate) struct Series {
    pub name: String,
    pub style: SeriesStyle,
    /// The (x, y) points. A y of NaN leaves a gap in a line or band.
    pub points: Vec<(f64, f64)>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SeriesStyle {
    Line,
    /// A step line: each value holds until the next point.
    Steps,
    Dots,
    Bars,
    /// A shaded band, whose points come in pairs: the lower edge, then the upper edge.
    Band,
}

impl Series {
    pub fn new(name: impl Into<String>, style: SeriesStyle, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self { name: name.into(), style, points: points.into_iter().collect() }
    }
}

type DrawResult = Result<(), DrawingAreaErrorKind<std::io::Error>>;

impl Chart {
    pub fn to_svg(&self) -> Result<String> {
        let mut svg = String::new();
        let size = (CHART_WIDTH_PX, 50 + PANEL_HEIGHT_PX * self.panels.len() as u32);
        self.draw(SVGBackend::with_string(&mut svg, size).into_drawing_area()).map_err(Error::failure)?;
        Ok(svg)
    }

    fn draw(&self, page: DrawingArea<SVGBackend, Shift>) -> DrawResult {
        page.fill(&WHITE)?;
        let body = page.margin(10, 0, 0, 0).titled(&escape_controls(&self.title), (FONT, 22))?;
        for (panel, area) in self.panels.iter().zip(body.split_evenly((self.panels.len(), 1))) {
            self.draw_panel(panel, &area)?;
        }
        page.present()
    }

    fn draw_panel(&self, panel: &Panel, area: &DrawingArea<SVGBackend, Shift>) -> DrawResult {
        let (unit_s, range, label, ticks) = match &self.axis {
            Axis::Time(label, end_s) => {
                let units = [(3600.0, "h"), (60.0, "min")].into_iter().find(|(unit_s, _)| *end_s >= 5.0 * unit_s);
                let (unit_s, unit) = units.unwrap_or((1.0, "s"));
                (unit_s, 0.0..end_s.max(1e-3) / unit_s, format!("{label} ({unit})"), 16)
            }
            Axis::Numeric(label, range) => (1.0, range.clone(), label.clone(), 12),
            Axis::Categories(names) => (1.0, -0.5..names.len() as f64 - 0.5, String::new(), names.len() + 1),
        };
        let values = panel.series.iter().flat_map(|series| &series.points).map(|point| point.1);
        let (low, high) = values.fold((0.0, 0.0), |(low, high): (f64, f64), value| (low.min(value), high.max(value)));
        let air = if high - low > 1e-6 { 0.05 * (high - low) } else { 1.0 };
        let bottom = low - if low < -1e-6 { air } else { 0.0 };
        let (plot, legend) = area.split_horizontally(CHART_WIDTH_PX - LEGEND_WIDTH_PX);
        let mut builder = ChartBuilder::on(&plot);
        builder.margin(12).x_label_area_size(42).y_label_area_size(84);
        let mut chart = builder.build_cartesian_2d(range.clone(), bottom..high + air)?;
        let x_text = |x: &f64| match &self.axis {
            Axis::Categories(names) if x.fract() == 0.0 => {
                names.get(*x as usize).map_or(String::new(), |name| truncate_label(name))
            }
            Axis::Categories(_) => String::new(),
            Axis::Time(..) | Axis::Numeric(..) => format_number(*x),
        };
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0)
            .bold_line_style(RGBColor(228, 228, 228))
            .label_style((FONT, 15))
            .x_labels(ticks)
            .y_labels(7);
        mesh.x_label_formatter(&x_text)
            .y_label_formatter(&|y| format_number(*y))
            .x_desc(label)
            .y_desc(escape_controls(&panel.label))
            .draw()?;

        let shade = |stop: &Range<f64>| {
            let [from, to] = [stop.start, stop.end].map(|time_s| (time_s / unit_s).min(range.end));
            Rectangle::new([(from, bottom), (to, high + air)], BLACK.mix(0.09).filled())
        };
        let stops: Vec<_> =
            self.planned_stops.iter().filter(|stop| stop.start / unit_s < range.end).map(shade).collect();
        let mut keys = Vec::from_iter((!stops.is_empty()).then_some(("planned stop", BLACK.mix(0.09))));
        chart.draw_series(stops)?;
        for (i, (series, colour)) in panel.series.iter().zip(SERIES_COLOURS).enumerate() {
            let points = series.points.iter().map(|&(x, y)| (x / unit_s, y));
            let pieces = || {
                let pieces = series.points.split(|point| point.1.is_nan());
                pieces.map(|piece| piece.iter().map(|&(x, y)| (x / unit_s, y)).collect::<Vec<_>>())
            };
            match series.style {
                SeriesStyle::Line => {
                    let stride = series.points.len().div_ceil(MAX_LINE_POINTS).max(1);
                    let thinned =
                        |piece: Vec<_>| piece.iter().step_by(stride).chain(piece.last()).copied().collect::<Vec<_>>();
                    chart.draw_series(pieces().map(|piece| PathElement::new(thinned(piece), colour.stroke_width(2))))
                }
                SeriesStyle::Band => chart.draw_series(pieces().map(|piece| {
                    let edge = piece.iter().step_by(2).chain(piece.iter().rev().step_by(2));
                    Polygon::new(edge.copied().collect::<Vec<_>>(), colour.mix(BAND_OPACITY))
                })),
                SeriesStyle::Steps => {
                    let ends = points.clone().skip(1).map(|next| next.0).chain([range.end]);
                    let corners = points.zip(ends).flat_map(|((x, y), end)| [(x, y), (end, y)]);
                    chart.draw_series(LineSeries::new(corners, colour.stroke_width(2)))
                }
                SeriesStyle::Dots => chart.draw_series(points.map(|point| Circle::new(point, 5, colour.filled()))),
                SeriesStyle::Bars => {
                    let width = 0.8 / panel.series.len() as f64;
                    let left = |x: f64| x - 0.4 + i as f64 * width;
                    chart.draw_series(
                        points.map(|(x, y)| Rectangle::new([(left(x), 0.0), (left(x) + width, y)], colour.filled())),
                    )
                }
            }?;
            keys.insert(
                i,
                (&series.name, colour.mix(if series.style == SeriesStyle::Band { BAND_OPACITY } else { 1.0 })),
            );
        }
        for (top, (name, colour)) in (16..).step_by(22).zip(keys) {
            legend.draw(&Rectangle::new([(4, top), (18, top + 12)], colour.filled()))?;
            legend.draw(&Text::new(truncate_label(name), (26, top), (FONT, 15)))?;
        }
        Ok(())
    }
}

fn truncate_label(name: &str) -> String {
    console::truncate_str(&escape_controls(name), 24, "…").into_owned()
}

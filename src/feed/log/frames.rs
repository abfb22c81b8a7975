//! Reads files of camera frames, which have frame numbers instead of times: MOT (multiple object tracking) text, and
//! tables with a row for each detection or for each frame.

use std::collections::{BTreeMap, HashSet};
use std::io::{self, Read};
use std::path::Path;

use super::collector::Collector;
use super::source::TextReader;
use crate::error::{Error, Result};
use crate::event::{CameraFrame, DetectedPart, Event, Report};
use crate::feed::message::MessageResult;
use crate::feed::rows::{DELIMITERS, MAX_TITLE_ROWS, csv_rows};
use crate::plant::Plant;
use crate::plant::camera::Camera;
use crate::plant::units::parse_number;
use crate::text::{normalise_name, quote, round};
use crate::time::Time;

/// The time given to frame 0, which is 2026-01-01T00:00:00Z.
const FIRST_FRAME_UNIX_US: i64 = 1_767_225_600_000_000;
/// The most empty frames that are generated for one gap in the frame numbers. A frame without a row had no detections.
const MAX_EMPTY_FRAME_RUN: usize = 100;
const MAX_FRAME_NUMBER: f64 = 1e9;

/// Reads a file of camera frames. This format is not tried for a plant that has feeds but no camera.
pub(super) fn try_read(collector: &mut Collector, text: &mut TextReader) -> Option<io::Result<()>> {
    let format = FrameFileLayout::detect(text.head())
        .filter(|_| collector.plant.feeds.is_empty() || !collector.plant.cameras.is_empty())?;
    let mut all = String::new();
    Some(text.read_to_string(&mut all).and_then(|_| format.read(collector, &all)))
}

/// The delimiter of a file of frames, and the columns that hold the frame number and the detections.
struct FrameFileLayout {
    delimiter: u8,
    /// The line number of the header, or, without a header, of the line before the first row.
    header_line: usize,
    frame_column: usize,
    columns: DetectionColumns,
}

enum DetectionColumns {
    /// One detection per row, as in MOT files: an id, and a box as left, top, width and height.
    BoundingBox {
        id: Option<usize>,
        left_top: (usize, usize),
        size: (usize, usize),
    },
    Point {
        id: Option<usize>,
        x_y: (usize, usize),
    },
    /// One frame per row: pairs of x and y columns padded with NaN, and optionally a column with the number of parts.
    RowPerFrame {
        count: Option<usize>,
        pairs: Vec<(usize, usize)>,
    },
}

/// Parses a cell as a number. A lone comma is a decimal mark, as three decimals are common and thousands of pixels are
/// not grouped.
fn parse_cell_number(cell: &str) -> Option<f64> {
    cell.replace(',', ".").parse().ok().or_else(|| parse_number(&cell.replace('−', "-")).ok())
}

/// Returns a row's cells without trailing empty ones. In space-separated files, several spaces count as one delimiter.
fn cells(row: &csv::StringRecord, delimiter: u8) -> Vec<&str> {
    let mut cells: Vec<&str> = row.iter().filter(|cell| delimiter != b' ' || !cell.is_empty()).collect();
    while cells.pop_if(|cell| cell.is_empty()).is_some() {}
    cells
}

impl FrameFileLayout {
    /// Detects the layout from a file's first rows. Returns None if the text is not a file of frames.
    fn detect(text: &str) -> Option<Self> {
        DELIMITERS.into_iter().chain([b' ']).find_map(|delimiter| {
            let mut first_rows = csv_rows(text, delimiter).take(MAX_TITLE_ROWS);
            first_rows.find_map(|(line, row)| {
                let cells = cells(&row, delimiter);
                let is_mot =
                    (6..=12).contains(&cells.len()) && cells[..6].iter().all(|cell| parse_cell_number(cell).is_some());
                let mot = DetectionColumns::BoundingBox { id: Some(1), left_top: (2, 3), size: (4, 5) };
                match is_mot && parse_cell_number(cells[0]).is_some_and(|frame| frame.fract() == 0.0 && frame < 1e8) {
                    true => Some(Self { delimiter, header_line: line - 1, frame_column: 0, columns: mot }),
                    false => Self::from_header(&cells, delimiter, line),
                }
            })
        })
    }

    fn from_header(cells: &[&str], delimiter: u8, line: usize) -> Option<Self> {
        let names: Vec<String> = cells.iter().map(|cell| normalise_name(cell.trim_start_matches('#'))).collect();
        let find = |wanted: &[&str]| names.iter().position(|name| wanted.contains(&name.as_str()));
        let frame = find(&["frame", "framenr", "frame_nr", "frame_id", "frame_number", "frame_no"])?;
        let id = find(&["id", "track", "track_id", "trackid"]);
        let left_top = find(&["left", "bb_left", "x"]).zip(find(&["top", "bb_top", "y"]));
        let columns = match (left_top, find(&["width", "bb_width", "w"]).zip(find(&["height", "bb_height", "h"]))) {
            (Some(left_top), Some(size)) => DetectionColumns::BoundingBox { id, left_top, size },
            (Some(x_y), None) => DetectionColumns::Point { id, x_y },
            (None, _) => {
                let pair =
                    |(x, name): (usize, &String)| Some((x, find(&[&format!("{}_y", name.strip_suffix("_x")?)])?));
                let pairs: Vec<_> = names.iter().enumerate().filter_map(pair).collect();
                pairs.first()?;
                DetectionColumns::RowPerFrame { count: find(&["numbermidpoints", "count"]), pairs }
            }
        };
        Some(Self { delimiter, header_line: line, frame_column: frame, columns })
    }

    /// Reads a row's frame number and detected parts. The error is the reason to reject the row.
    fn read_row(&self, cells: &[&str]) -> Result<(u64, Vec<DetectedPart>), String> {
        let cell = |column: usize| cells.get(column).copied().unwrap_or("");
        let value = |column: usize| {
            let value = parse_cell_number(cell(column)).filter(|value| value.is_finite());
            value.ok_or_else(|| format!("{} in column {} is not a number", quote(cell(column)), column + 1))
        };
        let frame = value(self.frame_column)?;
        if frame.fract() != 0.0 || !(0.0..MAX_FRAME_NUMBER).contains(&frame) {
            return Err(format!("{} is not the number of a frame", quote(cell(self.frame_column))));
        }
        let label =
            |id: &Option<usize>| DetectedPart::parse_track_id(&cell((*id)?).replace(',', ".").replace('−', "-"));
        let parts = match &self.columns {
            DetectionColumns::BoundingBox { id, left_top, size } => {
                let middle = |start: usize, size: usize| Ok::<_, String>(value(start)? + value(size)? / 2.0);
                vec![DetectedPart(label(id), middle(left_top.0, size.0)?, middle(left_top.1, size.1)?)]
            }
            DetectionColumns::Point { id, x_y } => vec![DetectedPart(label(id), value(x_y.0)?, value(x_y.1)?)],
            DetectionColumns::RowPerFrame { count, pairs } => {
                let is_padding =
                    |column: usize| cell(column).is_empty() || parse_cell_number(cell(column)).is_some_and(f64::is_nan);
                let used = pairs.iter().filter(|&&(x, y)| !(is_padding(x) && is_padding(y)));
                let parts = used
                    .map(|&(x, y)| Ok(DetectedPart(None, value(x)?, value(y)?)))
                    .collect::<Result<Vec<_>, String>>()?;
                match count.map(value).transpose()? {
                    Some(count) if count != parts.len() as f64 => {
                        return Err(format!("the row announces {count} parts, but has {}", parts.len()));
                    }
                    _ => parts,
                }
            }
        };
        Ok((frame as u64, parts))
    }

    fn read(&self, collector: &mut Collector, text: &str) -> io::Result<()> {
        let plant = collector.plant;
        let camera = camera_for_file(plant, &collector.source_name).map_err(io::Error::other)?;
        // For each frame number: the frame's first line, and its parts, or None if one of its rows is bad.
        let mut frames: BTreeMap<u64, (usize, Option<Vec<DetectedPart>>)> = BTreeMap::new();
        for (line, row) in csv_rows(text, self.delimiter).filter(|(line, _)| *line > self.header_line) {
            let cells = cells(&row, self.delimiter);
            let is_header =
                || parse_cell_number(cells[0]).is_none() && Self::from_header(&cells, self.delimiter, line).is_some();
            if cells.is_empty() || cells[0].starts_with('#') || is_header() {
                continue;
            }
            match self.read_row(&cells) {
                Ok((frame, parts)) => frames
                    .entry(frame)
                    .or_insert((line, Some(Vec::new())))
                    .1
                    .iter_mut()
                    .for_each(|all| all.extend(&parts)),
                Err(cause) => {
                    // Drop the whole frame: without the bad row, it would wrongly report that part as gone.
                    let frame = cells
                        .get(self.frame_column)
                        .and_then(|cell| parse_cell_number(cell))
                        .filter(|frame| (0.0..MAX_FRAME_NUMBER).contains(frame));
                    frames.extend(frame.map(|frame| (frame as u64, (line, None))));
                    collector.reject(line, cause, &cells.join(" | "))?;
                }
            }
        }
        let mut next = frames.keys().next().copied().unwrap_or(0);
        // Many detectors process only every n-th frame, and the frames that they skip must not count as empty.
        let gaps = frames.keys().zip(frames.keys().skip(1)).map(|(before, after)| after - before);
        let stride = gaps.min().filter(|_| frames.len() > 10).unwrap_or(1);
        for (number, (line, mut parts)) in frames {
            // Duplicate rows count as one part.
            let mut rows = HashSet::new();
            parts
                .iter_mut()
                .for_each(|parts| parts.retain(|DetectedPart(id, x, y)| rows.insert((*id, x.to_bits(), y.to_bits()))));
            let empty =
                (next..number).step_by(stride as usize).take(MAX_EMPTY_FRAME_RUN).map(|number| (number, Vec::new()));
            for (number, parts) in empty.chain(parts.map(|parts| (number, parts))) {
                let time = Time::from_unix_micros(FIRST_FRAME_UNIX_US).plus(round(number as f64 / camera.fps, 6));
                let frame =
                    CameraFrame { camera: Some(camera.id.clone()), view: None, parts }.checked(plant, camera.element);
                let event = |frame: CameraFrame| Event {
                    time,
                    element: camera.element,
                    id: None,
                    report: Report::Tracks(frame.into()),
                };
                let result =
                    frame.map_or_else(MessageResult::Rejected, |frame| MessageResult::Event(event(frame).into()));
                collector.add(line, None, result.into(), || format!("frame {number}"))?;
            }
            next = number + stride;
        }
        Ok(())
    }
}

/// Returns the plant's only camera, or else the camera that the file is named after.
fn camera_for_file<'a>(plant: &'a Plant, file: &str) -> Result<&'a Camera> {
    let named = Path::new(file).file_stem().and_then(|stem| plant.camera(&stem.to_string_lossy()));
    match (&plant.cameras[..], named) {
        ([camera], _) | (_, Some(camera)) => Ok(camera),
        ([], _) => Err(Error::input(format!(
            "{file} holds camera frames; add a [[camera]] to the plant file, with its `element`, `fps` and `calibration`"
        ))),
        (cameras, _) => {
            let ids: Vec<&str> = cameras.iter().map(|camera| camera.id.as_str()).collect();
            Err(Error::input(format!(
                "{file} holds camera frames; name the file after its camera, one of {}",
                ids.join(", ")
            )))
        }
    }
}

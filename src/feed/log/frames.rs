//! Reads files of camera frames, which have frame numbers instead of times: MOT (multiple object tracking) text, and
//! tables with a row for each detection or for each frame.

use std::collections::{BTreeMap, HashSet};
use std::io::{self, Read};
use std::path::Path;

use super::collector::Collector;
use super::source::Text;
use crate::error::{Error, Result};
use crate::event::{Event, Frame, Part, Report};
use crate::feed::message::Fate;
use crate::feed::rows::{DELIMITERS, MAX_TITLE_ROWS, rows};
use crate::plant::Plant;
use crate::plant::camera::Camera;
use crate::plant::units::parse_number;
use crate::text::{fold, quote, round};
use crate::time::Time;

/// The time given to frame 0, which is 2026-01-01T00:00:00Z.
const START_US: i64 = 1_767_225_600_000_000;
/// The most empty frames that are generated for one gap in the frame numbers. A frame without a row had no detections.
const EMPTY_FRAMES: usize = 100;
const MAX_FRAME: f64 = 1e9;

/// Reads a file of camera frames. This format is not tried for a plant that has feeds but no camera.
pub(super) fn try_read(collector: &mut Collector, text: &mut Text) -> Option<io::Result<()>> {
    let format =
        Format::of(text.head()).filter(|_| collector.plant.feeds.is_empty() || !collector.plant.cameras.is_empty())?;
    let mut all = String::new();
    Some(text.read_to_string(&mut all).and_then(|_| format.read(collector, &all)))
}

/// The delimiter of a file of frames, and the columns that hold the frame number and the detections.
struct Format {
    delimiter: u8,
    /// The line number of the header, or, without a header, of the line before the first row.
    after_line: usize,
    frame: usize,
    columns: Columns,
}

enum Columns {
    /// One detection per row, as in MOT files: an id, and a box as left, top, width and height.
    Mot {
        id: Option<usize>,
        left_top: (usize, usize),
        size: (usize, usize),
    },
    Point {
        id: Option<usize>,
        x_y: (usize, usize),
    },
    /// One frame per row: pairs of x and y columns padded with NaN, and optionally a column with the number of parts.
    Wide {
        count: Option<usize>,
        pairs: Vec<(usize, usize)>,
    },
}

/// Parses a cell as a number. A lone comma is a decimal mark, as three decimals are common and thousands of pixels are
/// not grouped.
fn number(cell: &str) -> Option<f64> {
    cell.replace(',', ".").parse().ok().or_else(|| parse_number(&cell.replace('−', "-")).ok())
}

/// Returns a row's cells without trailing empty ones. In space-separated files, several spaces count as one delimiter.
fn cells(row: &csv::StringRecord, delimiter: u8) -> Vec<&str> {
    let mut cells: Vec<&str> = row.iter().filter(|cell| delimiter != b' ' || !cell.is_empty()).collect();
    while cells.pop_if(|cell| cell.is_empty()).is_some() {}
    cells
}

impl Format {
    /// Detects the layout from a file's first rows. Returns None if the text is not a file of frames.
    fn of(text: &str) -> Option<Self> {
        DELIMITERS.into_iter().chain([b' ']).find_map(|delimiter| {
            let mut first_rows = rows(text, delimiter).take(MAX_TITLE_ROWS);
            first_rows.find_map(|(line, row)| {
                let cells = cells(&row, delimiter);
                let is_mot = (6..=12).contains(&cells.len()) && cells[..6].iter().all(|cell| number(cell).is_some());
                let mot = Columns::Mot { id: Some(1), left_top: (2, 3), size: (4, 5) };
                match is_mot && number(cells[0]).is_some_and(|frame| frame.fract() == 0.0 && frame < 1e8) {
                    true => Some(Self { delimiter, after_line: line - 1, frame: 0, columns: mot }),
                    false => Self::of_header(&cells, delimiter, line),
                }
            })
        })
    }

    fn of_header(cells: &[&str], delimiter: u8, line: usize) -> Option<Self> {
        let names: Vec<String> = cells.iter().map(|cell| fold(cell.trim_start_matches('#'))).collect();
        let find = |wanted: &[&str]| names.iter().position(|name| wanted.contains(&name.as_str()));
        let frame = find(&["frame", "framenr", "frame_nr", "frame_id", "frame_number", "frame_no"])?;
        let id = find(&["id", "track", "track_id", "trackid"]);
        let left_top = find(&["left", "bb_left", "x"]).zip(find(&["top", "bb_top", "y"]));
        let columns = match (left_top, find(&["width", "bb_width", "w"]).zip(find(&["height", "bb_height", "h"]))) {
            (Some(left_top), Some(size)) => Columns::Mot { id, left_top, size },
            (Some(x_y), None) => Columns::Point { id, x_y },
            (None, _) => {
                let pair =
                    |(x, name): (usize, &String)| Some((x, find(&[&format!("{}_y", name.strip_suffix("_x")?)])?));
                let pairs: Vec<_> = names.iter().enumerate().filter_map(pair).collect();
                pairs.first()?;
                Columns::Wide { count: find(&["numbermidpoints", "count"]), pairs }
            }
        };
        Some(Self { delimiter, after_line: line, frame, columns })
    }

    /// Reads a row's frame number and detected parts. The error is the reason to reject the row.
    fn read_row(&self, cells: &[&str]) -> Result<(u64, Vec<Part>), String> {
        let cell = |column: usize| cells.get(column).copied().unwrap_or("");
        let value = |column: usize| {
            let value = number(cell(column)).filter(|value| value.is_finite());
            value.ok_or_else(|| format!("{} in column {} is not a number", quote(cell(column)), column + 1))
        };
        let frame = value(self.frame)?;
        if frame.fract() != 0.0 || !(0.0..MAX_FRAME).contains(&frame) {
            return Err(format!("{} is not the number of a frame", quote(cell(self.frame))));
        }
        let label = |id: &Option<usize>| Part::label(&cell((*id)?).replace(',', ".").replace('−', "-"));
        let parts = match &self.columns {
            Columns::Mot { id, left_top, size } => {
                let middle = |start: usize, size: usize| Ok::<_, String>(value(start)? + value(size)? / 2.0);
                vec![Part(label(id), middle(left_top.0, size.0)?, middle(left_top.1, size.1)?)]
            }
            Columns::Point { id, x_y } => vec![Part(label(id), value(x_y.0)?, value(x_y.1)?)],
            Columns::Wide { count, pairs } => {
                let is_padding =
                    |column: usize| cell(column).is_empty() || number(cell(column)).is_some_and(f64::is_nan);
                let used = pairs.iter().filter(|&&(x, y)| !(is_padding(x) && is_padding(y)));
                let parts =
                    used.map(|&(x, y)| Ok(Part(None, value(x)?, value(y)?))).collect::<Result<Vec<_>, String>>()?;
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
        let camera = camera_of(plant, &collector.name).map_err(io::Error::other)?;
        // For each frame number: the frame's first line, and its parts, or None if one of its rows is bad.
        let mut frames: BTreeMap<u64, (usize, Option<Vec<Part>>)> = BTreeMap::new();
        for (line, row) in rows(text, self.delimiter).filter(|(line, _)| *line > self.after_line) {
            let cells = cells(&row, self.delimiter);
            let is_header = || number(cells[0]).is_none() && Self::of_header(&cells, self.delimiter, line).is_some();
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
                        .get(self.frame)
                        .and_then(|cell| number(cell))
                        .filter(|frame| (0.0..MAX_FRAME).contains(frame));
                    frames.extend(frame.map(|frame| (frame as u64, (line, None))));
                    collector.refuse(line, cause, &cells.join(" | "))?;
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
                .for_each(|parts| parts.retain(|Part(id, x, y)| rows.insert((*id, x.to_bits(), y.to_bits()))));
            let empty = (next..number).step_by(stride as usize).take(EMPTY_FRAMES).map(|number| (number, Vec::new()));
            for (number, parts) in empty.chain(parts.map(|parts| (number, parts))) {
                let time = Time::from_unix_micros(START_US).plus(round(number as f64 / camera.fps, 6));
                let frame = Frame { camera: Some(camera.id.clone()), view: None, parts }.checked(plant, camera.element);
                let event = |frame: Frame| Event {
                    time,
                    element: camera.element,
                    id: None,
                    report: Report::Tracks(frame.into()),
                };
                let fate = frame.map_or_else(Fate::Refused, |frame| Fate::Event(event(frame).into()));
                collector.add(line, None, fate.into(), || format!("frame {number}"))?;
            }
            next = number + stride;
        }
        Ok(())
    }
}

/// Returns the plant's only camera, or else the camera that the file is named after.
fn camera_of<'a>(plant: &'a Plant, file: &str) -> Result<&'a Camera> {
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

//! Reads Excel workbooks as logs. Each sheet with a usable header is read as a table.

use std::io;

use calamine::{DataRef, Reader as _, Xlsx};
use csv::StringRecord;

use super::collector::Collector;
use super::source::ReadSeek;
use super::table::{Header, TableBody, TableLayout, no_header_error};
use crate::feed::rows::MAX_TITLE_ROWS;
use crate::text::{escape_controls, quote, same_name, suggest_nearest};

pub(super) fn read(collector: &mut Collector, bytes: &mut dyn ReadSeek) -> io::Result<()> {
    let unfit =
        |error| io::Error::other(format!("it is no xlsx workbook ({error}); unpack it, or save it as xlsx or CSV"));
    bytes.rewind()?;
    let mut workbook = Xlsx::new(bytes).map_err(unfit)?;
    let (plant, file, mut sheets) = (collector.plant, collector.source_name.clone(), workbook.sheet_names());
    if let Some(wanted) = &plant.input.sheet {
        let hint = suggest_nearest(wanted, sheets.iter().map(String::as_str));
        sheets.retain(|sheet| same_name(sheet, wanted));
        sheets.first().ok_or_else(|| {
            io::Error::other(format!("it has no sheet {}; {}", quote(wanted), escape_controls(&hint)))
        })?;
    }
    let (mut candidates, mut found) = (Vec::new(), false);
    for sheet in sheets {
        // A chart sheet has no cells, and is skipped.
        let Ok(mut cells) = workbook.worksheet_cells_reader(&sheet) else { continue };
        let mut ahead = cells.next_cell().map_err(io::Error::other)?;
        let mut next_row = |row: &mut StringRecord| -> io::Result<Option<usize>> {
            let Some(number) = ahead.as_ref().map(|cell| cell.get_position().0) else { return Ok(None) };
            row.clear();
            while let Some(cell) = ahead.take_if(|cell| cell.get_position().0 == number) {
                row.extend((row.len()..cell.get_position().1.min(16_384) as usize).map(|_| ""));
                row.push_field(&cell_text(cell.get_value()));
                ahead = cells.next_cell().map_err(io::Error::other)?;
            }
            Ok(Some(number as usize + 1))
        };
        let mut row = StringRecord::new();
        for _ in 0..MAX_TITLE_ROWS {
            let Some(line) = next_row(&mut row)? else { break };
            let header = Header::new(TableLayout::Sheet, line, &row);
            if header.is_usable(plant) {
                (found, collector.source_name) = (true, format!("{file}[{}]", escape_controls(&sheet)));
                TableBody::read(collector, &header, |body, collector| {
                    while let Some(line) = next_row(&mut row)? {
                        body.read_row(collector, line, &row)?;
                    }
                    Ok(())
                })?;
            }
            candidates.push(header);
        }
    }
    if found { Ok(()) } else { Err(io::Error::other(no_header_error(plant, &candidates, &file))) }
}

fn cell_text(cell: &DataRef) -> String {
    match cell {
        DataRef::Int(number) => number.to_string(),
        DataRef::Float(number) => number.to_string(),
        DataRef::Bool(flag) => flag.to_string(),
        DataRef::SharedString(text) => (*text).to_owned(),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => text.clone(),
        DataRef::DateTime(time) if time.is_duration() || time.as_f64() < 1.0 => {
            let ms = (time.as_f64() * 86_400_000.0).round() as u64;
            format!("{:02}:{:02}:{:02}.{:03}", ms / 3_600_000, ms / 60_000 % 60, ms / 1000 % 60, ms % 1000)
        }
        DataRef::DateTime(time) => {
            let (year, month, day, hour, minute, second, ms) = time.to_ymd_hms_milli();
            format!("{year}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}.{ms:03}")
        }
        DataRef::Error(error) => error.to_string(),
        DataRef::Empty => String::new(),
    }
}

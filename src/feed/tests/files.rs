//! Tests that a log gives the same events in every format, and as each program saves it.

use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rand::SeedableRng;
use rand::seq::SliceRandom;
use rust_xlsxwriter::{ExcelDateTime, Format, Workbook};
use serde_json::json;

use super::{FEEDS, TABLE, brief, expected, read};
use crate::testing::Random;

fn gzip(text: &str) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(text.as_bytes()).unwrap();
    packer.finish().unwrap()
}

#[test]
fn a_recording_reads_the_same_from_every_recorder() {
    let feed = "[[feed]]\ntopic = 'hall 1/{element}'\ntotal = '$.n'";
    let messages = [
        (1_772_438_400, "hall 1/filler", json!({"n": 5})),
        (1_772_438_401, "hall 1/door", json!({"n": 1})),
        (1_772_438_402, "hall 1/washer", json!({"n": 7})),
    ];
    let iso = |time: i64| format!("2026-03-02T09:00:0{}", time % 10);
    let quoted = |payload: &serde_json::Value| format!("\"{}\"", payload.to_string().replace('"', "\"\""));
    type Line<'a> = &'a dyn Fn(i64, &str, &serde_json::Value) -> String;
    let formats: [(&str, Line); 9] = [
        ("", &|time, topic, payload| json!({"time": time, "topic": topic, "payload": payload.to_string()}).to_string()),
        ("", &|time, topic, payload| {
            json!({"tst": iso(time) + ".000000Z+0100", "topic": topic, "qos": 0, "retain": 0, "payload": payload})
                .to_string()
        }),
        ("", &|time, topic, payload| format!("{:#}", json!({"tst": time, "topic": topic, "payload": payload}))),
        ("", &|time, topic, payload| format!("{}+0100 {topic} {payload}", iso(time))),
        ("", &|time, topic, payload| format!("{topic} {:#}", json!({"ts": time, "n": payload["n"]}))),
        ("", &|time, topic, payload| format!("{topic},{},0,False,{time}.0,0.5\r", quoted(payload))),
        ("", &|time, topic, payload| format!("{topic},{},1,False,{time}.0,0.5", STANDARD.encode(payload.to_string()))),
        ("Timestamp;Topic;Payload\n", &|time, topic, payload| format!("{time}000;{topic};{}", quoted(payload))),
        ("date,time,topic,message\n", &|time, topic, payload| {
            format!("{}+01:00,{topic},{}", iso(time).replace('T', ","), quoted(payload))
        }),
    ];
    for (header, line) in formats {
        let text = messages
            .iter()
            .fold(header.to_owned(), |text, (time, topic, payload)| text + &line(*time, topic, payload) + "\n");
        for bytes in [text.clone().into_bytes(), gzip(&text)] {
            let (events, log) = read(feed, bytes).unwrap();
            assert_eq!(
                (brief(&events).join(", ").as_str(), log.ignored, &log.warnings[..]),
                ("0 filler 5, 2 washer 7", 1, &[][..]),
                "{text}"
            );
        }
    }
    assert!(read(feed, "hall 1/filler {\"n\":5}").unwrap_err().contains("mosquitto_sub -F"));
}

#[test]
fn a_table_reads_the_same_lined_up_with_spaces_or_as_json_or_in_a_workbook() {
    let lined_up = "Report\n\nTime stamp           Unit    Tag          Value\n-------------------  ------  -----------  -----\n\
        2026-03-02 09:01:40  Füller  State         1024\n2026-03-02 09:00:00  Füller  Speed         12.5\n2026-03-02 09:00:30  Füller  Temperature\n";
    let objects = TABLE.lines().skip(1).map(|row| {
        let cells: Vec<&str> = row.split(',').collect();
        json!({"time stamp": cells[0], "unit": cells[1], "tag": cells[2], "value": cells[3].parse::<f64>().unwrap()})
    });
    let mut workbook = Workbook::new();
    workbook.add_worksheet().write(0, 0, "Notes").unwrap();
    let sheet = workbook.add_worksheet();
    sheet.write(0, 1, "Line 1").unwrap().write_row(2, 1, TABLE.lines().next().unwrap().split(',')).unwrap();
    for (row, number) in TABLE.lines().skip(1).zip(3..) {
        let cells: Vec<&str> = row.split(',').collect();
        let (time, format) =
            (ExcelDateTime::parse_from_str(cells[0]).unwrap(), Format::new().set_num_format("dd/mm/yy hh:mm"));
        sheet.write_with_format(number, 1, &time, &format).unwrap().write_row(number, 2, cells[1..3].to_vec()).unwrap();
        sheet.write(number, 4, cells[3].parse::<f64>().unwrap()).unwrap();
    }
    let spaced = TABLE.replace("Time stamp", "Time_stamp").replace(',', " ");
    for bytes in [
        lined_up.into(),
        spaced.into(),
        objects.collect::<serde_json::Value>().to_string().into(),
        workbook.save_to_buffer().unwrap(),
    ] {
        let (events, log) = read(FEEDS, &bytes).unwrap();
        assert_eq!((events, log.rejected, log.ignored), (expected(), 0, 1), "{}", String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn a_row_for_each_stop_gives_its_start_and_end_in_any_order() {
    let feed = "[input]\ntimezone = 'UTC'\n[[feed]]\nelement = 'filler'\nstate = 'down'\nstart = ['Day', 'From']\n";
    let rows = [
        "02/03/2026;8:00;8:01;0:01:00",
        "02/03/2026;8:01;8:03;2 min",
        "02/03/2026;8:02;8:04;120 s",
        "02/03/2026;23:59;0:01;120s",
        "13/03/2026;8:00;;",
    ];
    assert_eq!(brief(&read(feed, "Day,From\n46083,0.375").unwrap().0), ["3600 filler down"]);
    let expected = "0 down, 60 running, 60 down, 120 down, 240 running, 57540 down, 57660 running, 950400 down";
    for end in ["end = ['Day', 'To']", "end = 'To'", "duration = 'Length'"] {
        for order in [[0, 1, 2, 3, 4], [4, 3, 2, 1, 0], [1, 4, 0, 3, 2]] {
            let (events, log) =
                read(&format!("{feed}{end}"), format!("Day;From;To;Length\n{}", order.map(|i| rows[i]).join("\n")))
                    .unwrap();
            assert_eq!(
                (brief(&events).join(", ").replace(" filler", "").as_str(), log.rejected),
                (expected, 0),
                "{end}"
            );
        }
    }
}

#[test]
fn a_log_of_many_runs_comes_out_sorted_with_its_ties_in_order() {
    let row = |i: u32| format!("{},filler,count,{i}\n", 1_772_438_400 + i / 2);
    let totals = |rows: String| {
        let (events, _) = read("", format!("time,element,type,total\n{rows}")).unwrap();
        events.iter().map(|event| event["total"].as_u64().unwrap() as u32).collect::<Vec<_>>()
    };
    let (sorted, mut pairs): (Vec<u32>, Vec<u32>) = ((0..1000).collect(), (0..500).collect());
    pairs.shuffle(&mut Random::seed_from_u64(1));
    assert_eq!(totals((0..1000).map(row).collect()), sorted);
    assert_eq!(totals((0..1000).rev().map(row).collect()), sorted);
    assert_eq!(
        totals([0, 1].iter().flat_map(|second| pairs.iter().map(move |pair| row(2 * pair + second))).collect()),
        sorted
    );
}

#[test]
fn a_code_page_or_a_break_far_into_a_file_costs_nothing_before_it() {
    let filler = "2026-03-02 09:00:30,Mixer,Temperature,4\n".repeat(9000);
    let text = TABLE.replacen('\n', &format!("\n{filler}"), 1);
    let (events, log) = read(FEEDS, text.chars().map(|c| c as u8).collect::<Vec<_>>()).unwrap();
    assert!(events == expected() && log.warnings[0].contains("`encoding`"));

    let polish = format!("{}\n[input]\nencoding = 'windows-1250'", FEEDS.replace("Füller", "Napełniarka"));
    let (events, log) =
        read(&polish, encoding_rs::WINDOWS_1250.encode(&text.replace("Füller", "Napełniarka")).0).unwrap();
    assert_eq!((events, log.warnings), (expected(), Vec::new()));

    let packed = gzip(&(TABLE.to_owned() + &filler));
    let (events, log) = read(FEEDS, &packed[..packed.len() - 50]).unwrap();
    assert!(events == expected() && log.warnings[0].contains("breaks off"));
}

#[test]
fn a_number_that_could_be_two_names_the_setting() {
    let table = "time;element;type;rate\n1772438400;infeed;rate;4.500";
    assert!(read("", table).unwrap_err().contains("set `decimal`"));
    assert_eq!(read("[input]\ndecimal = '.'", table).unwrap().0[0]["rate"], 4.5);
}

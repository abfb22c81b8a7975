//! The commands that need no broker.

use serde_json::json;

use crate::support::{Folder, assert_known_stop, config, json_lines, number, succeed};

#[test]
fn the_known_stop_gives_its_closed_form() {
    let (folder, plant, log) = (Folder::new(), config("known-stop.toml"), config("known-stop.jsonl"));
    let forecast = folder.json(&["forecast", &plant, &log]);
    assert_known_stop(&forecast);
    assert_eq!(
        (&forecast["time"], &forecast["valid_until"]),
        (&json!("2026-03-02T08:01:40Z"), &json!("2026-03-02T08:01:55Z"))
    );

    let c2 = folder.json(&["forecast", &plant, &log, "--at", "2026-03-02T08:01:50Z"])["elements"]["c2"].take();
    assert_eq!((&c2["tailback_m"], &c2["cause"]), (&json!(10.0), &json!("filler")));
    let before = folder.json(&["forecast", &plant, &log, "--at", "2026-03-02T08:01:39Z"]);
    assert_eq!(before["elements"]["filler"]["state"], "running");
}

#[test]
fn the_readme_shows_what_the_forecast_command_prints() {
    let printed = Folder::new().text(&[
        "forecast",
        &config("known-stop.toml"),
        &config("known-stop.jsonl"),
        "--at",
        "2026-03-02T08:01:50Z",
    ]);
    assert!(include_str!("../../README.md").replace('\r', "").contains(&printed), "{printed}");
}

#[test]
fn ten_machines_make_what_a_separate_program_found() {
    let output = Folder::new().json(&["forecast", &config("ten-machines.toml")])["output"].take();
    assert!((number(&output["mean"]) - 12_490.0).abs() < 120.0, "{output}");
    // From p10 to p90 a normal distribution spans 2.56 standard deviations.
    assert!(((number(&output["p90"]) - number(&output["p10"])) / 2.56 - 1270.0).abs() < 130.0, "{output}");
}

#[test]
fn bottling_shifts_make_and_queue_what_a_separate_program_found() {
    let plant = tailback::Plant::load(config("bottling.toml")).unwrap();
    let shift = std::time::Duration::from_secs(8 * 3600);
    let shifts: Vec<_> = (0..30).map(|seed| tailback::Simulation::run(&plant, shift, seed)).collect();
    let output = shifts.iter().map(tailback::Simulation::output).sum::<f64>() / 30.0;
    let queued = shifts.iter().map(tailback::Simulation::queued_part_s).sum::<f64>() / 30.0 / shift.as_secs_f64();
    assert!((output / 257_000.0 - 1.0).abs() < 0.015 && (queued / 1500.0 - 1.0).abs() < 0.1, "{output}, {queued}");
}

#[test]
fn every_shipped_plant_is_checked_simulated_and_replayed() {
    let bottlenecks = [
        ("accumulation-table", Some("labeller")),
        ("belt-camera", None),
        ("big-table", Some("labeller")),
        ("bottling", Some("filler")),
        ("bottling-stops", Some("line")),
        ("demo", Some("filler")),
        ("gearbox-assembly", Some("press")),
        ("kepware", Some("filler")),
        ("known-stop", Some("filler")),
        ("lego-loop", Some("station2")),
        ("model-factory", Some("drill")),
        ("packml", Some("filler")),
        // 0.39 of the pallets at 60 s keep station 3 a little busier than 0.61 at 38 s keep station 4.
        ("pallet-loop", Some("station3")),
        ("returnable-bottles", Some("filler")),
        ("singularizer-45", None),
        ("singularizer-60", None),
        ("singularizer-90", None),
        ("sparkplug", Some("filler")),
        ("starter", Some("filler")),
        ("teaching-factory", Some("station8")),
        ("ten-machines", Some("m9")),
        ("thesis-belt", Some("machine")),
        ("thesis-network", None),
        ("two-fillers", Some("filler-b")),
        ("two-stations", Some("station2")),
        ("umh", Some("filler")),
        ("weihenstephan", Some("filler")),
    ];
    let shipped = std::fs::read_dir(config(""))
        .unwrap()
        .filter(|file| file.as_ref().unwrap().path().extension().is_some_and(|it| it == "toml"));
    assert_eq!(shipped.count(), bottlenecks.len());
    for (name, bottleneck) in bottlenecks {
        let (folder, plant) = (Folder::new(), config(&format!("{name}.toml")));
        let check = folder.json(&["check", &plant]);
        assert_eq!((&check["bottleneck"], &check["warnings"]), (&json!(bottleneck), &json!([])));
        assert!(
            folder
                .text(&["check", &plant])
                .contains(&bottleneck.map_or("is valid".to_owned(), |id| format!("Bottleneck: {id}")))
        );
        assert!(folder.text(&["simulate", &plant, "--for", "10 s", "--record", "log"]).contains("simulated for 10 s"));
        for (id, totals) in folder.json(&["simulate", &plant, "--for", "10 s"])["elements"].as_object().unwrap() {
            assert!(
                check["elements"][id]["model"] != "particles" || number(&totals["deepest_overlap"]) < 0.02,
                "{id} of {name}"
            );
        }
        let replay = folder.json(&["replay", &plant, "log"]);
        assert_eq!((&replay["rejected"], &replay["warnings"]), (&json!(0), &json!([])), "{name}");
    }
}

#[test]
fn a_simulated_log_replays_to_the_same_bytes_and_ends_at_the_true_levels() {
    let folder = Folder::new();
    let plant = std::fs::read_to_string(config("bottling.toml")).unwrap();
    folder.write("plant.toml", plant.replace("horizon = 900", "horizon = 120\nruns = 40\nevery = 60"));
    let simulate = |seed| folder.json(&["simulate", "plant.toml", "--for", "15min", "--seed", seed, "--record", "log"]);
    let (other, truth) = (simulate("8"), simulate("7"));
    assert!(truth == simulate("7") && truth["queued_part_s"] != other["queued_part_s"]);

    for threads in ["1", "3"] {
        let mut replay = folder.command(&["replay", "plant.toml", "log", "--out", threads]);
        assert!(succeed(&replay.env("RAYON_NUM_THREADS", threads).output().unwrap()).contains("Naive error"));
    }
    assert!(folder.read("1") == folder.read("3"));
    let last = json_lines(&folder.read("1")).pop().unwrap();
    assert_eq!(last, folder.json(&["forecast", "plant.toml", "log"]));
    for belt in ["c1", "c2", "c3", "c4"] {
        assert!(
            (number(&last["elements"][belt]["parts"]) - number(&truth["elements"][belt]["parts"])).abs() < 1.5,
            "{belt}"
        );
    }
}

#[test]
fn following_the_advice_on_an_overfed_line_keeps_the_output_and_drops_the_queue() {
    let folder = Folder::new();
    let plant = std::fs::read_to_string(config("known-stop.toml")).unwrap();
    folder
        .write("plant.toml", plant.replace("rate = \"5/s\"\nmax_rate = \"8/s\"", "rate = 9").replace("5 min", "1 min"));
    let run = |more: &[&str]| folder.json(&[&["simulate", "plant.toml", "--for", "200"], more].concat());
    let (free, advised) = (run(&[]), run(&["--follow-advice"]));
    assert_eq!((number(&free["output"]), number(&advised["output"])), (1360.0, 1360.0));
    assert!(number(&free["queued_part_s"]) > 3000.0 && number(&advised["queued_part_s"]) < 10.0, "{advised}");
}

#[test]
fn a_bad_line_in_a_log_is_named_and_the_rest_still_counts() {
    let folder = Folder::new();
    folder.write("log", std::fs::read_to_string(config("known-stop.jsonl")).unwrap() + "{\"element\":\"capper\"}\n");
    let output = folder.command(&["forecast", &config("known-stop.toml"), "log", "--json"]).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("log:3: skipped: unknown element \"capper\""));
    let forecast = json_lines(&succeed(&output)).remove(0);
    assert_eq!(
        (&forecast["output"]["mean"], &forecast["warnings"]),
        (&json!(1150.0), &json!(["1 event in the log could not be used"]))
    );
}

#[test]
fn bad_input_ends_with_status_2_and_its_cause() {
    let (folder, plant) = (Folder::new(), config("known-stop.toml"));
    folder.write("bad.toml", "name = 'x'\n[[machine]]\nid = 'a'\nrat = 1\n");
    folder.write("log", std::fs::read(config("known-stop.jsonl")).unwrap());
    folder.write("empty", "");
    for (args, cause) in [
        (&["check", "bad.toml", "--json"][..], "bad.toml:4:1: unknown key `rat` in [[machine]]; did you mean `rate`?"),
        (&["check", "nowhere.toml"], "cannot read the plant file nowhere.toml"),
        (&["forecast", &plant, "nowhere"], "cannot read the log nowhere"),
        (&["forecast", &plant, "--at", "noon"], "is not a time"),
        (&["replay", &plant, "empty"], "holds no events"),
        (&["replay", &plant, "log", "--out", "./log"], "is an input"),
        (&["replay", &plant, "log", "--speed", "0"], "give a factor"),
        (&["simulate", &plant, "--for", "8 ft"], "is a length"),
        (&["export", &plant], "there is no store at tailback-known-stop.db"),
        (&["run", &plant, "--store", "mysql://localhost/twin"], "must be like sqlite://"),
        (&["run", &plant, "--broker", "ws://localhost"], "must start with mqtt://"),
        (&["run", &plant, "--listen", "0.0.0.0:0"], "set TAILBACK_HTTP_TOKEN"),
        (&["run", &plant, "--mqtt-listen", "0.0.0.0:0"], "only loopback"),
        (&["run", &plant, &plant], "two plant files have the name"),
    ] {
        folder.assert_fails(args, 2, cause);
    }
}

#[test]
fn a_surface_is_measured_once_and_a_damaged_cache_is_not_believed() {
    let (folder, plant) = (Folder::new(), config("demo.toml"));
    let check = folder.json(&["check", &plant]);
    let (table, file) =
        (&check["elements"]["table"], std::fs::read_dir(folder.path("cache")).unwrap().next().unwrap().unwrap().path());
    assert_eq!((&table["model"], &check["elements"]["out-belt"]["model"]), (&json!("particles"), &json!("parts")));
    assert!((4.5..5.5).contains(&number(&table["travel_s"])) && (190.0..230.0).contains(&number(&table["capacity"])));

    let written = || std::fs::metadata(&file).unwrap().modified().unwrap();
    let first = written();
    assert_eq!((folder.json(&["check", &plant]), written()), (check.clone(), first));
    std::fs::write(&file, std::fs::read_to_string(&file).unwrap().replace("\"capacity\":", "\"capacity\":9")).unwrap();
    assert_eq!(folder.json(&["check", &plant]), check);
}

#[test]
fn the_examples_come_with_the_binary_and_replace_nothing() {
    let folder = Folder::new();
    folder.text(&["init", "--examples"]);
    assert_known_stop(&folder.json(&["forecast", "config/known-stop.toml", "config/known-stop.jsonl"]));
    assert_eq!(folder.read("config/studies/queues.toml"), include_str!("../../config/studies/queues.toml"));
    folder.assert_fails(&["init", "--examples"], 2, "config exists already");
}

#[test]
fn several_logs_are_played_as_one() {
    let (folder, plant) = (Folder::new(), config("known-stop.toml"));
    folder.text(&["simulate", &plant, "--for=10min", "--stop=filler@100..200", "--record=all"]);
    let all = folder.read("all");
    let (counts, others): (Vec<&str>, Vec<&str>) = all.lines().partition(|line| line.contains(r#""count""#));
    folder.write("counts", counts.into_iter().rev().collect::<Vec<_>>().join("\n"));
    folder.write("others", others.join("\n"));
    let whole = folder.json(&["replay", &plant, "all", "--every=1min", "--out=a"]);
    assert_eq!(folder.json(&["replay", &plant, "counts", "others", "--every=1min", "--out=b"]), whole);
    assert!(folder.read("a") == folder.read("b") && (11..20).contains(&folder.read("a").lines().count()), "{whole}");
    folder.write("empty", "");
    assert_eq!(
        folder.json(&["replay", &plant, "all", "empty", "--every=1min"])["warnings"][0],
        "empty holds no events"
    );
    folder.assert_fails(&["forecast", &plant, "all", "all"], 2, "named twice");
    folder.assert_fails(&["replay", &plant, "all", "--out=x", "--report=x"], 2, "a file of its own");
}

#[test]
fn a_mistyped_topic_is_told_from_tailback_s_own_output() {
    let folder = Folder::new();
    folder.write("log", "1772438400 tailback/known-stop/event {}\n1772438400 tailback/known-stop/status online\n");
    let text = folder.text(&["check", &config("known-stop.toml"), "log"]);
    assert!(text.contains("event (1): no such topic; events go to tailback/known-stop/events"), "{text}");
    assert!(text.contains("status (1): Tailback's own output"), "{text}");
}

#[test]
fn check_says_which_engine_runs_and_warns_of_a_line_that_locks_up() {
    let (folder, gearboxes) = (Folder::new(), config("gearbox-assembly.toml"));
    assert_eq!(folder.json(&["check", &gearboxes])["elements"]["oven"]["engine"], "events");
    assert!(
        folder
            .text(&["check", &gearboxes])
            .contains("discrete events for the whole plant. Whole parts matter because of the batches of oven")
    );
    assert_eq!(folder.json(&["check", &config("returnable-bottles.toml")])["elements"]["filler"]["engine"], "flow");
    let few_pallets = std::fs::read_to_string(gearboxes)
        .unwrap()
        .replace("initial = 16", "initial = 3")
        .replace("batch_wait", "# batch_wait");
    folder.write("few.toml", few_pallets);
    assert!(
        folder.json(&["check", "few.toml"])["warnings"][1]
            .as_str()
            .unwrap()
            .contains("locks up when it is simulated, with parts stuck in gears, rack")
    );
}

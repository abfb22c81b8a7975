use super::Plant;
use crate::testing::{KNOWN_STOP_TOML, SMALL_SURFACE_KEYS, plant};

/// Asserts that the known-stop plant, with `from` replaced by `to`, fails with `cause` at the line holding `line_with`.
#[track_caller]
fn assert_error(from: &str, to: &str, line_with: &str, cause: &str) {
    assert_error_in(KNOWN_STOP_TOML, from, to, line_with, cause);
}

#[track_caller]
fn assert_error_in(plant: &str, from: &str, to: &str, line_with: &str, cause: &str) {
    assert!(plant.contains(from));
    let text = plant.replacen(from, to, 1);
    let error = Plant::from_toml(&text).unwrap_err();
    let line = text.lines().position(|line| line.contains(line_with)).unwrap() + 1;
    let message = error.to_string();
    assert!(
        error.is_bad_input() && message.starts_with(&format!("plant:{line}:")) && message.contains(cause),
        "{message}"
    );
}

#[test]
fn errors_point_at_their_line_and_say_what_to_do() {
    assert_error("speed", "sped", "sped", "unknown key `sped` in [[conveyor]]; did you mean `speed`?");
    assert_error("horizon", "horizont", "horizont", "did you mean `horizon`?");
    assert_error("[[machine]]", "[[machines]]", "machines", "did you mean `machine`?");
    assert_error("10 m", "10 furlongs", "furlongs", "unknown unit \"furlongs\"");
    assert_error("\"10 m\"", "10 m", "= 10 m", "goes in quotes");
    assert_error("\"10 m\"", "-10", "-10", "zero or more");
    assert_error("\"10 m\"", "nan", "nan", "a length such as");
    assert_error("to = \"washer\"", "to = \"wascher\"", "wascher", "did you mean `washer`?");
    assert_error("to = \"washer\"", "to = 'infeed'", "'infeed'", "a source takes no parts");
    assert_error("to = \"washer\"", "to = ['washer', 'c2']", "['washer'", "need a `split`");
    assert_error("to = \"washer\"", "to = ['washer', 'c2']\nsplit = [0.5, 0.4]", "split", "sum to 0.9");
    assert_error("to = \"washer\"", "to = ['washer', 'c2']\nsplit = [1]", "split", "one share for each");
    assert_error("to = \"washer\"", "to = 'washer'\nmerge = ['c2']", "merge", "[\"infeed\"]");
    assert_error("to = \"washer\"", "to = 'washer'\ninitial = 101", "initial", "at most the capacity, which is 100");
    assert_error("to = \"washer\"", "to = 'washer'\ncapacity = 5", "pitch", "not both");
    assert_error("to = \"washer\"", "to = 'washer'\nstop_at = 80", "stop_at", "at most 1");
    assert_error("to = \"c2\"", "to = 'c2'\nmtbf = 600", "mtbf", "needs `mttr`");
    assert_error("to = \"c2\"", "to = 'washer'", "'washer'", "the loop washer → washer has no travel time");
    assert_error("id = \"c2\"", "id = 'c1'", "'c1'", "two elements");
    assert_error("id = \"c2\"", "id = 'a/#'", "a/#", "MQTT topic");
    assert_error("0.25 s", "11 s", "step", "too coarse for conveyor `c1`, which parts cross in 10 s");
    assert_error("pitch = \"0.1 m\"", "capacity = 1.500", "capacity", "write 1500 or 1.5");
    assert_error("to = \"c2\"", "to = 'c2'\nlearn = false", "learn", "top of the file");
    assert_error("5 min", "30 d", "step", "more than a million steps");
    assert_error("speed = \"1 m/s\"\n", "", "[[conveyor]]", "`length` with `speed`, or `travel`");
}

#[test]
fn a_loop_without_travel_time_is_named_in_full() {
    let text = "name = 'x'\nmachine = [{ id = 'a', rate = 1, to = 'b' }]\nbuffer = [{ id = 'b', to = 'a' }]";
    let error = Plant::from_toml(text).unwrap_err().to_string();
    assert!(error.contains("a → b → a") || error.contains("b → a → b"), "{error}");
}

#[test]
fn a_conveyor_is_the_same_link_however_it_is_described() {
    for keys in [
        "length = '12 m'; speed = '30 m/min'; pitch = '8 cm'; lanes = 2",
        "travel = '0.4 min'; capacity = 300",
        "length = '40 ft'; travel = 24; pitch = '1.6 in'",
    ] {
        let plant = plant(&format!("conveyor c {keys}; to = 'c'; initial = 300"));
        let conveyor = &plant.elements[0];
        assert_eq!(
            (conveyor.travel_s, conveyor.rate, plant.network.nodes[0].link.capacity),
            (24.0, 12.5, 300.0),
            "{keys}"
        );
    }
}

#[test]
fn the_step_is_chosen_to_fit_conveyors_loops_and_the_horizon() {
    let step_s = |lines: &str| plant(lines).step_s;
    assert_eq!(step_s("conveyor c travel = 20; capacity = 5; to = 'c'"), 1.0);
    assert_eq!(step_s("conveyor c travel = 0.3; capacity = 5; to = 'c'"), 0.25);
    assert_eq!(step_s("!forecast.horizon = '8 h'\n conveyor c travel = 20; capacity = 5; to = 'c'"), 2.0);
    assert_eq!(step_s("machine m rate = 8; holds = 1; to = 'b'\n buffer b to = 'm'"), 0.1);
}

#[test]
fn an_element_that_no_parts_reach_gets_a_warning() {
    assert!(plant("machine m rate = 1; to = 'out'\n sink out").warnings[0].contains("no parts can reach m, out"));
}

#[test]
fn only_what_the_model_depends_on_changes_the_fingerprint() {
    let fingerprint = |from, to| Plant::from_toml(&KNOWN_STOP_TOML.replace(from, to)).unwrap().fingerprint();
    assert_eq!(fingerprint("5 min", "9 min"), fingerprint("10 m", "1000 cm"));
    assert_ne!(fingerprint("5 min", "9 min"), fingerprint("10 m", "11 m"));
}

#[test]
fn errors_in_surfaces_and_cameras_point_at_their_line() {
    let keys = SMALL_SURFACE_KEYS.replace("; ", "\n");
    let plant = format!(
        "name = 't'\n[[surface]]\nid = 's'\n{keys}\nto = 'out'\n[[sink]]\nid = 'out'\n[[camera]]\nid = 'top'\nelement = 's'"
    );
    let in_line = "[{ pixel = [0, 0], at = [0, 0] }, { pixel = [1, 0], at = [1, 0] }, { pixel = [2, 0], at = [2, 0] }, { pixel = [0, 1], at = [0, 1] }]";
    for (from, to, line_with, cause) in [
        ("[1, 0], [1, 0.3], [0", "[1, 0.3], [1, 0], [0", "outline", "crosses itself"),
        ("[1, 0], [1, 0.3], [0", "[1], [1, 0.3], [0", "outline", "is written [x, y]"),
        ("exit = [[1, 0], [1, 0.3]]", "exit = [[0.9, 0], [0.9, 0.3]]", "exit", "on one straight edge"),
        ("exit = [[1, 0], [1, 0.3]]", "exit = [[1, 0], [1, 0.05]]", "exit", "wider than a part"),
        ("exit = [[1, 0], [1, 0.3]]", "exit = [[0, 0], [0, 0.2]]", "exit", "overlaps an entry"),
        ("radius = 0.045", "radius = '0.045 mm'", "radius", "the most is 50000"),
        ("speed = 0.3", "speed = 0.3\nguides = [[0.5, 0], [0.5, 0.3]]", "[[surface]]", "no way leads"),
        ("speed = 0.3", "belts = [{ speed = 0.3, direction = 180 }]", "[[surface]]", "no parts came out"),
        ("speed = 0.3", "", "[[surface]]", "needs `speed`"),
        ("belt = 0.2", "belt = 20", "friction", "from 0.001 to 2"),
        ("to = 'out'", "to = 'out'\ninitial = 2.5", "initial", "a whole number"),
        ("to = 'out'", "to = 'out'\ndensity = { cell = 0.02 }", "density =", "needs model"),
        ("to = 'out'", "to = 'out'\nmodel = 'galerkin'\ndensity = { limiter = false }", "density =", "only in a study"),
        ("to = 'out'", "to = 'out'\nmodel = 'density'\ndensity = { step = 1 }", "density =", "unstable"),
        ("to = 'out'", "to = 'out'\nmodel = 'galerkin'\ndensity = { step = 0.1 }", "density =", "unstable"),
        (
            "to = 'out'",
            "to = 'out'\nmodel = 'density'\ndensity = { cell = 0.0001 }",
            "density =",
            "the limit is 2000000",
        ),
        (
            "to = 'out'",
            "to = 'out'\nmodel = 'galerkin'\ndensity = { cell = 0.001 }",
            "density =",
            "the limit is 2000000",
        ),
        ("to = 'out'", "to = 'out'\nmodel = 'density'\ndensity = { cell = 5 }", "density =", "from 0 to"),
        ("to = 'out'", "to = 'out'\nmodel = 'density'\ndensity = { kernel = 20 }", "density =", "over 32 times"),
        ("to = 'out'", "to = 'out'\nmodel = 'density'\ndensity = { degree = 3 }", "density =", "only for model"),
        ("to = 'out'", "to = 'out'\nmodel = 'galerkin'\ndensity = { degree = 12 }", "density =", "from 1 to 11"),
        (
            "to = 'out'",
            "to = 'out'\nmodel = 'galerkin'\ndensity = { heaviside = 'sharp' }",
            "density =",
            "sharp switch",
        ),
        (
            "to = 'out'",
            "to = 'out'\nmodel = 'density'\ndensity = { flow = 'simple', push = 1 }",
            "density =",
            "not part of the simple",
        ),
        ("element = 's'", "element = 'out'", "element", "only conveyors and surfaces"),
        ("element = 's'", "element = 's'\nview = [3, 4]", "view", "from 0 to 1"),
        ("element = 's'", "element = 's'\nview = [0, 0.5]\ncount_at = 0.8", "count_at", "inside the view"),
        ("element = 's'", &format!("element = 's'\ncalibration = {in_line}"), "calibration", "no three in a line"),
    ] {
        assert_error_in(&plant, from, to, line_with, cause);
    }
}

#[test]
fn stations_hold_whole_parts_only_between_elements_that_do() {
    let plant = plant(
        "source in rate = 1; to = 'a'
         conveyor a travel = 1; capacity = 2.5; model = 'parts'; to = 'whole'
         machine whole rate = 1; to = 'b'
         conveyor b travel = 1; capacity = 2; model = 'parts'; to = 'fluid'
         machine fluid rate = 1; to = 'c'
         conveyor c travel = 1; capacity = 2; to = 'out'
         sink out",
    );
    let whole: Vec<&str> = plant.ids().filter(|&id| plant.roles[id].is_some()).map(|id| plant.id(id)).collect();
    assert_eq!(whole, ["in", "a", "whole", "b"]);
    assert_eq!(plant.link(plant.find("a").unwrap()).capacity, 2.0);
}

const GEARBOXES: &str = include_str!("../../config/gearbox-assembly.toml");
const BOTTLES: &str = include_str!("../../config/returnable-bottles.toml");

#[test]
fn structures_that_cannot_work_are_refused_with_their_line_and_the_remedy() {
    let needs = "needs = { to-press = 1, gears = 2 }";
    assert_error_in(
        GEARBOXES,
        needs,
        "needs = { to-press = 1 }",
        "to-press = 1",
        "misses `gears`, which feeds this machine; add",
    );
    assert_error_in(GEARBOXES, "gears = 2", "gear = 2", "gear = 2", "did you mean `gears`?");
    assert_error_in(GEARBOXES, "gears = 2", "gears = 0.5", "gears = 0.5", "a whole number of parts");
    assert_error_in(
        GEARBOXES,
        "gears = 2",
        "gears = 11",
        "gears = 11",
        "`gears` has room for 10 parts; raise the capacity",
    );
    assert_error_in(GEARBOXES, needs, &format!("{needs}\npack = 2"), "pack", "not both");
    assert_error_in(GEARBOXES, "batch = 4\nbatch_wait = \"10 min\"", "batch = 7", "batch = 7", "or add `batch_wait`");
    assert_error_in(GEARBOXES, "batch = 4", "batch = 4\nholds = 9", "holds = 9", "remove `holds`");
    assert_error_in(GEARBOXES, "done = 1, pallets = 1", "pallets = 1", "gives", "misses `done`, which is in `to`");
    assert_error_in(GEARBOXES, "\"gamma\"", "'gama'", "gama", "did you mean `gamma`?");
    assert_error_in(GEARBOXES, "parallel = 2", "split_by = 'chance'", "split_by", "needs a `split` with shares");
    assert_error_in(BOTTLES, "empties = 1", "empties = 51", "gives", "`empties` has room for 50 parts");
    assert_error_in(
        BOTTLES,
        "crew = \"mechanics\"",
        "crew = 'mechanic'",
        "'mechanic'",
        "did you mean `mechanics`?); add a [[crew]]",
    );
    assert_error_in(BOTTLES, "until = \"60 %\"", "until = '90 %'", "'90 %'", "at most `above`");
    assert_error_in(BOTTLES, "when = \"filled\"", "when = 'packer'", "'packer'", "a buffer with a `capacity`");
    assert!(Plant::from_toml(&GEARBOXES.replace("batch = 4", "batch = 7")).is_ok());
}

#[test]
fn structures_that_can_lock_up_are_warned_of() {
    let warnings = |text: &str| Plant::from_toml(text).unwrap().warnings.join("\n");
    assert_eq!([warnings(GEARBOXES), warnings(BOTTLES)], ["", ""]);
    let rejects = warnings(&BOTTLES.replace("to = \"labelled\"", "scrap = 0.01\nto = 'labelled'"));
    assert!(rejects.starts_with("the line can lock up: `packer` needs"), "{rejects}");
    let lost_pallets = warnings(&GEARBOXES.replace("parallel = 2", "parallel = 2\nscrap = 0.05"));
    assert!(lost_pallets.starts_with("the line can lock up"), "{lost_pallets}");
    assert!(warnings(&GEARBOXES.replace("initial = 16", "")).starts_with("no parts can reach loader, to-press"));
    let rework = |merge: &str| {
        let text = format!(
            "source in rate = 1; to = 'belt'
             conveyor belt travel = 5; capacity = 10; to = 'test'; {merge}
             machine test rate = 1; to = ['out', 'back']; split = [0.8, 0.2]
             conveyor back travel = 5; capacity = 10; to = 'belt'
             sink out"
        );
        plant(&text).warnings.join("\n")
    };
    assert!(rework("").ends_with("merge = [\"back\", \"in\"]") && rework("merge = ['back', 'in']").is_empty());
}

use super::Plant;
use crate::testing::{KNOWN_STOP, plant};

/// The error for the known-stop plant with one change.
#[track_caller]
fn assert_error(from: &str, to: &str, line_with: &str, cause: &str) {
    assert!(KNOWN_STOP.contains(from));
    let text = KNOWN_STOP.replacen(from, to, 1);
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
fn an_element_that_no_parts_reach_gets_a_note() {
    assert!(plant("machine m rate = 1; to = 'out'\n sink out").notes[0].contains("no parts can reach m, out"));
}

#[test]
fn only_what_the_model_depends_on_changes_the_fingerprint() {
    let fingerprint = |from, to| Plant::from_toml(&KNOWN_STOP.replace(from, to)).unwrap().fingerprint();
    assert_eq!(fingerprint("5 min", "9 min"), fingerprint("10 m", "1000 cm"));
    assert_ne!(fingerprint("5 min", "9 min"), fingerprint("10 m", "11 m"));
}

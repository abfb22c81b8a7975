//! Camera frames and photo-eyes, on each model.

use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::{TestTwin, at, number};
use crate::plant::Plant;
use crate::testing::{KNOWN_STOP_TOML, Random, assert_near};

const MODELS: [&str; 2] = ["flow", "parts"];

/// The known-stop line, 100 s in: parts come along `c2` at 1 m/s, 0.2 m apart.
fn line(model: &str, more: &str) -> TestTwin {
    let text = KNOWN_STOP_TOML.replace("[[conveyor]]", &format!("[[conveyor]]\nmodel = '{model}'"));
    TestTwin::new(Plant::from_toml(&format!("{text}\n{more}")).unwrap())
}

fn frame(view: [f64; 2], xs: impl IntoIterator<Item = f64>) -> Value {
    let parts = xs.into_iter().filter(|x| (view[0]..=view[1]).contains(x)).map(|x| json!({"x": x}));
    json!({"view": view, "parts": parts.collect::<Vec<_>>()})
}

/// The positions of `count` parts that are `apart_m` from each other, from `first_m` backwards.
fn evenly_spaced(first_m: f64, apart_m: f64, count: u32) -> impl Iterator<Item = f64> + Clone {
    (0..count).map(move |i| first_m - apart_m * f64::from(i))
}

#[test]
fn one_frame_sets_the_view_and_keeps_the_rest() {
    for model in MODELS {
        for (view, xs, parts, tailback_m) in [
            ([14.0, 20.0], evenly_spaced(19.95, 0.1, 45), 70.0 + 45.0, 4.5),
            ([14.0, 20.0], evenly_spaced(0.0, 0.0, 0), 70.0, 0.0),
            ([4.1, 8.1], evenly_spaced(8.0, 0.5, 8), 80.0 + 8.0, 0.0),
            ([0.0, 20.0], evenly_spaced(19.5, 0.7, 20), 20.0, 0.0),
        ] {
            let mut bench = line(model, "");
            let forecast =
                bench.state(100.0, "filler", "down").send(100.0, "c2", "tracks", frame(view, xs)).forecast(100.0);
            let (c2, camera) =
                (&forecast["elements"]["c2"], forecast["cameras"].as_object().unwrap().values().next().unwrap());
            assert_near(number(&c2["parts"]), parts, if view[0] == 0.0 { 1e-9 } else { 1.0 });
            assert_near(number(&c2["tailback_m"]), tailback_m, 0.25);
            assert_eq!(c2["cause"].is_null(), tailback_m == 0.0, "{model} {view:?}");
            assert_near(number(&camera["corrected"]), number(&c2["parts"]) - 100.0, 1e-3);
            assert_near(number(&c2["full_in_s"]["p50"]), (200.0 - parts) / 5.0, 0.5);
        }
    }
}

#[test]
fn a_gap_that_was_seen_reaches_the_machine_on_time() {
    for model in MODELS {
        let mut bench = line(model, "");
        let forecast = bench.send(100.0, "c2", "tracks", frame([5.0, 12.0], [])).forecast(100.0);
        assert_near(number(&forecast["elements"]["filler"]["starved_in_s"]["p50"]), 8.0, 0.3);
    }
}

/// Films `truth` at 30 frames a second from 100 s on. It misses 5 % of the parts, sees one that is
/// not there in every 50 m of picture, is 4 mm off, and gives ids that change every half second.
fn send_noisy_frames(bench: &mut TestTwin, views: &[[f64; 2]], frames: u32, truth: impl Fn(f64) -> Vec<f64>) {
    let mut random = Random::seed_from_u64(3);
    for i in 0..=frames {
        for &view in views {
            let mut parts: Vec<(usize, f64)> = truth(f64::from(i) / 30.0).into_iter().enumerate().collect();
            parts.retain(|_| !random.random_bool(0.05));
            parts.extend(
                random.random_bool((view[1] - view[0]) / 50.0).then(|| (9999, random.random_range(view[0]..view[1]))),
            );
            let parts =
                parts.into_iter().map(|(id, x)| (id + 37 * (i as usize / 15), x + random.random_range(-0.007..0.007)));
            let parts = parts.filter(|(_, x)| (view[0]..=view[1]).contains(x)).map(|(id, x)| json!({"id": id, "x": x}));
            let event = json!({"view": view, "parts": parts.collect::<Vec<_>>()});
            bench.send(100.0 + f64::from(i) / 30.0, "c2", "tracks", event);
        }
    }
}

#[test]
fn a_noisy_camera_puts_a_wrong_level_right_within_a_second() {
    for model in MODELS {
        for wrong in [0.0, 30.0, 200.0] {
            for views in [&[[0.0, 20.0]][..], &[[0.0, 11.0], [9.0, 20.0]]] {
                let mut bench = line(model, "");
                bench.state(90.0, "filler", "down").send(99.0, "c2", "level", json!({"parts": wrong}));
                // Ten seconds into the stop there are 150 parts, and five more each second.
                let queued =
                    |s: f64| (0..400).map(move |i| (29.9 + s - 0.2 * f64::from(i)).min(19.95 - 0.1 * f64::from(i)));
                send_noisy_frames(&mut bench, views, 30, |s| queued(s).collect());
                let c2 = bench.element(101.0, "c2");
                println!(
                    "{model} from {wrong}, {} cameras: {} parts, {} m",
                    views.len(),
                    c2["parts"],
                    c2["tailback_m"]
                );
                assert_near(number(&c2["parts"]), 155.0, 0.03 * 155.0);
                assert_near(number(&c2["tailback_m"]), 11.0, 0.6);
            }
        }
    }
}

#[test]
fn a_camera_that_agrees_with_the_model_counts_the_parts_and_changes_little() {
    for model in MODELS {
        for view in [[0.0, 20.0], [8.03, 11.1], [10.05, 10.65], [14.0, 20.0]] {
            let mut bench = line(model, "");
            send_noisy_frames(&mut bench, &[view], 900, |s| evenly_spaced(20.07 + s, 0.2, 300).collect());
            let forecast = bench.forecast(130.0);
            let camera = forecast["cameras"].as_object().unwrap().values().next().unwrap();
            println!("{model} {view:?}: {camera}");
            assert_near(number(&camera["count"]), 150.0, 2.0);
            assert_near(number(&camera["corrected"]), 0.0, 6.0);
            assert_near(number(&forecast["elements"]["c2"]["parts"]), 100.0, 3.0);
            assert_eq!((&forecast["elements"]["c2"]["cause"], &forecast["warnings"]), (&Value::Null, &json!([])));
        }
    }
}

#[test]
fn a_camera_that_sees_a_thinner_flow_corrects_all_that_follows_and_warns() {
    for model in MODELS {
        for view in [[2.0, 5.0], [2.05, 2.65]] {
            let mut bench = line(model, "");
            send_noisy_frames(&mut bench, &[view], 1800, |s| evenly_spaced(20.0 + s, 0.5, 300).collect());
            assert_near(bench.parts(160.0, "c2"), 2.0 * 5.0 + 18.0 * 2.0, 4.0);
            assert!(bench.warnings(160.0).contains("keeps seeing fewer"));
        }
    }
}

#[test]
fn a_tailback_that_is_looser_than_the_pitch_does_not_drain_through_the_camera() {
    for model in MODELS {
        let mut bench = line(model, "");
        bench.state(90.0, "filler", "down");
        send_noisy_frames(&mut bench, &[[14.0, 20.0]], 300, |_| evenly_spaced(19.95, 0.108, 100).collect());
        let forecast = bench.forecast(110.0);
        assert_near(number(&forecast["elements"]["c2"]["parts"]), 200.0, 10.0);
        assert_eq!(forecast["cameras"]["c2 14-20"]["count"], 0);
    }
}

#[test]
fn a_part_that_trembles_on_the_counting_line_counts_once() {
    let mut bench = line("parts", "[[camera]]\nid = 'top'\nelement = 'c2'\ncount_at = 10");
    for i in 0..200 {
        let x = match i {
            0..30 => 9.0 + f64::from(i) / 30.0,
            30..170 => 10.0 + [-0.02, 0.02][i as usize % 2],
            _ => 10.0 + f64::from(i - 170) / 30.0,
        };
        bench.send(f64::from(i) / 30.0, "c2", "tracks", json!({"parts": [{"x": x}]}));
        let count = bench.0.estimate_at(at(f64::from(i) / 30.0)).unwrap().camera_reports(bench.0.plant())["top"].count;
        assert!((i64::from(i > 175)..=i64::from(i > 171)).contains(&count), "{count} in frame {i}");
    }
}

#[test]
fn pixels_become_metres_through_the_calibration() {
    let corners = [(0, 0, 14, 0.2), (1200, 0, 20, 0.2), (1200, 80, 20, -0.2), (0, 80, 14, -0.2)];
    let points = corners.map(|(u, v, x, y)| format!("{{ pixel = [{u}, {v}], at = [{x}, {y}] }}"));
    let camera =
        format!("[[camera]]\nid = 'top'\nelement = 'c2'\nview = [14, 20]\ncalibration = [{}]", points.join(", "));
    let mut bench = line("flow", &camera);
    let parts: Vec<Value> = evenly_spaced(1190.0, 20.0, 40).map(|u| json!({"x": u, "y": 40})).collect();
    bench.state(100.0, "filler", "down").send(100.0, "c2", "tracks", json!({"camera": "top", "parts": parts}));
    assert_near(bench.parts(100.0, "c2"), 110.0, 1e-3);
    assert_near(number(&bench.element(100.0, "c2")["tailback_m"]), 4.0, 0.2);
}

#[test]
fn counters_do_not_add_again_what_a_camera_has_added() {
    let mut bench = line("flow", "");
    bench.total(100.0, "washer", 0.0).total(100.0, "filler", 0.0);
    // The washer lets out 8 a second where the model has 5. The camera sees that first.
    bench.send(105.0, "c2", "tracks", frame([0.0, 5.0], evenly_spaced(4.95, 0.125, 40)));
    bench.total(105.1, "washer", 40.0).total(105.1, "filler", 25.0);
    assert_near(bench.parts(105.1, "c2"), 115.0, 1.0);
}

#[test]
fn a_bad_frame_is_refused_with_its_cause_and_leaves_no_trace() {
    let mut bench = line("parts", "");
    let before = bench.forecast(50.0);
    let crowd = vec!["{\"x\":1}"; 400].join(",");
    for (fields, cause) in [
        (r#""parts":[{"x":NaN}]"#, "NaN and Infinity"),
        (r#""parts":[{"x":1},{"x":null}]"#, "part 2 of the frame: `x` is missing or null"),
        (r#""parts":[{"x":"NaN"}]"#, "\"NaN\" is not a length"),
        (r#""parts":[{"x":1e300,"y":0}]"#, "far outside `c2`"),
        (r#""parts":[{"x":1,"y":-4000}]"#, "far outside `c2`"),
        (&format!(r#""parts":[{crowd}]"#), "too many parts: 400"),
        (r#""parts":[],"view":[20,14]"#, "`view` must be"),
        (r#""parts":3"#, "must be a list"),
    ] {
        let json = format!(r#"{{"time":"{}","element":"c2","type":"tracks",{fields}}}"#, at(40.0));
        let error = bench.0.apply_json(&json).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(bench.forecast(50.0), before);
}

#[test]
fn a_photo_eye_pins_the_end_of_the_tailback() {
    let eye = |at_m: f64, covered: bool| json!({"at": at_m, "covered": covered});
    for model in MODELS {
        // In the model the tailback is 2 m long at 102 s, and grows by a metre a second.
        for (events, tailback_m) in [
            (vec![(102.0, eye(12.5, true))], 7.5),
            (vec![(102.0, eye(19.0, true))], 2.0),
            (vec![(102.0, eye(19.0, false))], 1.0),
            (vec![(102.0, eye(12.5, false))], 2.0),
            (vec![(90.0, eye(19.0, false)), (102.0, eye(19.0, true))], 1.0),
        ] {
            let mut bench = line(model, "");
            events.into_iter().for_each(|(time_s, event)| _ = bench.send(time_s, "c2", "sensor", event));
            bench.state(100.0, "filler", "down");
            assert_near(number(&bench.element(102.0, "c2")["tailback_m"]), tailback_m, 0.25);
            assert_near(number(&bench.element(105.0, "c2")["tailback_m"]), tailback_m + 3.0, 0.25);
        }
    }
}

#[test]
fn parts_that_pass_a_photo_eye_are_no_tailback() {
    let mut bench = line("flow", "");
    for i in 0..=100 {
        bench.send(100.0 + 0.1 * f64::from(i), "c2", "sensor", json!({"at": 12.5, "covered": i % 2 == 0}));
    }
    assert_eq!(bench.parts(110.0, "c2"), 100.0);
}

/// The known-stop queue at `s` after 100 s, if the filler has stood from 90 s until `back_s` and the
/// washer always has parts.
fn queue_at(s: f64, back_s: f64) -> Vec<f64> {
    let freed = 0.8 * (s - back_s).max(0.0);
    (0..600).map(|i| (29.9 + s - 0.2 * f64::from(i)).min(19.95 + freed - 0.1 * f64::from(i))).collect()
}

#[test]
fn a_queue_that_creeps_through_the_view_drains_as_it_would_unwatched() {
    for model in MODELS {
        let mut bench = line(model, "");
        bench.state(90.0, "filler", "down").state(105.0, "filler", "running");
        send_noisy_frames(&mut bench, &[[13.0, 18.0]], 750, |s| queue_at(s, 5.0));
        assert_near(bench.parts(125.0, "c2"), 175.0 - 3.0 * 20.0, 3.0);
        assert_eq!(bench.warnings(125.0), "");
    }
}

#[test]
fn a_standstill_that_only_the_camera_sees_fills_the_belt_and_is_warned_of() {
    for model in MODELS {
        let mut bench = line(model, "");
        send_noisy_frames(&mut bench, &[[14.0, 20.0]], 900, |s| queue_at(s, 1e3));
        assert_near(bench.parts(130.0, "c2"), 200.0, 5.0);
        assert!(bench.warnings(130.0).contains("no stop after it was reported"));
        assert_eq!(bench.element(130.0, "filler")["state"], "running");
        assert!(bench.warnings(145.0).contains("has stopped sending frames"));
    }
}

#[test]
fn ids_keep_the_count_right_where_a_queue_moves_by_whole_parts_between_frames() {
    let mut bench = line("flow", "");
    bench.state(90.0, "filler", "down").state(105.0, "filler", "running");
    for s in (0..=50).map(|frame| f64::from(frame) / 2.0) {
        let parts = queue_at(s, 5.0).into_iter().enumerate().filter(|(_, x)| (14.0..20.0).contains(x));
        let parts: Vec<Value> = parts.map(|(id, x)| json!({"id": id, "x": x})).collect();
        bench.send(100.0 + s, "c2", "tracks", json!({"view": [14, 20], "parts": parts}));
    }
    let passed = |s| queue_at(s, 5.0).iter().filter(|&&x| x > 17.05).count() as f64;
    assert_near(number(&bench.forecast(125.0)["cameras"]["c2 14-20"]["count"]), passed(25.0) - passed(0.0), 1.0);
}

#[test]
fn an_eye_that_stays_covered_while_the_models_queue_drains_is_warned_of() {
    let mut bench = line("flow", "");
    bench.send(100.0, "c2", "sensor", json!({"at": 12.5, "covered": true}));
    assert_eq!([101.0, 130.0].map(|time_s| bench.warnings(time_s).contains("still covered")), [false, true]);
}

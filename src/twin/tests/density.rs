//! Twins whose surface is a density, against a simulation of its particles.

use std::sync::Arc;

use serde_json::json;

use super::hybrid::{record, twin_of};
use super::{TestTwin, at, number};
use crate::event::{Event, Report, State};
use crate::forecast::scene::SurfaceParts;
use crate::plant::Plant;
use crate::testing::{SMALL_SURFACE_KEYS, assert_near, line_with_surface, plant};
use crate::twin::Twin;

const MODELS: [&str; 2] = ["model = 'density'", "model = 'galerkin'\ndensity = { degree = 1 }"];

fn demo(model: &str) -> Arc<Plant> {
    let text = include_str!("../../../config/demo.toml").replace("mtbf", "# mtbf").replace("model = \"particles\"", "");
    Arc::new(Plant::from_toml(&text.replace("[[surface]]", &format!("[[surface]]\n{model}"))).unwrap())
}

#[test]
fn a_density_forecasts_a_blockage_as_the_particles_then_have_it() {
    let real = demo("");
    let (table, (events, _)) = (real.find("table").unwrap(), record(&real, ("filler", 60.0), 100, "table"));
    let is_blockage = |event: &&Event| {
        real.id(event.element) == "rinser" && matches!(event.report, Report::State { state: State::Blocked, .. })
    };
    let blocked_s = events.iter().find(is_blockage).unwrap().time.since(at(0.0)) - real.settings.min_stop_s;
    for plant in MODELS.map(demo) {
        let [own, discs] = [&plant, &real].map(|plant| plant.surface(table).unwrap().measured);
        println!("{own:?}\n{discs:?}");
        assert_near(own.capacity / discs.capacity, 1.0, 0.05);
        assert_near(own.travel_s / discs.travel_s, 1.0, 0.1);
        let mut bench = twin_of(&plant, events.iter().filter(|event| event.is_state() && event.time <= at(70.0)));
        for now_s in [60.0, 70.0] {
            let forecast_s = number(&bench.element(now_s, "rinser")["blocked_in_s"]["p50"]);
            println!("at {now_s} s: blocked in {forecast_s} s, truly in {:.1} s", blocked_s - now_s);
            assert_near(forecast_s, blocked_s - now_s, 0.1 * (blocked_s - now_s));
        }
        assert_eq!(bench.element(70.0, "table")["cause"], "filler");
    }
}

#[test]
fn a_single_lane_holds_and_passes_about_as_much_as_its_particles() {
    let lane = "outline = [[0, 0], [1, 0], [1, 0.066], [0, 0.066]]; entry = [[0, 0], [0, 0.066]]; exit = [[1, 0], [1, 0.066]]; speed = 0.4; radius = 0.03";
    let [discs, cells, triangles] = ["particles", "density", "galerkin"].map(|model| {
        let plant = plant(&line_with_surface(20, &format!("{lane}; model = '{model}'")));
        plant.surface(plant.find("table").unwrap()).unwrap().measured
    });
    for own in [cells, triangles] {
        assert_near(own.capacity, discs.capacity, 2.0);
        // A density also uses the room beside a single lane of parts.
        assert_near(own.rate / discs.rate, 1.15, 0.2);
    }
}

#[test]
fn a_noisy_camera_puts_a_densitys_wrong_level_right_and_keeps_it_right() {
    let (events, levels) = record(&demo(""), ("filler", 60.0), 85, "table");
    for plant in MODELS.map(demo) {
        for (from_s, wrong) in [(50, 0), (50, 190), (68, 10)] {
            let is_heard = |event: &&Event| {
                event.is_state() || matches!(event.report, Report::Tracks(_)) && event.time >= at(from_s.into())
            };
            let mut bench = twin_of(
                &plant,
                events.iter().filter(is_heard).filter(|event| event.time <= at(f64::from(from_s) - 0.5)),
            );
            bench.send(f64::from(from_s) - 0.5, "table", "level", json!({"parts": wrong}));
            let mut frames =
                events.iter().filter(is_heard).filter(|event| event.time > at(f64::from(from_s) - 0.5)).peekable();
            let errors = (from_s + 1..from_s + 16).map(|time_s| {
                std::iter::from_fn(|| frames.next_if(|event| event.time <= at(time_s.into())))
                    .for_each(|event| _ = bench.0.accept(event.clone()));
                bench.0.estimate_at(at(time_s.into())).unwrap().line.level(plant.find("table").unwrap())
                    - levels[time_s as usize]
            });
            let errors: Vec<f64> = errors.collect();
            println!("from {wrong} at {from_s} s: {errors:.0?}");
            // The errors are in parts, on a table that holds 207.
            assert!(errors.iter().all(|error| error.abs() < 0.03 * 207.0));
        }
    }
}

#[test]
fn a_full_density_blocks_the_line_drains_to_its_last_part_and_survives_a_snapshot() {
    for model in MODELS {
        let keys = format!("{SMALL_SURFACE_KEYS}; {}", model.replace('\n', "; "));
        let plant = Arc::new(plant(&format!("!forecast = {{ horizon = 60 }}\n{}", line_with_surface(20, &keys))));
        let (table, mut bench) = (plant.find("table").unwrap(), TestTwin::of(Twin::new(plant.clone())));
        let full = bench.state(0.0, "filler", "down").forecast(40.0);
        assert_eq!(
            (&full["elements"]["washer"]["state"], &full["elements"]["table"]["cause"]),
            (&json!("blocked"), &json!("filler"))
        );
        assert_near(number(&full["elements"]["table"]["parts"]), plant.link(table).capacity, 2.0);
        let picture = json!(SurfaceParts::of(&plant, &bench.0.estimate_at(at(40.0)).unwrap(), table).unwrap());
        assert!(picture["density"]["percent"].as_array().unwrap().iter().any(|percent| number(percent) > 90.0));

        bench.state(40.0, "filler", "running").state(41.0, "in", "idle");
        let mut restored = TestTwin::of(Twin::restore(plant.clone(), &bench.0.snapshot()).unwrap());
        assert_eq!(restored.forecast(45.0), bench.forecast(45.0));
        // The remaining level is the fraction of a part that was flowing in.
        assert!(bench.parts(80.0, "table") < 1.0);
    }
}

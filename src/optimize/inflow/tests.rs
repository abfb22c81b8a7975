use proptest::prelude::*;
use rand::{RngExt, SeedableRng};

use super::adjoint::SmoothObjective;
use super::feasibility::FeasibilityCheck;
use super::{InflowMethod, InflowProblem, InflowRequest, InflowSolution, schedule};
use crate::error::Result;
use crate::optimize::testing::{PlanningFixture, THESIS_BELT, built_in_solvers};
use crate::plant::{ElementId, Plant};
use crate::testing::{KNOWN_STOP_TOML, Random, assert_near, plant, proptest_config};

/// The example of the thesis's §1.5.4 with a belt of `cells` cells, its span in seconds, and the factor from
/// part-seconds to the thesis's objective J.
fn thesis_belt_case(cells: f64) -> (PlanningFixture, f64, f64) {
    let plant = Plant::from_toml(&THESIS_BELT.replace("step = 0.1", &format!("step = {}", 1.0 / cells))).unwrap();
    (
        PlanningFixture::new(plant, &[("machine", 4.0, 8.0), ("machine", 11.0, 15.0)]),
        15.0 - 1.0 / cells,
        cells * cells / 100.0,
    )
}

fn supply_request(parts: f64) -> InflowRequest {
    InflowRequest { supply: Some(parts), ..InflowRequest::default() }
}

fn solve(case: &PlanningFixture, span_s: f64, request: &InflowRequest, method: InflowMethod) -> Result<InflowSolution> {
    InflowProblem::new(case.task(span_s), &InflowRequest { method: Some(method), ..request.clone() })?
        .solve(&built_in_solvers())
}

#[test]
fn every_method_reaches_the_optimum_of_the_thesis() {
    let (case, span_s, _) = thesis_belt_case(10.0);
    for (method, tolerance) in [
        (InflowMethod::Exact, 1e-9),
        (InflowMethod::Lp, 1e-3),
        (InflowMethod::Mip, 1e-3),
        (InflowMethod::MipCut, 1e-3),
        (InflowMethod::Adjoint, 0.4),
    ] {
        let found = solve(&case, span_s, &supply_request(400.0), method).unwrap();
        assert_near(found.lower_bound.unwrap_or(found.score.part_s), 396.0, tolerance);
        assert_near(found.score.part_s, 396.0, tolerance);
        assert_near(found.score.released, 400.0, tolerance.clamp(1e-3, 0.08));
        assert_eq!(found.is_optimal, method != InflowMethod::Adjoint);
    }
    let (case, span_s, factor) = thesis_belt_case(20.0);
    assert_near(
        factor * solve(&case, span_s, &supply_request(400.0), InflowMethod::Exact).unwrap().lower_bound.unwrap(),
        1575.0,
        1e-9,
    );
}

/// Returns the adjoint gradient's largest deviation from central differences, and its largest component.
fn gradient_error(problem: &InflowProblem, epsilon: f64, parts: &[f64]) -> (f64, f64) {
    let objective = SmoothObjective::new(problem, epsilon);
    let slopes = objective.evaluate(parts).gradient.into_iter().enumerate().map(|(i, slope)| {
        let cost = |by: f64| objective.evaluate(&[&parts[..i], &[parts[i] + by], &parts[i + 1..]].concat()).cost;
        ((slope - (cost(1e-5) - cost(-1e-5)) / 2e-5).abs(), slope.abs())
    });
    slopes.fold((0.0, 0.0), |most: (f64, f64), one| (most.0.max(one.0), most.1.max(one.1)))
}

#[test]
fn the_adjoint_gradient_is_that_of_finite_differences() {
    let (case, span_s, _) = thesis_belt_case(10.0);
    let problem = InflowProblem::new(case.task(span_s), &supply_request(400.0)).unwrap();
    // The thesis's ε of 0.01 and its initial guess, scaled by 10 parts a step for each unit of flux.
    let (error, slope) = gradient_error(&problem, 0.1, &[400.0 / 149.0; 149]);
    assert!(10.0 * error < 1e-6 && slope > 1.0, "{error} of {slope}");
}

#[test]
fn dearer_places_downstream_call_for_the_integer_program() {
    // The relaxed program leaves the parts on the cheap belt, but in the plant they ride on to the expensive one.
    let belts = "source in rate = 2; to = 'cheap'
         conveyor cheap travel = 2; capacity = 8; initial = 4; to = 'dear'
         conveyor dear travel = 1; capacity = 4; to = 'm'
         machine m rate = 4; to = 'out'
         sink out";
    let mut case = PlanningFixture::new(plant(belts), &[("m", 0.0, 5.0)]);
    case.weights[2] = 10.0;
    let problem = InflowProblem::new(case.task(8.0), &supply_request(0.0)).unwrap();
    let (found, relaxed) = (
        problem.solve(&built_in_solvers()).unwrap(),
        solve(&case, 8.0, &supply_request(0.0), InflowMethod::Exact).unwrap(),
    );
    assert_eq!(problem.method, InflowMethod::MipCut);
    // Each of the four parts is counted for one step on the cheap belt, and for five on the expensive one.
    assert_near(found.score.part_s, 4.0 * (1.0 + 5.0 * 10.0), 1e-6);
    assert!(
        found.is_optimal
            && !relaxed.is_optimal
            && relaxed.lower_bound < Some(100.0)
            && relaxed.notes[0].contains("mip-cut")
    );
}

#[test]
fn a_demand_is_met_with_no_queue_and_no_part_to_spare() {
    let case = PlanningFixture::new(Plant::from_toml(KNOWN_STOP_TOML).unwrap(), &[("filler", 40.0, 70.0)]);
    let request =
        InflowRequest { demands: vec![(50.0, 60.0), (100.0, 260.0)], step_s: Some(1.0), ..InflowRequest::default() };
    for (method, tolerance) in [(InflowMethod::Exact, 1e-6), (InflowMethod::Lp, 1e-2), (InflowMethod::Adjoint, 78.0)] {
        let found = solve(&case, 100.0, &request, method).unwrap();
        // Each part travels for 30 s.
        assert_near(found.score.part_s, 260.0 * 30.0, tolerance);
        assert!(found.notes.is_empty(), "{:?}", found.notes);
    }
}

#[test]
fn a_request_that_cannot_be_met_names_the_limit_and_what_would_fit() {
    let (case, span_s, _) = thesis_belt_case(10.0);
    let demand = |by_s, parts| InflowRequest { demands: vec![(by_s, parts)], ..InflowRequest::default() };
    let slow = InflowRequest { max_rate: Some(10.0), ..supply_request(400.0) };
    for (request, limit, fits) in [
        (supply_request(700.0), "`machine`, which stands for 7.9 s", "at most 450 parts would fit"),
        (slow, "at most 10/s (--max-rate)", "at most 149 parts would fit"),
        (InflowRequest { min_rate: 30.0, ..supply_request(500.0) }, "`machine`", "at most 20/s would fit"),
        (InflowRequest { min_rate: 10.0, ..supply_request(100.0) }, "--min-rate", "149 parts go in"),
        (demand(0.5, 1.0), "the travel time", "at most 0 could"),
        (demand(8.0, 200.0), "`machine`, which stands for 4 s", "at most 150 could"),
        (InflowRequest { supply: Some(100.0), ..demand(4.0, 120.0) }, "the supply", "have to be 120"),
    ] {
        for method in [InflowMethod::Exact, InflowMethod::Lp, InflowMethod::Adjoint] {
            let error = solve(&case, span_s, &request, method).err().unwrap();
            assert!(
                error.is_bad_input() && [limit, fits].iter().all(|part| error.to_string().contains(part)),
                "{error}"
            );
        }
    }
    for request in
        [supply_request(450.0), InflowRequest { min_rate: 20.0, ..supply_request(350.0) }, demand(8.0, 150.0)]
    {
        assert_eq!(solve(&case, span_s, &request, InflowMethod::Exact).unwrap().notes, [""; 0]);
    }
}

#[test]
fn what_the_model_leaves_out_cannot_make_a_plan_miss_its_demand() {
    let overflow = "conveyor a travel = 4; capacity = 60; to = 'ma'
         conveyor b travel = 6; capacity = 60; to = 'mb'
         machine ma rate = 2; to = 'out'
         machine mb rate = 2; to = 'out'
         conveyor belt travel = 3; capacity = 30; to = ['a', 'b']; split = 'overflow'";
    let rework = "conveyor belt travel = 4.4; capacity = 30; to = 'm'
         machine m rate = 3; to = ['out', 'back']; split = [0.8, 0.2]
         conveyor back travel = 5.5; capacity = 30; to = 'belt'";
    let sensor = "conveyor belt travel = 20; capacity = 100; stop_at = 0.7; restart_at = 0.3; to = 'm'
         machine m rate = 4; restart_delay = 3; to = 'out'";
    for (middle, limit) in [(overflow, "`ma`"), (rework, "`m`"), (sensor, "`")] {
        let case = PlanningFixture::new(plant(&format!("source in rate = 5; to = 'belt'\n{middle}\nsink out")), &[]);
        let solve = |parts| {
            InflowProblem::new(
                case.task(60.0),
                &InflowRequest { demands: vec![(60.0, parts)], ..InflowRequest::default() },
            )?
            .solve(&built_in_solvers())
        };
        let error = solve(1000.0).err().unwrap().to_string();
        let most: f64 = error.rsplit(' ').nth(1).unwrap().parse().unwrap();
        assert!(error.contains(limit) && most > 50.0, "{error}");
        for parts in [most, 0.8 * most] {
            assert_near(solve(parts).unwrap().score.output, parts, 0.02 * parts);
            assert!(solve(parts).unwrap().score.output > 0.9998 * parts);
        }
    }
}

proptest! {
    #![proptest_config(proptest_config(120))]

    #[test]
    fn the_exact_method_equals_the_linear_program(seed: u64) {
        let mut random = Random::seed_from_u64(seed);
        let (mut case, text) = PlanningFixture::random(&mut random, 1, 0.2, 0.0);
        let is_even = random.random_bool(0.5);
        case.weights.iter_mut().filter(|_| !is_even).for_each(|weight| *weight = random.random_range(0.0..3.0));
        let (flat_out, min_rate) = (case.task(25.0).score(&Default::default()), case.scenario[0].rate * random.random_range(-0.3..0.2_f64));
        let request = InflowRequest {
            supply: random.random_bool(0.7).then(|| flat_out.released * random.random_range(0.3..1.05)),
            demands: case.splits().is_empty().then(|| (25.0, flat_out.output * random.random_range(0.0..1.0))).into_iter().collect(),
            min_rate: min_rate.max(0.0),
            ..InflowRequest::default()
        };
        // Bypass the feasibility check, so that both methods must detect an infeasible request by themselves.
        let problem = InflowProblem::new(case.task(25.0), &InflowRequest { method: Some(InflowMethod::Lp), ..request }).unwrap();
        let (exact, relaxed) = (super::exact::solve(&problem), problem.solve_by_program(&built_in_solvers()).unwrap());
        prop_assert_eq!(exact.is_some(), relaxed.is_some(), "{}", text);
        prop_assert!(exact.is_none() || FeasibilityCheck::new(problem.task, &problem.request).infeasibility_reason().is_none(), "{text}");
        if let (Some(exact), Some(relaxed)) = (exact, relaxed) {
            let (cost, other) = (exact.optimal_cost.unwrap(), relaxed.optimal_cost.unwrap());
            prop_assert!((cost - other).abs() < 1e-5 * (1.0 + cost), "{} and {} on\n{text}", cost, other);
            let score = case.task(25.0).score(&schedule(&problem.task, &[ElementId(0)], &exact.releases, 1.0));
            prop_assert!(score.refused < 1e-2 && score.part_s > cost - 1e-2, "{score:?} on\n{text}");
            prop_assert!(!is_even || score.part_s < cost + 1e-2, "{score:?} and {} on\n{text}", cost);
        }
    }

    #[test]
    fn the_adjoint_gradient_holds_on_any_network(seed: u64) {
        let mut random = Random::seed_from_u64(seed);
        let (case, text) = PlanningFixture::random(&mut random, 2, 0.3, 0.4);
        let problem = InflowProblem::new(case.task(12.0), &InflowRequest { demands: vec![(10.0, 30.0)], ..InflowRequest::default() }).unwrap();
        let parts: Vec<f64> = (0..24).map(|_| random.random_range(0.5..4.0)).collect();
        let (error, slope) = gradient_error(&problem, 0.3, &parts);
        prop_assert!(error < 1e-5 * (1.0 + slope), "{error} of {slope} on\n{text}");
    }
}

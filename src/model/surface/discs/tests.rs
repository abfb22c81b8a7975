use proptest::prelude::*;
use rand::{RngExt, SeedableRng};

use super::Discs;
use super::batch::GRAVITY_M_PER_S2;
use super::layout::{Belt, Friction, SurfaceDesign, SurfaceLayout};
use super::measure::measure;
use crate::model::End;
use crate::model::geometry::{Polygon, Segment, Vec2};
use crate::testing::{Random, assert_near, proptest_config};

const DISC_RADIUS_M: f64 = 0.012;
const BELT_SPEED_M_PER_S: f64 = 0.395;

fn line(from: (f64, f64), to: (f64, f64)) -> Segment {
    Segment { from: Vec2::new(from.0, from.1), to: Vec2::new(to.0, to.1) }
}

/// A surface with one belt along x, open at both ends.
fn straight_belt(length: f64, width: f64) -> SurfaceDesign {
    SurfaceDesign {
        outline: Polygon::rectangle(Vec2::zeros(), Vec2::new(length, width)),
        belts: vec![Belt { area: None, velocity: Vec2::new(BELT_SPEED_M_PER_S, 0.0) }],
        guides: Vec::new(),
        entries: vec![line((0.0, width), (0.0, 0.0))],
        exits: vec![line((length, 0.0), (length, width))],
        radius_m: DISC_RADIUS_M,
        friction: Friction { parts: 0.2, guides: 0.2, belt: 0.4 },
        restitution: 0.4,
    }
}

/// Builds a state from discs that are each given as a position and a velocity.
fn discs(layout: &SurfaceLayout, discs: &[[(f64, f64); 2]]) -> Discs {
    let mut state = Discs::new(layout);
    discs.iter().for_each(|[at, v]| state.push_disc(Vec2::new(at.0, at.1), Vec2::new(v.0, v.1), 0.0));
    state
}

fn run_for(layout: &SurfaceLayout, discs: &mut Discs, pace: f64, span_s: f64) {
    let ticks = (span_s / layout.max_tick_s()).ceil();
    (0..ticks as usize).for_each(|_| discs.advance(layout, pace, true, span_s / ticks));
}

/// The deepest overlap of two discs or of a disc and a wall, in radii, found by trying all pairs.
fn brute_force_overlap(layout: &SurfaceLayout, discs: &Discs) -> f64 {
    let places: Vec<Vec2> = discs.all().iter().map(|disc| disc.at).collect();
    let overlaps = places.iter().enumerate().flat_map(|(i, at)| {
        let others = places[..i].iter().map(move |other| 2.0 * DISC_RADIUS_M - (at - other).norm());
        others.chain(layout.derived.walls.iter().map(|wall| DISC_RADIUS_M - wall.distance(*at)))
    });
    overlaps.fold(0.0, f64::max) / DISC_RADIUS_M
}

#[test]
fn collisions_with_a_part_or_a_wall_give_back_the_restitution_and_keep_momentum() {
    for restitution in [0.15, 0.4, 0.7, 0.95] {
        let friction = Friction { parts: 0.2, guides: 0.2, belt: 1e-6 };
        let layout = SurfaceLayout::new(SurfaceDesign { restitution, friction, ..straight_belt(1.0, 0.2) });
        // The gap decides when within a step the bodies meet, which varies the result of so short a collision.
        let bounces = (0..20).map(|i| {
            let gap = 0.001 + 1.37e-5 * f64::from(i);
            let mut pair =
                discs(&layout, &[[(0.5, 0.1), (0.3, 0.0)], [(0.5 + 2.0 * DISC_RADIUS_M + gap, 0.1), (0.0, 0.0)]]);
            let mut single = discs(&layout, &[[(0.5, DISC_RADIUS_M + gap), (0.0, -0.3)]]);
            run_for(&layout, &mut pair, 0.0, 0.05);
            run_for(&layout, &mut single, 0.0, 0.05);
            let [a, b] = [0, 1].map(|i| pair.all()[i].velocity.x);
            assert_near(a + b, 0.3, 1e-5);
            Vec2::new(b - a, single.all()[0].velocity.y).map(|speed| speed / 0.3 - restitution)
        });
        let errors: Vec<Vec2> = bounces.collect();
        assert!(errors.iter().all(|error| error.amax() < 0.05), "{errors:?}");
        assert!((errors.iter().sum::<Vec2>() / 20.0).amax() < 0.01, "{errors:?}");
    }
}

#[test]
fn a_part_slides_up_to_belt_speed_in_v_over_mu_g() {
    let (layout, pull) = (SurfaceLayout::new(straight_belt(1.0, 0.2)), 0.4 * GRAVITY_M_PER_S2);
    let mut state = discs(&layout, &[[(0.1, 0.1), (0.0, 0.0)]]);
    run_for(&layout, &mut state, 1.0, 0.5 * BELT_SPEED_M_PER_S / pull);
    assert_near(state.all()[0].velocity.x, BELT_SPEED_M_PER_S / 2.0, 0.005 * BELT_SPEED_M_PER_S);
    run_for(&layout, &mut state, 1.0, 1.0 - 0.5 * BELT_SPEED_M_PER_S / pull);
    assert_eq!(state.all()[0].velocity, Vec2::new(BELT_SPEED_M_PER_S, 0.0));
    assert_near(
        state.all()[0].at.x,
        0.1 + BELT_SPEED_M_PER_S - BELT_SPEED_M_PER_S * BELT_SPEED_M_PER_S / (2.0 * pull),
        1e-4,
    );
}

/// With v along the guide and the rim speed w, the belt slips by (V cos α − v, V sin α, w/√2), and
/// friction is parallel to that. A rolling disc has w = v and so v = ⅔·V cos α, as long as the guide
/// can supply V cos α / 3 against V sin α. A sliding one has v = V·(cos α − μ sin α), w = 2μ·V sin α.
#[test]
fn a_part_slides_or_rolls_along_a_guide_at_the_speed_that_balances_friction() {
    for (degrees, guides) in [(30.0, 0.0), (45.0, 0.1), (60.0, 0.1), (45.0, 0.5), (60.0, 0.3), (90.0, 0.2)] {
        let (sin, cos) = f64::to_radians(degrees).sin_cos();
        let layout = SurfaceLayout::new(SurfaceDesign {
            guides: vec![line((0.2, 0.0), (0.2 + cos, sin))],
            friction: Friction { parts: 0.2, guides, belt: 0.4 },
            ..straight_belt(1.5, 1.2)
        });
        let mut state = discs(&layout, &[[(0.15, 0.05), (BELT_SPEED_M_PER_S, 0.0)]]);
        run_for(&layout, &mut state, 1.0, 2.0);
        let (disc, grip) = (state.all()[0], f64::min(guides * sin, cos / 3.0));
        assert_near(
            disc.velocity.dot(&Vec2::new(cos, sin)),
            BELT_SPEED_M_PER_S * (cos - grip),
            1e-3 * BELT_SPEED_M_PER_S,
        );
        assert_near(disc.rim_speed, -2.0 * BELT_SPEED_M_PER_S * grip, 1e-3 * BELT_SPEED_M_PER_S);
    }
}

#[test]
fn each_part_in_a_stopped_queue_bears_the_belt_friction_of_all_behind_it() {
    let (layout, count) = (SurfaceLayout::new(straight_belt(1.0, 2.2 * DISC_RADIUS_M)), 30);
    let mut state = Discs::new(&layout);
    assert_eq!(state.add(&layout, End::Exit, None, count), count);
    run_for(&layout, &mut state, 1.0, 3.0);
    let stiffness = f64::from(layout.derived.contact_law.stiffness) / (state.step_s * state.step_s);
    for (i, [ahead, behind]) in state.all().array_windows().enumerate() {
        let load = stiffness * (2.0 * DISC_RADIUS_M - (ahead.at - behind.at).norm());
        assert_near(load / (0.4 * GRAVITY_M_PER_S2), (count - 1 - i) as f64, 0.01 * count as f64);
    }
    assert!(state.is_exit_blocked() && state.detect_jam(&layout, true).is_none());
}

#[test]
fn a_plain_lane_measures_as_a_conveyor_of_its_length_and_pitch() {
    let measured = measure(&SurfaceLayout::new(straight_belt(1.2, 2.2 * DISC_RADIUS_M))).unwrap();
    assert_near(measured.travel_s, (1.2 - DISC_RADIUS_M) / BELT_SPEED_M_PER_S, 0.02);
    assert_near(measured.capacity, 1.2 / (2.0 * DISC_RADIUS_M), 1.0);
    // Parts enter only between ticks, which leaves gaps of up to a fifth of a part.
    assert!((0.8..=1.0).contains(&(measured.rate / (BELT_SPEED_M_PER_S / (2.0 * DISC_RADIUS_M)))), "{measured:?}");
    assert_eq!(measured.jams, 0);
}

#[test]
fn an_arch_is_a_jam_but_parts_left_in_a_corner_are_not() {
    let funnel = vec![line((0.2, 0.0), (0.3, 0.082)), line((0.2, 0.2), (0.3, 0.118))];
    for (guides, jams) in [(funnel, true), (vec![line((0.3, 0.0), (0.3, 0.1))], false)] {
        let friction = Friction { parts: 0.6, guides: 0.6, belt: 0.4 };
        let layout = SurfaceLayout::new(SurfaceDesign { guides, friction, ..straight_belt(0.5, 0.2) });
        let mut state = Discs::new(&layout);
        state.add(&layout, End::Entry, None, 40);
        for _ in 0..(8.0 / layout.max_tick_s()) as usize {
            state.advance(&layout, 1.0, true, layout.max_tick_s());
            while state.pop_at_exit(&layout).is_some() {}
        }
        assert!(state.all().iter().any(|disc| disc.is_stuck()));
        assert_eq!(state.detect_jam(&layout, false).is_some(), jams);
    }
}

proptest! {
    #![proptest_config(proptest_config(6))]

    /// The surface is fed at its top rate, against a guide at a random angle and an exit that opens and shuts.
    #[test]
    fn overlap_stays_under_two_percent_and_nothing_passes_a_guide(seed: u64) {
        let mut random = Random::seed_from_u64(seed);
        let guide = line((random.random_range(0.15..0.55), 0.0), (0.5, random.random_range(0.05..0.15)));
        let [parts, guides, belt_friction] = [0.0..0.6, 0.0..0.6, 0.1..0.8].map(|range| random.random_range(range));
        let layout = SurfaceLayout::new(SurfaceDesign {
            belts: vec![Belt { area: None, velocity: Vec2::new(random.random_range(0.2..1.0), 0.0) }],
            guides: vec![guide],
            friction: Friction { parts, guides, belt: belt_friction },
            restitution: random.random_range(0.15..0.9),
            ..straight_belt(0.6, 0.2)
        });
        let (mut state, mut is_open, mut left) = (Discs::new(&layout), false, 0);
        for tick in 0..500 {
            is_open ^= tick % 125 == 124;
            state.enter(&layout, 1.0, usize::MAX);
            let before = state.all().to_vec();
            state.advance(&layout, 1.0, is_open, layout.max_tick_s());
            for (before, after) in before.iter().zip(state.all()) {
                let way = Segment { from: before.at, to: after.at };
                prop_assert!(before.at == after.at || !layout.derived.walls.iter().any(|wall| wall.crosses(&way)));
            }
            prop_assert!(tick % 10 != 0 || brute_force_overlap(&layout, &state) < 0.02);
            left += if is_open { std::iter::from_fn(|| state.pop_at_exit(&layout)).count() } else { 0 };
        }
        prop_assert!(state.max_overlap < 0.02 && left > 0, "{} after {left} left", state.max_overlap);
    }
}

use std::f64::consts::PI;

use proptest::prelude::*;
use rand::{RngExt, SeedableRng};

use super::galerkin::TimeStepping;
use super::model::DensityModel;
use super::state::DensityState;
use super::*;
use crate::model::End;
use crate::model::geometry::Polygon;
use crate::model::surface::discs::layout::{Belt, Friction, SurfaceLayout};
use crate::testing::{Random, assert_near, proptest_config};

fn line(from: [f64; 2], to: [f64; 2]) -> Segment {
    Segment { from: from.into(), to: to.into() }
}

/// A belt of 1 m by 0.6 m that runs at 0.4 m/s, for parts of 2 cm radius.
fn straight_belt(guides: &[Segment]) -> SurfaceDesign {
    SurfaceDesign {
        outline: Polygon::rectangle(Vec2::zeros(), Vec2::new(1.0, 0.6)),
        belts: vec![Belt { area: None, velocity: Vec2::new(0.4, 0.0) }],
        guides: guides.to_vec(),
        entries: vec![line([0.0, 0.6], [0.0, 0.0])],
        exits: vec![line([1.0, 0.0], [1.0, 0.6])],
        radius_m: 0.02,
        friction: Friction { parts: 0.0, guides: 0.0, belt: 0.4 },
        restitution: 0.4,
    }
}

fn galerkin_options(degree: usize) -> Option<GalerkinOptions> {
    Some(GalerkinOptions {
        degree,
        stepping: TimeStepping::SspRk3,
        filter_order: (degree > 2).then_some(6),
        uses_limiter: true,
    })
}

fn scheme(design: &SurfaceDesign, order: Option<GalerkinOptions>, cell_m: f64) -> DensityScheme {
    DensityScheme::new(design, DensityMethod::default_for(design, order, Some(cell_m))).unwrap()
}

fn both_schemes(design: &SurfaceDesign) -> [DensityScheme; 2] {
    [scheme(design, None, 0.025), scheme(design, galerkin_options(2), 0.2)]
}

fn mass(scheme: &DensityScheme, values: &[f64], counts: impl Fn(Vec2) -> bool) -> f64 {
    scheme.mass(&scheme.sample(values), counts)
}

fn run_for(scheme: &DensityScheme, values: &mut [f64], span_s: f64, ends: &mut BoundaryFlows) {
    scheme.run(values, (span_s / scheme.step_s).round() as usize, ends);
}

fn gaussian(from: Vec2, deviation_m: f64) -> f64 {
    (-0.5 * from.norm_squared() / (deviation_m * deviation_m)).exp() / (2.0 * PI * deviation_m * deviation_m)
}

#[test]
fn the_static_field_is_the_belts_far_from_a_guide_and_slides_along_it_close_by() {
    let (sin, cos) = 60_f64.to_radians().sin_cos();
    let mut design = straight_belt(&[line([0.5, 0.0], [0.5 + 0.5 * cos, 0.5 * sin])]);
    let (along, beside) = (Vec2::new(cos, sin), Vec2::new(0.5 + 0.25 * cos - 0.005, 0.25 * sin));
    let field = StaticField::new(&design, 0.005);
    assert_eq!(field.velocity(Vec2::new(0.2, 0.3), false), Vec2::new(0.4, 0.0));
    // Next to the guide (domain C in the thesis), only the velocity along the guide remains.
    assert_near((field.velocity(beside, false) - along * 0.4 * cos).norm(), 0.0, 1e-12);
    assert_eq!([false, true].map(|is_blocked| field.velocity(Vec2::new(0.995, 0.3), is_blocked).x), [0.4, 0.0]);
    let jump = |i: u32| [i, i + 1].map(|i| field.velocity(beside - Vec2::x() * 1e-3 * f64::from(i), false));
    assert!((0..100).map(jump).all(|[a, b]| (a - b).norm() < 0.015));
    design.friction.guides = 1.0;
    assert_near(StaticField::new(&design, 0.005).velocity(beside, false).norm(), 0.4 * cos * 2.0 / 3.0, 1e-12);
}

#[test]
fn the_smoothed_heaviside_function_is_the_arctangent() {
    for density in (0..300).map(|i| f64::from(i) / 100.0) {
        assert_near(
            Heaviside::Smooth.evaluate(density as f32).into(),
            (25.0 * (density - 1.0)).atan() / PI + 0.5,
            1e-5,
        );
    }
}

#[test]
fn finite_volumes_carry_a_load_at_the_belts_speed_and_converge_at_first_order() {
    let errors = [0.02, 0.01, 0.005].map(|cell_m| {
        let (scheme, mut ends) = (scheme(&straight_belt(&[]), None, cell_m), BoundaryFlows::FREE_EXIT);
        let exact = |at: Vec2, time_s: f64| 0.01 * gaussian(at - Vec2::new(0.4 + 0.4 * time_s, 0.3), 0.08);
        let (mut values, steps) = (scheme.project_fn(|at| exact(at, 0.0)), (0.2 / scheme.step_s).round());
        scheme.run(&mut values, steps as usize, &mut ends);
        let misses = scheme
            .points
            .iter()
            .zip(values)
            .map(|(point, value)| (value - exact(point.at, steps * scheme.step_s)).abs());
        misses.sum::<f64>() * cell_m * cell_m
    });
    errors.array_windows().for_each(|[coarse, fine]| assert_near((coarse / fine).log2(), 1.0, 0.1));
}

#[test]
fn the_simple_models_tailback_grows_at_the_speed_of_the_shock() {
    let design = straight_belt(&[]);
    let scheme = DensityScheme::new(
        &design,
        DensityMethod { law: FluxLaw::SIMPLE_MODEL, ..DensityMethod::default_for(&design, None, Some(0.02)) },
    )
    .unwrap();
    let mut values = scheme.project_fn(|_| 0.4);
    run_for(&scheme, &mut values, 1.0, &mut BoundaryFlows { outflow_limit: 0.0, ..BoundaryFlows::FREE_EXIT });
    // The shock moves at 0.4·0.4/(1 − 0.4) m/s. The last cell lies where the blocked field has come to rest.
    let packed_m = values[..50].iter().filter(|&&density| density > 0.7).count() as f64 * 0.02;
    assert_near(packed_m, 0.267, 0.03);
    assert!(values.iter().all(|&density| density <= 1.0 + 1e-6));
}

#[test]
fn a_pile_gets_denser_as_dispersion_balances_the_belt_unless_it_has_a_ceiling() {
    let design = straight_belt(&[]);
    let [open, capped] = [None, Some(DensityCeiling::at_density(1.1))].map(|ceiling| {
        let mut method = DensityMethod::default_for(&design, None, Some(0.02));
        (method.law.ceiling, method.law.kernel_m, method.step_s) = (ceiling, 0.02, Some(1e-3));
        let scheme = DensityScheme::new(&design, method).unwrap();
        let mut values = scheme.project_fn(|at| f64::from(at.x > 0.1));
        run_for(&scheme, &mut values, 3.0, &mut BoundaryFlows { outflow_limit: 0.0, ..BoundaryFlows::FREE_EXIT });
        // Smoothed densities at two positions, 0.2 m apart, in the middle row of cells.
        [774, 784].map(|first| {
            values[first..]
                .iter()
                .zip([1.0, 6.0, 15.0, 20.0, 15.0, 6.0, 1.0])
                .map(|(it, weight)| it * weight / 64.0)
                .sum::<f64>()
        })
    });
    // Dispersion balances the belt where ε·g/√(1 + g²) = v, so the density gradient is g = 1/√3.
    assert_near((open[1] - open[0]) / 0.2, 1.0 / 3_f64.sqrt(), 0.03);
    assert!(open[1] > 1.25 && capped[1] < 1.11, "{open:?} {capped:?}");
}

#[test]
fn the_separable_convolution_is_the_double_sum_of_the_thesis() {
    let (mut random, design) = (Random::seed_from_u64(1), straight_belt(&[]));
    let scheme = scheme(&design, None, 0.02);
    let is_inner = |at: Vec2| design.outline.depth_inside(at) > 0.04;
    let values: Vec<f64> =
        scheme.points.iter().map(|point| f64::from(is_inner(point.at)) * random.random::<f64>()).collect();
    let (Solver::FiniteVolumes(volumes), s) = (&scheme.solver, scheme.method.law.kernel_m) else { unreachable!() };
    let (bell, below) = (
        |x: f64| (-0.5 * x * x / (s * s)).exp() / (2.0 * PI).sqrt() / s,
        |x: f64| libm::erf(x / 2_f64.sqrt() / s) / 2.0,
    );
    for (point, fast) in scheme.points.iter().zip(volumes.gradient(&values)).step_by(7) {
        for axis in 0..2 {
            // The weights of Schindler's (3.8), in closed form.
            let weight = |other: Vec2| {
                let (along, across) = ((point.at - other)[axis] + 0.01, (point.at - other)[1 - axis]);
                (bell(along + 0.01) - bell(along - 0.01)) * (below(across + 0.01) - below(across - 0.01))
            };
            let direct: f64 =
                scheme.points.iter().zip(&values).map(|(other, density)| density * weight(other.at)).sum();
            assert_near(fast[axis], direct, 2e-3);
        }
    }
}

#[test]
fn the_galerkin_convolution_matches_direct_quadrature() {
    let design = straight_belt(&[]);
    for (degree, cell_m) in [(1, 0.08), (3, 0.1), (8, 0.15)] {
        let scheme = scheme(&design, galerkin_options(degree), cell_m);
        let values = scheme.project_fn(|at| f64::from((at - Vec2::new(0.5, 0.3)).norm() < 0.15) * (1.0 + at.x));
        let (Solver::Galerkin(galerkin), s) = (&scheme.solver, scheme.method.law.kernel_m) else { unreachable!() };
        let fine: Vec<Vec2> =
            (0..300 * 300).map(|i| Vec2::new(f64::from(i % 300) + 100.5, f64::from(i / 300) + 0.5) * 0.002).collect();
        let densities = scheme.density_at(&values, fine.iter().copied());
        let (mut worst, mut largest) = (0.0_f64, 0.0_f64);
        let nodes = galerkin.mesh().nodes;
        for (node, fast) in nodes.iter().zip(galerkin.gradient(&values)).step_by(nodes.len() / 60) {
            let terms = fine
                .iter()
                .zip(&densities)
                .map(|(at, density)| (at - node) / (s * s) * gaussian(node - at, s) * density.unwrap());
            let direct = terms.sum::<Vec2>() * 0.002 * 0.002;
            (worst, largest) = (worst.max((fast - direct).norm()), largest.max(direct.norm()));
        }
        println!("degree {degree}: off by {worst:.4} of {largest:.2}");
        assert!(largest > 10.0 && worst < 0.005 * largest, "degree {degree}: {worst} of {largest}");
    }
}

#[test]
fn an_even_density_is_not_drawn_into_walls() {
    let design =
        SurfaceDesign { belts: Vec::new(), exits: Vec::new(), ..straight_belt(&[line([0.3, 0.0], [0.6, 0.4])]) };
    for (order, cell_m) in [(None, 0.025), (galerkin_options(3), 0.2)] {
        let mut method = DensityMethod::default_for(&design, order, Some(cell_m));
        (method.law.dispersion_speed, method.step_s) = (0.5, Some(2e-4));
        let scheme = DensityScheme::new(&design, method).unwrap();
        let mut values = scheme.project_fn(|_| 1.1);
        scheme.run(&mut values, 100, &mut { BoundaryFlows::FREE_EXIT });
        values.iter().for_each(|&density| assert_near(density, 1.1, 1e-4));
    }
}

#[test]
fn the_longest_step_is_stable_at_every_degree_even_without_filter_and_limiter() {
    let design = SurfaceDesign { radius_m: 1e-3, ..straight_belt(&[]) };
    for degree in 1..=11 {
        let order = GalerkinOptions { degree, stepping: TimeStepping::SspRk3, filter_order: None, uses_limiter: false };
        let method = DensityMethod {
            law: FluxLaw { ceiling: None, ..FluxLaw::SIMPLE_MODEL },
            cell_m: 0.5,
            galerkin: Some(order),
            step_s: None,
        };
        let longest_s = DensityScheme::new(&design, method).unwrap().step_s / 0.9;
        let scheme = DensityScheme::new(&design, DensityMethod { step_s: Some(longest_s), ..method }).unwrap();
        let mut values = scheme.project_fn(|at| f64::from(at.x < 0.4));
        scheme.run(&mut values, 150, &mut { BoundaryFlows::FREE_EXIT });
        assert!(values.iter().all(|value| value.abs() < 5.0), "degree {degree}");
        let refusal = DensityScheme::new(&design, DensityMethod { step_s: Some(1.01 * longest_s), ..method }).err();
        assert!(matches!(refusal, Some(SchemeError::UnstableStep(_))));
    }
}

#[test]
fn a_gap_that_no_part_fits_through_lets_no_density_through() {
    for (gap_m, passes) in [(0.035, false), (0.1, true)] {
        for scheme in both_schemes(&straight_belt(&[line([0.5, 0.0], [0.7, 0.6 - gap_m])])) {
            let (mut values, mut ends) = (scheme.project_fn(|at| f64::from(at.x < 0.3)), BoundaryFlows::FREE_EXIT);
            run_for(&scheme, &mut values, 3.0, &mut ends);
            assert_eq!(ends.outflow > 1e-12, passes, "{gap_m} {:?}", scheme.method);
        }
    }
}

#[test]
fn a_frame_is_one_part_for_each_detection_on_its_own_side_of_a_guide() {
    let design = straight_belt(&[line([0.5, 0.0], [0.5, 0.6])]);
    for scheme in both_schemes(&design) {
        let values = scheme.project(
            scheme.density_of_parts(&design, [[0.48, 0.3], [0.02, 0.02], [0.25, 0.3]].map(Vec2::from).into_iter()),
        );
        assert_near(mass(&scheme, &values, |at| at.x < 0.5) * design.packed_parts_per_m2(), 3.0, 1e-9);
        assert_near(mass(&scheme, &values, |at| at.x > 0.5), 0.0, 1e-15);
    }
    // Away from walls, a part's density is the Gaussian of Schindler's (3.23).
    let scheme = scheme(&design, None, 0.01);
    for (point, density) in
        scheme.points.iter().zip(scheme.density_of_parts(&design, [Vec2::new(0.25, 0.3)].into_iter()))
    {
        assert_near(
            density,
            gaussian(point.at - Vec2::new(0.25, 0.3), 0.02 * 5.0 / 3.0) / design.packed_parts_per_m2(),
            1e-3,
        );
    }
}

#[test]
fn threads_pauses_and_a_snapshot_change_no_bit() {
    let layout = SurfaceLayout::new(straight_belt(&[line([0.5, 0.0], [0.7, 0.4])]));
    for (order, cell_m) in [(None, 0.008), (galerkin_options(3), 0.08)] {
        let model =
            DensityModel::new(&layout, DensityMethod::default_for(&layout.design, order, Some(cell_m))).unwrap();
        let mut start = DensityState::new(&model);
        start.add(&model, End::Exit, None, 300);
        let [step_s, half_s] = [1.0, 0.5].map(|share| share * model.scheme.step_s);
        let play = |pauses: u32| {
            let mut density = start.clone();
            density.advance(&model, 1.0, true, half_s);
            for _ in 0..pauses {
                density.advance(&model, 1.0, true, 12.0 * step_s / f64::from(pauses));
                density = serde_json::from_str(&serde_json::to_string(&density).unwrap()).unwrap();
            }
            serde_json::to_value(density).unwrap()["values"].take()
        };
        let threaded = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap().install(|| play(1));
        assert!(threaded == play(4) && threaded != serde_json::to_value(&start).unwrap()["values"]);
    }
}

/// A random star-shaped surface, with one guide right through it and two more anywhere.
fn random_design(random: &mut Random) -> SurfaceDesign {
    let count = random.random_range(5..12);
    let mut corner = |i: u32| {
        let (sin, cos) = (2.0 * PI * (f64::from(i) + random.random_range(0.0..0.6)) / f64::from(count)).sin_cos();
        Vec2::new(cos, sin) * random.random_range(0.25..0.5)
    };
    let outline = Polygon((0..count).map(&mut corner).collect());
    let mut point = || [0; 2].map(|_| random.random_range(-0.5..0.5));
    let guides = vec![line([-0.3, -1.0], [0.3, 1.0]), line(point(), point()), line(point(), point())];
    let leftmost = outline.edges().min_by(|a, b| a.point_at(0.5).x.total_cmp(&b.point_at(0.5).x)).unwrap();
    let rightmost = outline.edges().max_by(|a, b| a.point_at(0.5).x.total_cmp(&b.point_at(0.5).x)).unwrap();
    SurfaceDesign { outline, entries: vec![leftmost], exits: vec![rightmost], ..straight_belt(&guides) }
}

proptest! {
    #![proptest_config(proptest_config(24))]

    #[test]
    fn any_outline_is_meshed_whole_with_no_side_too_long(seed: u64, cell_m in 0.05..0.3) {
        let design = random_design(&mut Random::seed_from_u64(seed));
        let scheme = scheme(&design, galerkin_options(1), cell_m);
        let area = scheme.points.iter().map(|point| point.area).sum::<f64>();
        prop_assert!((area / design.outline.signed_area() - 1.0).abs() < 0.01);
        let nodes = scheme.mesh().unwrap().nodes;
        prop_assert!(nodes.chunks(3).all(|it| (0..3).all(|i| (it[i] - it[(i + 1) % 3]).norm() < cell_m + 1e-9)));
    }

    #[test]
    fn mass_is_conserved_no_density_is_negative_and_nothing_crosses_a_guide(seed: u64, kind in 0..6_usize) {
        let mut random = Random::seed_from_u64(seed);
        let design = random_design(&mut random);
        let mut method = DensityMethod::default_for(&design, [None, None, None, None, galerkin_options(1), galerkin_options(4)][kind], Some(if kind < 4 { 0.03 } else { 0.25 }));
        method.law = match kind {
            1 => FluxLaw::SIMPLE_MODEL,
            2 => FluxLaw { heaviside: Heaviside::Smooth, ceiling: None, ..method.law },
            3 => FluxLaw { heaviside: Heaviside::AlwaysOne, ..method.law },
            _ => method.law,
        };
        let scheme = DensityScheme::new(&design, method).unwrap();
        let side = |at: Vec2| design.guides[0].signed_distance(at);
        // A mesh bends a guide by up to half a radius, so the load keeps clear of it.
        let mut values = scheme.project(scheme.points.iter().map(|point| f64::from(side(point.at) > 0.03) * random.random_range(0.0..1.5)).collect());
        let before = mass(&scheme, &values, |_| true);
        let mut ends = BoundaryFlows { outflow_limit: if seed.is_multiple_of(2) { 1.0 } else { 0.0 }, ..BoundaryFlows::FREE_EXIT };
        for _ in 0..10 {
            scheme.run(&mut values, 20, &mut ends);
            prop_assert!(kind >= 4 || values.iter().all(|&density| density >= 0.0));
        }
        prop_assert!(((mass(&scheme, &values, |_| true) + ends.outflow) / before - 1.0).abs() < 1e-11);
        prop_assert_eq!(mass(&scheme, &values, |at| side(at) < -0.03), 0.0);
    }
}

//! Discs on one belt that runs along x, in rapier2d. Lengths are in radii.

use std::time::{Duration, Instant};

use rapier2d::prelude::*;
use serde::Deserialize;
use serde_json::{Value, json};

#[derive(Deserialize)]
pub struct Case {
    discs: Vec<[f32; 2]>,
    walls: Vec<[[f32; 2]; 2]>,
    exit_x: f32,
    speed: f32,
    /// The belt's friction coefficient times gravity.
    grip: f32,
    friction: f32,
    restitution: f32,
    span_s: f32,
    steps_a_second: f32,
    iterations: usize,
    /// It gives up at an overlap beyond this.
    most_overlap: f32,
}

/// The time in the engine and the belt's friction, the deepest overlap, and the parts that are out after each second.
pub fn rapier(case: &Case) -> Value {
    let (mut world, dt) = (PhysicsWorld::new(), 1.0 / case.steps_a_second);
    world.gravity = Vector::ZERO;
    // Contacts are as stiff as the step allows, and are found a step before they happen.
    let stiff = SpringCoefficients { natural_frequency: 0.5 * case.iterations as f32 / dt, damping_ratio: 1.0 };
    world.integration_parameters = IntegrationParameters {
        dt,
        num_solver_iterations: case.iterations,
        contact_softness: stiff,
        static_contact_softness: stiff,
        normalized_allowed_linear_error: 0.001,
        normalized_max_corrective_velocity: case.speed,
        normalized_prediction_distance: 1.5 * case.speed * dt,
        max_ccd_substeps: 0,
        ..IntegrationParameters::default()
    };
    let finish = |shape: ColliderBuilder| shape.friction(case.friction).restitution(case.restitution);
    for &[from, to] in &case.walls {
        world.insert_collider(finish(ColliderBuilder::segment(from.into(), to.into())), None);
    }
    let body = |at: [f32; 2]| {
        RigidBodyBuilder::dynamic().translation(at.into()).linvel(Vector::X * case.speed).can_sleep(false)
    };
    let mut discs: Vec<_> =
        case.discs.iter().map(|&at| world.insert(body(at), finish(ColliderBuilder::ball(1.0))).0).collect();
    let (mut taken, mut deepest, mut out) = (Duration::ZERO, 0.0_f32, Vec::new());
    for step in 1..=(case.span_s / dt).round() as u32 {
        let began = Instant::now();
        discs.retain(|&disc| {
            let body = &mut world.bodies[disc];
            if body.translation().x > case.exit_x {
                return world.remove_body(disc).is_none();
            }
            let (slip, spin) = (body.linvel() - Vector::X * case.speed, body.angvel());
            let size = (slip.length_squared() + 0.5 * spin * spin).sqrt();
            if size > 0.0 {
                let kept = (1.0 - case.grip * dt / size).max(0.0);
                body.set_linvel(Vector::X * case.speed + slip * kept, false);
                body.set_angvel(spin * kept, false);
            }
            true
        });
        world.step();
        taken += began.elapsed();
        deepest = deepest.max(overlap(case, discs.iter().map(|&disc| world.bodies[disc].translation()).collect()));
        if deepest > case.most_overlap {
            break;
        }
        if step % case.steps_a_second as u32 == 0 {
            out.push(case.discs.len() - discs.len());
        }
    }
    json!({"seconds": taken.as_secs_f64(), "overlap": deepest, "out": out})
}

fn overlap(case: &Case, mut discs: Vec<Vector>) -> f32 {
    discs.sort_by(|a, b| a.y.total_cmp(&b.y));
    let mut deepest = 0.0_f32;
    for (i, &disc) in discs.iter().enumerate() {
        for &other in discs[i + 1..].iter().take_while(|other| other.y < disc.y + 2.0) {
            deepest = deepest.max(2.0 - disc.distance(other));
        }
        for wall in &case.walls {
            let (from, along) = (Vector::from(wall[0]), Vector::from(wall[1]) - Vector::from(wall[0]));
            let share = ((disc - from).dot(along) / along.length_squared()).clamp(0.0, 1.0);
            deepest = deepest.max(1.0 - disc.distance(from + along * share));
        }
    }
    deepest
}

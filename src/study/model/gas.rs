//! A 2×2 conservation law on arcs that meet at junctions, to second order (Banda, Häck and Herty).
//!
//! Within an arc, the scheme is MUSCL-Hancock with the flux f⁺(U⁻) + f⁻(U⁺). At a junction, the
//! state on each arc is sought on the 2-wave curve through its extrapolated first cell, so that the
//! coupling conditions Ψ hold. Its change in time follows from the outgoing characteristic and
//! dΨ/dt = 0, and the flux is taken half a step on.
//!
//! Ψ says that the first fluxes add up to zero, and that the second ones are equal.

use nalgebra::{DMatrix, DVector, Matrix2, Vector2};

/// The two conserved quantities. For gas, `x` is the density and `y` the flow.
pub(crate) type State = Vector2<f64>;

pub(crate) trait ConservationLaw {
    fn flux(&self, state: State) -> State;
    /// The wave speeds λ₁ and λ₂ at `state`, and their right eigenvectors as columns.
    fn eigensystem(&self, state: State) -> (State, Matrix2<f64>);
    /// The state at parameter `s` on the curve of states from which a 2-wave leads to `state`. `s` = 0 gives `state`.
    fn wave_curve(&self, state: State, s: f64) -> State;
    /// Returns `state` as it is seen when the x axis is reversed.
    fn mirrored(&self, state: State) -> State;

    /// The flux Jacobian Df at `state`, multiplied by `change`.
    fn flux_change(&self, state: State, change: State) -> State {
        let (speeds, vectors) = self.eigensystem(state);
        vectors * eigen_coefficients(vectors, change).component_mul(&speeds)
    }
}

/// The coefficients that express `change` as a linear combination of the columns of `vectors`.
fn eigen_coefficients(vectors: Matrix2<f64>, change: State) -> State {
    State::new(change.perp(&vectors.column(1)), vectors.column(0).perp(&change)) / vectors.determinant()
}

/// The isothermal gas equations for density ρ and flow q, with the flux (q, a²·ρ + q²/ρ) and sound speed a.
pub(crate) struct IsothermalGas {
    pub sound_speed: f64,
}

impl ConservationLaw for IsothermalGas {
    fn flux(&self, state: State) -> State {
        State::new(state.y, self.sound_speed * self.sound_speed * state.x + state.y * state.y / state.x)
    }

    fn eigensystem(&self, state: State) -> (State, Matrix2<f64>) {
        let speeds = State::new(-self.sound_speed, self.sound_speed).add_scalar(state.y / state.x);
        (speeds, Matrix2::new(1.0, 1.0, speeds.x, speeds.y))
    }

    fn wave_curve(&self, state: State, s: f64) -> State {
        // The wave is a shock if it comes from a denser state (s > 0), and otherwise a rarefaction.
        let faster = self.sound_speed * if s > 0.0 { 2.0 * libm::sinh(s / 2.0) } else { s };
        State::new(1.0, state.y / state.x + faster) * (state.x * libm::exp(s))
    }

    fn mirrored(&self, state: State) -> State {
        State::new(state.x, -state.y)
    }
}

/// An arc's index, and whether its end (true) or its start (false) is meant.
pub(crate) type ArcEnd = (usize, bool);

/// A network of arcs joined at junctions. An arc end that is at no junction lets waves out.
pub(crate) struct PipeNetwork<S> {
    pub law: S,
    pub cell_length: f64,
    pub arcs: Vec<Vec<State>>,
    pub junctions: Vec<Vec<ArcEnd>>,
    /// Whether each arc's end is its own start, with no junction between.
    pub is_periodic: bool,
    /// The largest violations of the coupling conditions Ψ so far: in the sum of the first fluxes, and in the
    /// differences of the second.
    pub coupling_residuals: [f64; 2],
}

/// The error that no subsonic state meets the coupling conditions at a junction.
#[derive(Debug)]
pub(crate) struct ChokedFlow;

/// The slope in a cell, by van Leer's monotonised central limiter.
fn limited_slope(before: State, after: State) -> State {
    before.zip_map(&after, |a, b| {
        if a * b > 0.0 { ((a + b).abs() / 2.0).min(2.0 * a.abs().min(b.abs())).copysign(a) } else { 0.0 }
    })
}

/// Evaluates the coupling conditions Ψ, which are linear in the fluxes and zero when they hold.
fn coupling_conditions(fluxes: &[State]) -> DVector<f64> {
    DVector::from_fn(fluxes.len(), |j, _| {
        if j == 0 { fluxes.iter().map(|flux| flux.x).sum() } else { fluxes[j].y - fluxes[0].y }
    })
}

/// The multiple of `directions[j]` to add to each `fluxes[j]`, so that the coupling conditions Ψ hold.
fn coupling_correction(fluxes: &[State], directions: &[State]) -> Result<DVector<f64>, ChokedFlow> {
    let alone = |j: usize| (0..fluxes.len()).map(|k| directions[k] * f64::from(k == j)).collect::<Vec<_>>();
    let columns: Vec<DVector<f64>> = (0..fluxes.len()).map(|j| coupling_conditions(&alone(j))).collect();
    DMatrix::from_columns(&columns).lu().solve(&-coupling_conditions(fluxes)).ok_or(ChokedFlow)
}

impl<S: ConservationLaw> PipeNetwork<S> {
    fn max_wave_speed(&self) -> f64 {
        self.arcs.iter().flatten().map(|&state| self.law.eigensystem(state).0.amax()).fold(0.0, f64::max)
    }

    /// The limited change of state across each cell. An arc's end cell uses its neighbour's, unless the arc is
    /// periodic.
    fn slopes(&self, cells: &[State]) -> Vec<State> {
        let n = cells.len();
        let jump = |i: usize| cells[(i + 1) % n] - cells[i % n];
        (0..n)
            .map(|i| if self.is_periodic { i + n } else { i.clamp(1, n - 2) })
            .map(|i| limited_slope(jump(i - 1), jump(i)))
            .collect()
    }

    /// The mean fluxes from a junction into its arcs over a step with Δt/Δx = `ratio`, given the state and slope of
    /// each arc's first cell.
    fn junction_fluxes(&self, firsts: &[(State, State)], ratio: f64) -> Result<Vec<State>, ChokedFlow> {
        let system = &self.law;
        let states = |s: &DVector<f64>| -> Vec<State> {
            firsts.iter().zip(s).map(|(&(state, slope), &s)| system.wave_curve(state - slope / 2.0, s)).collect()
        };
        let fluxes = |states: &[State]| -> Vec<State> { states.iter().map(|&state| system.flux(state)).collect() };
        let mut s = DVector::zeros(firsts.len());
        for round in 0.. {
            let (here, near) = (fluxes(&states(&s)), fluxes(&states(&s.add_scalar(1e-7))));
            let change = coupling_correction(
                &here,
                &near.iter().zip(&here).map(|(near, here)| (near - here) / 1e-7).collect::<Vec<_>>(),
            )?;
            s += &change / change.amax().max(1.0);
            match change.amax() {
                ..1e-11 => break,
                _ if round == 50 => return Err(ChokedFlow),
                _ => {}
            }
        }
        let (states, mut leaving, mut entering) = (states(&s), Vec::new(), Vec::new());
        for (&state, &(_, slope)) in states.iter().zip(firsts) {
            let (speeds, vectors) = system.eigensystem(state);
            (speeds.x < 0.0 && speeds.y > 0.0).then_some(()).ok_or(ChokedFlow)?;
            leaving.push(vectors.column(0) * (-speeds.x * eigen_coefficients(vectors, slope).x));
            entering.push(vectors.column(1).into_owned());
        }
        let changes = |of: &[State]| -> Vec<State> {
            states.iter().zip(of).map(|(&state, &it)| system.flux_change(state, it)).collect()
        };
        let amounts = coupling_correction(&changes(&leaving), &changes(&entering))?;
        Ok((0..states.len())
            .map(|j| system.flux(states[j] + (leaving[j] + entering[j] * amounts[j]) * (ratio / 2.0)))
            .collect())
    }

    fn step(&mut self, ratio: f64, fastest: f64) -> Result<(), ChokedFlow> {
        let (system, slopes) = (&self.law, self.arcs.iter().map(|cells| self.slopes(cells)).collect::<Vec<_>>());
        let through = |(cells, slopes): (&Vec<State>, &Vec<State>)| -> Vec<State> {
            let n = cells.len();
            let face = |i: usize, side: f64| {
                let state = cells[i] + slopes[i] * (side / 2.0);
                let state = state - system.flux_change(state, slopes[i]) * (ratio / 2.0);
                (system.flux(state) + state * (side * fastest)) / 2.0
            };
            let flux = |i: usize| match self.is_periodic || (1..n).contains(&i) {
                true => face((i + n - 1) % n, 1.0) + face(i % n, -1.0),
                false => system.flux(cells[i.min(n - 1)]),
            };
            (0..=n).map(flux).collect()
        };
        let mut fluxes: Vec<Vec<State>> = self.arcs.iter().zip(&slopes).map(through).collect();
        for ports in &self.junctions {
            let first = |&(arc, is_end): &ArcEnd| {
                let cell = if is_end { self.arcs[arc].len() - 1 } else { 0 };
                let (state, slope) = (self.arcs[arc][cell], slopes[arc][cell]);
                if is_end { (system.mirrored(state), -system.mirrored(slope)) } else { (state, slope) }
            };
            let coupled = self.junction_fluxes(&ports.iter().map(first).collect::<Vec<_>>(), ratio)?;
            coupling_conditions(&coupled).iter().enumerate().for_each(|(j, miss)| {
                self.coupling_residuals[j.min(1)] = self.coupling_residuals[j.min(1)].max(miss.abs())
            });
            for (&(arc, is_end), flux) in ports.iter().zip(coupled) {
                fluxes[arc][if is_end { self.arcs[arc].len() } else { 0 }] =
                    if is_end { -system.mirrored(flux) } else { flux };
            }
        }
        for (cells, fluxes) in self.arcs.iter_mut().zip(fluxes) {
            cells.iter_mut().zip(fluxes.array_windows()).for_each(|(cell, [from, to])| *cell += (from - to) * ratio);
        }
        Ok(())
    }

    /// Advances the network by `duration`, in equal steps with a Courant number of at most 0.45.
    pub fn advance(&mut self, mut duration: f64) -> Result<(), ChokedFlow> {
        while duration > 0.0 {
            let fastest = Some(self.max_wave_speed())
                .filter(|fastest| *fastest * duration / self.cell_length < 1e9)
                .ok_or(ChokedFlow)?;
            let dt = duration / (duration * fastest / (0.45 * self.cell_length)).ceil().max(1.0);
            self.step(dt / self.cell_length, fastest)?;
            duration -= dt;
        }
        self.arcs.iter().flatten().all(|state| state.x > 0.0 && state.y.is_finite()).then_some(()).ok_or(ChokedFlow)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_near;

    #[test]
    fn a_weak_wave_splits_at_a_junction_of_three_as_acoustics_has_it() {
        let bump = |i: u32| 1e-4 * (-((f64::from(i) - 99.5) / 25.0).powi(2)).exp();
        let first = (0..200).map(|i| State::new(1.0 + bump(i), -2.0 * bump(i))).collect();
        let (still, ports) = (vec![State::new(1.0, 0.0); 200], vec![(0, false), (1, false), (2, false)]);
        let (system, arcs) = (IsothermalGas { sound_speed: 2.0 }, vec![first, still.clone(), still]);
        let mut pipes = PipeNetwork {
            law: system,
            cell_length: 0.01,
            arcs,
            junctions: vec![ports],
            is_periodic: false,
            coupling_residuals: [0.0; 2],
        };
        pipes.advance(1.0).unwrap();
        // Two thirds of the wave go on along each of the other arcs, and minus one third is reflected.
        for (arc, share) in pipes.arcs.iter().zip([-1.0 / 3.0, 2.0 / 3.0, 2.0 / 3.0]) {
            (0..).zip(arc).for_each(|(i, state)| assert_near(state.x - 1.0, share * bump(i), 1e-6));
        }
        assert!(pipes.coupling_residuals[0] < 1e-14);
    }
}

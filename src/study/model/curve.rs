//! A quantity over time or along a belt, as a study gives it.

use std::f64::consts::TAU;

#[derive(Clone, Debug)]
pub(crate) enum Curve {
    /// Straight lines between sorted points, and constant beyond them. Two points at the same x make a jump.
    PiecewiseLinear(Vec<(f64, f64)>),
    /// Cubics between sorted points, with zero slope at each point, and constant beyond them.
    Smooth(Vec<(f64, f64)>),
    /// A sine wave: mean + amplitude·sin(2π·(x/period + phase)).
    Wave { mean: f64, amplitude: f64, period: f64, phase: f64 },
}

impl Curve {
    pub fn constant(value: f64) -> Self {
        Self::PiecewiseLinear(vec![(0.0, value)])
    }

    /// A step function from x = 0, in which each value holds for `width`, and the last for ever.
    pub fn staircase(values: &[f64], width: f64) -> Self {
        Self::PiecewiseLinear(
            (0..).zip(values).flat_map(|(i, &value)| [i, i + 1].map(|i| (f64::from(i) * width, value))).collect(),
        )
    }

    /// The curve's value at `x`. At a jump, this is the value after the jump.
    pub fn at(&self, x: f64) -> f64 {
        match self {
            Self::Wave { mean, amplitude, period, phase } => mean + amplitude * libm::sin(TAU * (x / period + phase)),
            Self::PiecewiseLinear(points) | Self::Smooth(points) => {
                match points.partition_point(|point| point.0 <= x) {
                    0 => points[0].1,
                    next if next == points.len() => points[next - 1].1,
                    next => {
                        let ((from, low), (to, high)) = (points[next - 1], points[next]);
                        let t = (x - from) / (to - from);
                        low + (high - low) * if matches!(self, Self::Smooth(_)) { t * t * (3.0 - 2.0 * t) } else { t }
                    }
                }
            }
        }
    }

    /// The curve's exact mean between `from` and `to`.
    pub fn mean(&self, from: f64, to: f64) -> f64 {
        match self {
            Self::Wave { mean, period, .. } => {
                let half = TAU * (to - from) / period / 2.0;
                mean + (self.at((from + to) / 2.0) - mean) * libm::sin(half) / half
            }
            Self::PiecewiseLinear(points) | Self::Smooth(points) => {
                let within = points[points.partition_point(|point| point.0 <= from)..].iter().map(|point| point.0);
                // Two-point Gauss quadrature is exact for each cubic piece.
                let piece = |(sum, start): (f64, f64), end: f64| {
                    let (middle, off) = ((start + end) / 2.0, (end - start) / 12_f64.sqrt());
                    (sum + (end - start) * (self.at(middle - off) + self.at(middle + off)) / 2.0, end)
                };
                within.take_while(|&x| x < to).chain([to]).fold((0.0, from), piece).0 / (to - from)
            }
        }
    }

    /// The curve's means over `count` consecutive cells of `width`, starting at x = 0.
    pub fn cell_means(&self, count: usize, width: f64) -> Vec<f64> {
        (0..count).map(|i| self.mean(i as f64 * width, (i + 1) as f64 * width)).collect()
    }

    /// The curve's minimum and maximum.
    pub fn range(&self) -> (f64, f64) {
        match self {
            Self::Wave { mean, amplitude, .. } => (mean - amplitude.abs(), mean + amplitude.abs()),
            Self::PiecewiseLinear(points) | Self::Smooth(points) => {
                points.iter().fold((f64::MAX, f64::MIN), |(low, high), point| (low.min(point.1), high.max(point.1)))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_near;

    #[test]
    fn a_mean_is_the_integral_across_kinks_and_jumps() {
        let points = vec![(0.0, 1.0), (1.0, 3.0), (1.0, 0.0), (2.5, 2.0)];
        let wave = Curve::Wave { mean: 1.0, amplitude: 0.5, period: 1.3, phase: 0.2 };
        for curve in [Curve::PiecewiseLinear(points.clone()), Curve::Smooth(points), wave] {
            let sum: f64 = (0..25_000).map(|i| curve.at(-0.3 + (f64::from(i) + 0.5) * 1e-4)).sum();
            assert_near(curve.mean(-0.3, 2.2), sum / 25_000.0, 1e-8);
        }
    }
}

//! The projection that keeps a gradient method's iterates feasible.

/// Returns the point nearest to `values` that lies between `lows` and `highs` and, if there is a `total`, adds up to
/// it. All values are shifted alike and then clamped. The shift is the ψ of Schindler (2014, (1.30)).
pub(super) fn project_onto_feasible(values: &[f64], lows: &[f64], highs: &[f64], total: Option<f64>) -> Vec<f64> {
    let shifted = |shift: f64| (0..values.len()).map(move |i| (values[i] + shift).clamp(lows[i], highs[i]));
    let Some(total) = total else { return shifted(0.0).collect() };
    let reach = values.iter().zip(highs).map(|(value, high)| value.abs() + high).fold(0.0, f64::max);
    let (mut low, mut high) = (-reach, reach);
    for _ in 0..70 {
        let middle = (low + high) / 2.0;
        *(if shifted(middle).sum::<f64>() < total { &mut low } else { &mut high }) = middle;
    }
    shifted(high).collect()
}

#[cfg(test)]
mod tests {
    use super::project_onto_feasible;
    use crate::testing::assert_near;

    #[test]
    fn values_shift_alike_until_they_meet_a_bound() {
        let projected = project_onto_feasible(&[1.0, 5.0, 9.0], &[0.0; 3], &[6.0; 3], Some(8.0));
        projected.into_iter().zip([0.0, 2.0, 6.0]).for_each(|(value, expected)| assert_near(value, expected, 1e-12));
        assert_eq!(project_onto_feasible(&[-1.0, 5.0, 9.0], &[0.0; 3], &[6.0; 3], None), [0.0, 5.0, 6.0]);
    }
}

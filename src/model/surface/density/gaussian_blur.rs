//! Separable Gaussian convolution on a grid, one axis at a time.
//!
//! Both schemes compute ∇(η ∗ ρ) as η ∗ ∇ρ, and leave out the jump of ρ at walls. Away from walls the two are equal. At
//! a wall, the zero density behind it would otherwise draw parts into the wall.

/// A grid row is blurred in chunks of this many values.
pub(super) const BLUR_CHUNK_LEN: usize = 32;
/// The Gaussian is cut off at this many standard deviations.
const CUTOFF_SIGMAS: f64 = 4.0;

fn normalised_taps(deviation: f64, weight: impl Fn(f64) -> f64) -> Vec<f32> {
    let taps: Vec<f64> = (0..=(CUTOFF_SIGMAS * deviation - 1e-9).ceil() as u32).map(|k| weight(k.into())).collect();
    let sum = 2.0 * taps.iter().sum::<f64>() - taps[0];
    taps.iter().map(|tap| (tap / sum) as f32).collect()
}

/// Returns filter taps that sample the Gaussian, from its centre outwards, for a standard deviation in cells.
pub(super) fn sampled_taps(deviation: f64) -> Vec<f32> {
    normalised_taps(deviation, |k| libm::exp(-0.5 * k * k / (deviation * deviation).max(1e-9)))
}

/// Returns filter taps that integrate the Gaussian over each cell, from its centre outwards.
pub(super) fn cell_integrated_taps(deviation: f64) -> Vec<f32> {
    let below = |x: f64| libm::erf(x / (2_f64.sqrt() * deviation));
    normalised_taps(deviation, |k| below(k + 0.5) - below(k - 0.5))
}

/// Convolves `source`, from index `first` on, with the symmetric `taps` over neighbours that are `stride` apart. The
/// result fills `out`, whose length must be a whole number of chunks.
#[inline(always)]
pub(super) fn blur(out: &mut [f32], source: &[f32], first: usize, stride: usize, taps: &[f32]) {
    let at = |start: usize| -> &[f32; BLUR_CHUNK_LEN] { source[start..].first_chunk().expect("the grid has a margin") };
    for (chunk, centre) in out.as_chunks_mut::<BLUR_CHUNK_LEN>().0.iter_mut().zip((first..).step_by(BLUR_CHUNK_LEN)) {
        let mut sum = *at(centre);
        for sum in &mut sum {
            *sum *= taps[0];
        }
        for (k, &tap) in taps.iter().enumerate().skip(1) {
            let (before, after) = (at(centre - k * stride), at(centre + k * stride));
            for i in 0..BLUR_CHUNK_LEN {
                sum[i] += tap * (before[i] + after[i]);
            }
        }
        *chunk = sum;
    }
}

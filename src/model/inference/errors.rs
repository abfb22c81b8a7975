//! The distribution of a measurement's error: a logistic one, which is close to the normal but has heavier tails.

/// The logistic function of this multiple of a normal score is close to the normal distribution.
const LOGISTIC_SCALE: f64 = 1.75;
/// Beyond this many standard deviations, a chance is 0 or 1.
const MAX_SCORE: f64 = 12.0;

/// The chance that an error is less than `score` standard deviations.
pub(crate) fn chance_below(score: f64) -> f64 {
    if score.abs() > MAX_SCORE { f64::from(score > 0.0) } else { 1.0 / (1.0 + libm::exp(-LOGISTIC_SCALE * score)) }
}

/// The probability density of an `error` whose standard deviation is `deviation`.
pub(super) fn error_density(error: f64, deviation: f64) -> f64 {
    let below = chance_below(error / deviation);
    LOGISTIC_SCALE * below * (1.0 - below) / deviation
}

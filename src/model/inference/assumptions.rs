//! What the estimator assumes about plants and their feeds before it has seen them. Each constant is a probability, a
//! time or an error. Errors are standard deviations.

// Feeds

/// How far a count may trail the state that it belongs to.
pub(crate) const COUNT_LAG_S: f64 = 2.0;
/// A state that lasts less than this may be contact bounce.
pub(crate) const BOUNCE_S: f64 = 1.0;
/// The error of an event's time.
pub(crate) const TIMESTAMP_ERROR_S: f64 = 0.3;
/// Counter readings that come faster than this are weighed together, as the errors of their times would swamp them.
pub(crate) const MIN_INTERVAL_S: f64 = 3.5;
/// A counter that reports only changes stands still once it has been silent for this many of its periods.
pub(crate) const OVERDUE_PERIODS: f64 = 2.5;
/// The chance that a counter reading has a cause that no model here covers.
pub(crate) const OUTLIER_PROBABILITY: f64 = 1e-5;
/// `blocked` or `starved` means nothing for as long as a machine may report it between any two parts. Each further such
/// time multiplies the odds that it is true by this much.
pub(crate) const STANDSTILL_ODDS_FACTOR: f64 = 20.0;
/// A wait that is shorter than this share of a cycle means nothing either.
pub(crate) const MIN_WAIT_CYCLES: f64 = 0.2;
/// The chance that a long `blocked` or `starved`, or a measured level, is wrong.
pub(crate) const WRONG_REPORT_PROBABILITY: f64 = 1e-12;
/// A plant in which nothing is counted for this long is shut down, unless its repairs usually take hours.
pub(crate) const SHUTDOWN_S: f64 = 4.0 * 3600.0;

// Levels

/// The chance that a level is what the model says when its counters first report, and that if the plant file gives it.
pub(crate) const MODELLED_LEVEL_PROBABILITY: f64 = 0.6;
pub(crate) const GIVEN_LEVEL_PROBABILITY: f64 = 0.9;
/// The chance that a part is counted at only one of two counters, until they have shown their own. That takes about so
/// many parts, and is remembered for the second number of parts.
pub(crate) const MISCOUNT_PROBABILITY: f64 = 0.003;
pub(crate) const MISCOUNT_PRIOR_PARTS: f64 = 50.0;
pub(crate) const MISCOUNT_MEMORY_PARTS: f64 = 3000.0;
/// The share of its parts that a counter may miss or double steadily.
pub(crate) const STEADY_MISCOUNT_ERROR: f64 = 0.01;
/// The chance, between two readings, that a level changes unseen, as when a belt is cleared by hand.
pub(crate) const LEVEL_JUMP_PROBABILITY: f64 = 3e-3;
/// How far a split that takes turns strays from its shares, as a share of the variance that chance would give.
pub(crate) const TURN_TAKING_ERROR: f64 = 0.1;
/// The error of the flow that the model assumes where no counter checks it, as a share of that flow.
pub(crate) const MODELLED_FLOW_ERROR: f64 = 0.03;
/// The chance that a level is outside `parts_min` to `parts_max`, on each side.
pub(crate) const RANGE_TAIL_PROBABILITY: f64 = 0.02;
/// The published level moves once the chance that the true one is higher, or lower, exceeds this.
pub(crate) const LEVEL_CHANGE_PROBABILITY: f64 = 0.65;
/// The errors of a plant file's capacities and travel times, as shares.
pub(crate) const CAPACITY_ERROR: f64 = 0.15;
pub(crate) const TRAVEL_ERROR: f64 = 0.2;
/// How far the parts on a full or a flowing belt differ from one time to the next, as a share of those errors.
pub(crate) const PACKING_ERROR_SHARE: f64 = 0.2;

// Cycles

/// The error of a guessed cycle time, as a share.
pub(crate) const GUESSED_CYCLE_ERROR: f64 = 0.12;
/// The variability that is allowed for where the plant file gives none, until it has been measured.
pub(crate) const USUAL_CYCLE_CV: f64 = 0.3;
/// The error of a hand-over between a machine and a belt, as a share of a cycle.
pub(crate) const HANDOVER_ERROR: f64 = 0.03;
/// The error that remains in a cycle time however long it is measured, as a share.
pub(crate) const RESIDUAL_CYCLE_ERROR: f64 = 0.003;
/// The chance that a machine's pace changes suddenly between two readings.
pub(crate) const PACE_CHANGE_PROBABILITY: f64 = 1e-5;
/// The chance that something the twin cannot follow, such as a neighbour without a counter, has set a machine's pace.
pub(crate) const UNSEEN_HINDRANCE_PROBABILITY: f64 = 0.9;
/// The chance that a station begins late on a part that is due: by its `starved` reports, and by its counts alone.
pub(crate) const LATE_REPORTED_START_PROBABILITY: f64 = 0.01;
pub(crate) const LATE_START_PROBABILITY: f64 = 0.05;

// Stops that nobody reports

/// Short stops, until some have been seen: the work between two, and their length. On a slow machine, both are at least
/// so many cycles.
pub(crate) const SHORT_STOP_EVERY_S: f64 = 1200.0;
pub(crate) const SHORT_STOP_EVERY_CYCLES: f64 = 500.0;
pub(crate) const SHORT_STOP_S: f64 = 8.0;
pub(crate) const SHORT_STOP_CYCLES: f64 = 2.0;
/// Short stops last at most this share of a break-down on average, unless that is less than their usual length.
pub(crate) const MAX_SHORT_STOP_SHARE: f64 = 0.2;
/// Break-downs of a machine whose plant file gives none, in the same way.
pub(crate) const BREAKDOWN_EVERY_S: f64 = 7200.0;
pub(crate) const BREAKDOWN_EVERY_CYCLES: f64 = 500.0;
pub(crate) const BREAKDOWN_S: f64 = 180.0;
pub(crate) const BREAKDOWN_CYCLES: f64 = 4.0;
/// The variability of the length of a short stop, and of a break-down.
pub(crate) const SHORT_STOP_CV: f64 = 0.8;
pub(crate) const BREAKDOWN_CV: f64 = 1.5;
/// The share of break-downs that may last for any time, as when a spare part is missing.
pub(crate) const OPEN_ENDED_STOP_PROBABILITY: f64 = 0.02;
/// The chance that a machine which reports its states leaves a break-down out.
pub(crate) const UNREPORTED_BREAKDOWN_PROBABILITY: f64 = 0.02;
/// The chance that a machine has stopped if a camera or photo-eye shows a standing queue that nothing else explains.
pub(crate) const SIGHTED_STOP_PROBABILITY: f64 = 0.95;

//! Each machine's output forecasts against what its counter went on to show, and against the naive
//! forecast "the same as in the last period".

use indexmap::IndexMap;
use serde::Serialize;

use crate::event::{Count, Event, Report};
use crate::plant::{ElementId, Kind, Plant};
use crate::text::round;
use crate::time::Time;
use crate::twin::Forecast;
use crate::twin::counter::{Counter, Reading};
use crate::twin::forecast::{ElementForecast, Output};

/// Errors are in parts per horizon. All are over the same forecasts.
#[derive(Debug, PartialEq, Serialize)]
pub(crate) struct Score {
    pub forecasts: usize,
    pub mean_output: f64,
    /// The mean absolute error of the forecast's mean.
    pub mae: f64,
    /// Above zero if the forecasts were too high.
    pub bias: f64,
    /// The share of outcomes from p10 to p90.
    pub coverage: f64,
    /// None if the log is too short to have a period before any of them.
    pub naive_mae: Option<f64>,
}

pub(crate) struct Scorer {
    /// By element.
    machines: Vec<Series>,
    /// The first and the last event.
    span: Option<(Time, Time)>,
}

#[derive(Clone, Default)]
struct Series {
    counter: Option<Counter>,
    /// Parts since the first reading.
    readings: Vec<(Time, f64)>,
    /// Whether parts are reported as they leave, so that none leave between readings.
    adds: bool,
    /// Stretches in which the counter jumped, so that the true count is unknown.
    gaps: Vec<(Time, Time)>,
    forecasts: Vec<(Time, Output)>,
}

impl Scorer {
    pub fn new(plant: &Plant) -> Self {
        Self { machines: vec![Series::default(); plant.elements.len()], span: None }
    }

    pub fn note_event(&mut self, plant: &Plant, event: &Event) {
        self.span = Some((self.span.map_or(event.time, |(first, _)| first), event.time));
        let (&Report::Count(count), series) = (&event.report, &mut self.machines[event.element]) else { return };
        let (before, mut parts) = series.readings.last().copied().unwrap_or((event.time, 0.0));
        match Counter::take(&mut series.counter, plant, event, count) {
            Reading::Parts(more) => parts += more,
            Reading::Jump => series.gaps.push((before, event.time)),
            Reading::Baseline => {}
        }
        series.adds = matches!(count, Count::Add(_));
        series.readings.push((event.time, parts));
    }

    pub fn note_forecast(&mut self, forecast: &Forecast) {
        for (series, element) in self.machines.iter_mut().zip(forecast.elements.values()) {
            if let ElementForecast::Machine(machine) = element {
                series.forecasts.push((forecast.time, machine.output));
            }
        }
    }

    /// A score for each machine whose counter covers at least one whole horizon.
    pub fn scores(&self, plant: &Plant) -> IndexMap<String, Score> {
        let score = |id: ElementId| self.machines[id].score(plant.settings.horizon_s, self.span?);
        plant.of_kind(Kind::Machine).filter_map(|id| Some((plant.id(id).to_owned(), score(id)?))).collect()
    }
}

impl Series {
    fn count_at(&self, time: Time, log: (Time, Time)) -> Option<f64> {
        let (earlier, later) = self.readings.split_at(self.readings.partition_point(|&(read, _)| read <= time));
        match (earlier.last(), later.first()) {
            (last, _) if self.adds => (log.0 <= time && time <= log.1).then(|| last.map_or(0.0, |&(_, parts)| parts)),
            (Some(&(read, parts)), _) if read == time => Some(parts),
            (Some(&(from, low)), Some(&(to, high))) => Some(low + (high - low) * time.since(from) / to.since(from)),
            _ => None,
        }
    }

    fn parts_between(&self, from: Time, to: Time, log: (Time, Time)) -> Option<f64> {
        let unknown = self.gaps.iter().any(|&(start, end)| start < to && from < end);
        Some(self.count_at(to, log)? - self.count_at(from, log)?).filter(|_| !unknown)
    }

    fn score(&self, horizon_s: f64, log: (Time, Time)) -> Option<Score> {
        let outcomes = self.forecasts.iter().filter_map(|&(time, output)| {
            let actual = self.parts_between(time, time.plus(horizon_s), log)?;
            Some((output, actual, self.parts_between(time.plus(-horizon_s), time, log)))
        });
        let mut outcomes: Vec<(Output, f64, Option<f64>)> = outcomes.collect();
        let comparable = outcomes.iter().any(|(_, _, naive)| naive.is_some());
        outcomes.retain(|(_, _, naive)| naive.is_some() == comparable);
        let mean = |value: fn(&Output, f64, f64) -> f64| {
            let values = outcomes.iter().map(|(output, actual, naive)| value(output, *actual, naive.unwrap_or(0.0)));
            round(values.sum::<f64>() / outcomes.len() as f64, 3)
        };
        (!outcomes.is_empty()).then(|| Score {
            forecasts: outcomes.len(),
            mean_output: mean(|_, actual, _| actual),
            mae: mean(|output, actual, _| (output.mean - actual).abs()),
            bias: mean(|output, actual, _| output.mean - actual),
            // Counters show whole parts, so the band is widened to whole parts.
            coverage: mean(|output, actual, _| f64::from((output.p10.floor()..=output.p90.ceil()).contains(&actual))),
            naive_mae: comparable.then(|| mean(|_, actual, naive| (naive - actual).abs())),
        })
    }
}

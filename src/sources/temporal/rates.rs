//! Adds up the task types of a queue, and chooses whose rates stand for it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use temporalio_protos::temporal::api::enums::v1::TaskQueueType;

use crate::sources::{Backlog, SourceError};

/// Which types have had a rate so far.
#[derive(Default)]
pub struct Rates {
    of_activities: AtomicBool,
    of_others: AtomicBool,
}

impl Rates {
    /// A worker has separate slots for each type, so the rates are those of one: a workflow of one
    /// activity is one task, not three. That is the activities while there are any, and else the
    /// busiest type.
    pub fn total(
        &self,
        parts: impl Iterator<Item = Result<(TaskQueueType, Backlog), SourceError>>,
    ) -> Result<Backlog, SourceError> {
        let mut sum = Backlog::default();
        let mut rates = HashMap::new();
        for part in parts {
            let (task_type, backlog) = part?;
            let (added, dispatched) = rates.entry(task_type).or_insert((0.0_f64, 0.0_f64));
            *added += backlog.arrival_rate.unwrap_or(0.0);
            *dispatched += backlog.throughput;
            sum = sum.plus(backlog);
        }
        rates.retain(|_, (added, dispatched)| *added + *dispatched > 0.0);
        let activities = rates.remove(&TaskQueueType::Activity);
        let busiest = (rates.into_values()).max_by(|a, b| (a.0 + a.1).total_cmp(&(b.0 + b.1)));
        // The first rate of activities is an average over a moment. A reading with no rate keeps it
        // from being taken for a leap in the rate before it.
        let is_first = activities.is_some() && !self.of_activities.swap(true, Relaxed);
        let had_others = self.of_others.fetch_or(busiest.is_some(), Relaxed);
        let chosen = activities.or(busiest).unwrap_or_default();
        (sum.arrival_rate, sum.throughput) = match is_first && had_others {
            true => (None, 0.0),
            false => (Some(chosen.0), chosen.1),
        };
        Ok(sum)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_reading_has_no_rate_when_the_first_activities_follow_workflows() {
        let rates = Rates::default();
        let read = |of_type: [f64; 2]| {
            let part = |(task_type, rate)| {
                let mut backlog = Backlog::new(1, None);
                backlog.arrival_rate = Some(rate);
                Ok((task_type, backlog))
            };
            let types = [TaskQueueType::Workflow, TaskQueueType::Activity];
            let sum = rates.total(types.into_iter().zip(of_type).map(part));
            sum.unwrap().arrival_rate
        };
        assert_eq!(
            [[1.0, 0.0], [1.0, 99.0], [1.0, 99.0], [2.0, 0.0], [2.0, 3.0]].map(read),
            [Some(1.0), None, Some(99.0), Some(2.0), Some(3.0)]
        );
    }
}

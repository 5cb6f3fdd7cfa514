//! Made-up loads, the same for the same seed.

use std::f64::consts::TAU;

use super::world::Task;

/// The spread of task times: about one in ten takes twice the median.
const SIGMA: f64 = 0.6;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Workload {
    /// 10 tasks a second for 2 hours
    Steady,
    /// A trickle for 4 hours, with bursts of hundreds at random moments
    Burst,
    /// From nothing to 40 tasks a second and back, over 2 hours
    Ramp,
    /// 600 tasks within a minute, every quarter of an hour for 6 hours
    Periodic,
    /// A task of 10 s about every 5 minutes for 12 hours
    Sparse,
    /// A task of 4 minutes about every 10 s for 6 hours
    #[value(alias = "long")]
    LongTasks,
    /// Two days of a load that peaks by day and nearly stops by night
    Daily,
    /// 2 tasks a second, then 30 times that within a minute, fading over the next hour
    FlashCrowd,
    /// Ten spikes of 200 tasks within 20 s, at random moments of 15 hours
    Spikes,
}

impl Workload {
    /// `task_time` replaces the workload's own mean, in seconds.
    pub fn tasks(self, seed: u64, task_time: Option<f64>) -> Vec<Task> {
        let mut random = fastrand::Rng::with_seed(seed);
        let bursts: Vec<_> = (0..20)
            .map(|_| (random.f64() * 14_400.0, 5.0 + 25.0 * random.f64()))
            .collect();
        let rate = |at: f64| match self {
            Self::Steady => 10.0,
            Self::Burst => {
                0.2 + bursts
                    .iter()
                    .filter(|&&(from, _)| (from..from + 20.0).contains(&at))
                    .map(|(_, rate)| rate)
                    .sum::<f64>()
            }
            Self::Ramp => 40.0 * (1.0 - (at / 3600.0 - 1.0).abs()),
            Self::Periodic => {
                if at % 900.0 < 60.0 {
                    10.0
                } else {
                    0.0
                }
            }
            Self::Spikes => {
                10.0 * bursts[..10]
                    .iter()
                    .filter(|&&(from, _)| (0.0..20.0).contains(&(at - from * 3.75)))
                    .count() as f64
            }
            Self::Sparse => 1.0 / 300.0,
            Self::LongTasks => 0.1,
            Self::Daily => 0.02 + 2.0 * (0.5 - 0.5 * (at / 86_400.0 * TAU).cos()).powi(2),
            Self::FlashCrowd => {
                2.0 + 58.0
                    * ((at - 3600.0) / 60.0).clamp(0.0, 1.0)
                    * (-(at - 3660.0).max(0.0) / 900.0).exp()
            }
        };
        let (hours, mean) = match self {
            Self::Steady | Self::Ramp => (2, 2.0),
            Self::Burst => (4, 2.0),
            Self::Periodic => (6, 3.0),
            Self::Sparse => (12, 10.0),
            Self::LongTasks => (6, 240.0),
            Self::Daily => (48, 15.0),
            Self::FlashCrowd => (2, 3.0),
            Self::Spikes => (15, 2.0),
        };
        let mean = task_time.unwrap_or(mean);

        // A Poisson process, whose rate is constant within each second.
        let mut tasks = Vec::new();
        for second in (0..hours * 3600).map(f64::from) {
            let (rate, mut at) = (rate(second), second);
            loop {
                at += -(1.0 - random.f64()).ln() / rate;
                if !(second..second + 1.0).contains(&at) {
                    break;
                }
                let normal = (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (TAU * random.f64()).cos();
                tasks.push(Task {
                    at,
                    duration: mean * (SIGMA * normal - SIGMA * SIGMA / 2.0).exp(),
                });
            }
        }
        tasks
    }
}

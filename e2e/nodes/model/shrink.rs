//! Makes a failing sequence short.

use std::time::{Duration, Instant};

/// Leaves out ever smaller pieces for as long as the rest still fails.
pub async fn shrink<T: Clone>(
    mut steps: Vec<T>,
    patience: Duration,
    mut fails: impl AsyncFnMut(&[T]) -> bool,
) -> Vec<T> {
    let (start, mut piece) = (Instant::now(), steps.len().div_ceil(2));
    while piece > 0 {
        let (before, mut at) = (steps.len(), 0);
        while at < steps.len() && start.elapsed() < patience {
            let rest = [&steps[..at], &steps[steps.len().min(at + piece)..]].concat();
            if fails(&rest).await { steps = rest } else { at += piece }
        }
        if piece > 1 || steps.len() == before {
            piece /= 2;
        }
    }
    steps
}

#[tokio::test]
async fn only_what_causes_the_failure_is_left() {
    let fails = async |steps: &[u32]| [3, 500, 998].iter().all(|cause| steps.contains(cause));
    assert_eq!(shrink(Vec::from_iter(0..1000), Duration::MAX, fails).await, [3, 500, 998]);
}

//! Turns what the masters have recorded of a volume, such as conflict copies and lost writes, into events.

use larder_protocol::pb::Notice;

use crate::report::NewEvent;

/// Passes on those after `last`, and moves `last` up to the first that fails. `write` gets a number that is the same
/// at each attempt, by which it keeps an event from being written twice if `last` is not stored.
pub async fn tell<F>(last: &mut String, notices: &[Notice], write: impl Fn(i64, NewEvent) -> F)
where
    F: Future<Output = bool>,
{
    let mut told: i64 = last.parse().unwrap_or(0);
    for notice in notices {
        if notice.time <= told {
            continue;
        }
        let missed =
            || NewEvent::new(true, "EventsMissed", "more happened than the masters keep; their log has it all");
        if notice.previous > told && !write(notice.previous, missed()).await
            || !write(notice.time, NewEvent::new(true, &notice.reason, &notice.message)).await
        {
            return;
        }
        (told, *last) = (notice.time, notice.time.to_string());
    }
}

#[cfg(test)]
mod tests {
    use parking_lot::Mutex;

    use super::*;

    /// What is written while the API server takes only numbers below `limit`.
    async fn written(last: &mut String, times: std::ops::Range<i64>, limit: i64) -> Vec<(i64, String)> {
        let notice = |time| Notice { time, previous: time - 1, reason: "WriteLost".into(), ..Notice::default() };
        let (notices, events) = (Vec::from_iter(times.map(notice)), Mutex::new(Vec::new()));
        let write = |number, event: NewEvent| {
            events.lock().extend((number < limit).then_some((number, event.reason)));
            std::future::ready(number < limit)
        };
        tell(last, &notices, write).await;
        events.into_inner()
    }

    #[tokio::test]
    async fn each_notice_is_told_once_although_a_write_fails_and_a_gap_is_told_too() {
        let (last, lost) = (&mut String::new(), |time| (time, "WriteLost".to_owned()));
        assert_eq!(written(last, 1..4, 2).await, [lost(1)]);
        assert_eq!(written(last, 1..4, 9).await, [lost(2), lost(3)]);
        assert_eq!(written(last, 1..4, 9).await, []);
        assert_eq!(written(last, 7..8, 9).await, [(6, "EventsMissed".to_owned()), lost(7)]);
    }
}

//! What the masters say of a volume, as a CacheMount's status.

use larder_crds::{CacheMountSpec, CacheMountStatus};
use larder_protocol::{
    pb::{Failure, VolumeStatus},
    policy::VolumeSpec,
};

use crate::{
    Problem,
    report::{NewEvent, rounded, set_condition},
};

pub fn source(spec: &CacheMountSpec) -> String {
    spec.url().unwrap_or("scratch").into()
}

/// Returns what should become events.
pub fn record(status: &mut CacheMountStatus, volume: &VolumeStatus) -> Vec<NewEvent> {
    let settings = VolumeSpec::from_json(&volume.spec).unwrap_or_default();
    let uploads = settings.source.is_some();
    status.mode = match (settings.read_only, uploads) {
        (true, _) => "readOnly".into(),
        (false, true) => settings.write_mode.to_string(),
        (false, false) => "cache".into(),
    };
    let reports = || volume.reports.values();
    status.cached_bytes = reports().map(|report| report.cached_bytes).sum();
    status.cached = rounded(status.cached_bytes);
    let (hits, opens) = reports().fold((0, 0), |(hits, opens), at| (hits + at.hits, opens + at.hits + at.misses));
    status.hit_ratio = if opens == 0 { "-".into() } else { format!("{:.2}", hits as f64 / opens as f64) };
    (status.dirty_bytes, status.pending_changes) = (volume.dirty_bytes, volume.pending_changes);
    status.conflicts = volume.conflicts;
    status.to_upload = if uploads { rounded(volume.dirty_bytes) } else { "-".into() };

    if !uploads {
        return Vec::new();
    }
    let failing = volume.upload_failure.as_ref().map(|Failure { message, .. }| {
        let kept = format!("{message} (the data is kept, and tried again)");
        match &*volume.holding_back {
            _ if settings.read_only => Problem::fault("ReadOnly", format!("changes from before wait: {message}")),
            "" => Problem::fault("UploadFailing", kept),
            held => Problem::fault("UploadFailing", format!("{kept}; {held}; see `larder queue`")),
        }
    });
    let outcome = failing.as_ref().map_or(Ok("no upload is failing"), Err);
    Vec::from_iter(set_condition(&mut status.conditions, "Uploading", status.observed_generation, outcome))
}

#[cfg(test)]
mod tests {
    use larder_protocol::pb::VolumeReport;

    use super::*;

    #[test]
    fn figures_are_summed_and_each_piece_of_news_is_told_once() {
        let report = VolumeReport { cached_bytes: 3 << 28, hits: 3, misses: 1, ..VolumeReport::default() };
        let volume = VolumeStatus {
            spec: r#"{"source": {"url": "s3://a"}}"#.into(),
            dirty_bytes: 10,
            conflicts: 2,
            holding_back: "shard holds back later changes".into(),
            upload_failure: Some(Failure { errno: libc::EACCES, message: "read-only key".into() }),
            reports: [("a".into(), report.clone()), ("b".into(), report)].into(),
            ..VolumeStatus::default()
        };
        let mut status = CacheMountStatus::default();
        let reasons: Vec<_> = record(&mut status, &volume).into_iter().map(|event| event.reason).collect();
        assert_eq!(reasons, ["UploadFailing"]);
        assert_eq!([&status.cached, &status.hit_ratio, &status.to_upload], ["1.5Gi", "0.75", "10"]);
        assert!(status.conflicts == 2 && status.conditions[0].message.contains("shard holds back"), "{status:?}");
        let before = status.clone();
        assert_eq!(record(&mut status, &volume), []);
        assert_eq!(status, before);
    }
}

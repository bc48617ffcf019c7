//! Conditions and events.

use std::collections::HashSet;

use k8s_openapi::{api::core::v1::Event, jiff::Timestamp};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{Patch, PatchParams, PostParams},
};
use larder_crds::{Condition, Object, Spec};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::{Problem, Result, apply::digest, problem::Kind};

const MAX_MESSAGE: usize = 1000;
const MAX_REMEMBERED: usize = 10_000;

pub struct Reporter {
    client: Client,
    sent: Mutex<HashSet<u64>>,
}

/// An event to be.
#[derive(Debug, Clone, PartialEq, Hash)]
pub struct NewEvent {
    pub warning: bool,
    pub reason: String,
    pub message: String,
}

impl NewEvent {
    pub fn new(warning: bool, reason: &str, message: &str) -> Self {
        let line = message.split_whitespace().collect::<Vec<_>>().join(" ");
        Self { warning, reason: reason.into(), message: line[..line.floor_char_boundary(MAX_MESSAGE)].into() }
    }
}

impl From<&Problem> for NewEvent {
    fn from(problem: &Problem) -> Self {
        Self::new(problem.kind == Kind::Fault, problem.reason, &problem.message)
    }
}

pub fn now() -> String {
    Timestamp::now().strftime("%Y-%m-%dT%H:%M:%SZ").to_string()
}

/// For a column of `kubectl get`.
pub fn rounded(bytes: u64) -> String {
    match bytes.checked_ilog2().unwrap_or(0) / 10 {
        0 => bytes.to_string(),
        power => {
            let unit = ["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"][power as usize - 1];
            format!("{:.1}{unit}", bytes as f64 / (1u64 << (10 * power)) as f64)
        }
    }
}

/// Records an outcome, whose `Ok` is the message for True. Returns the event that the change deserves, if any.
pub fn set_condition(
    conditions: &mut Vec<Condition>,
    name: &str,
    generation: i64,
    outcome: Result<&str, &Problem>,
) -> Option<NewEvent> {
    let event = outcome.map_or_else(NewEvent::from, |message| NewEvent::new(false, name, message));
    let status = if outcome.is_ok() { "True" } else { "False" };
    let condition = match conditions.iter().position(|condition| condition.r#type == name) {
        Some(index) => &mut conditions[index],
        None => conditions.push_mut(Condition { r#type: name.into(), ..Condition::default() }),
    };
    let changed = condition.reason != event.reason || (event.warning && condition.message != event.message);
    let routine = condition.status.is_empty() && outcome.is_ok() && name != "Ready";
    if condition.status != status {
        (condition.status, condition.last_transition_time) = (status.into(), now());
    }
    (condition.reason, condition.message) = (event.reason.clone(), event.message.clone());
    condition.observed_generation = generation;
    (changed && !routine).then_some(event)
}

pub fn holds(conditions: &[Condition], name: &str) -> bool {
    conditions.iter().any(|condition| condition.r#type == name && condition.status == "True")
}

impl Reporter {
    pub fn new(client: Client) -> Self {
        Self { client, sent: Mutex::default() }
    }

    /// Writes the status if it differs. The events follow only if `object` was current, so that none is doubled.
    pub async fn status<S: Spec>(
        &self,
        api: &Api<Object<S>>,
        object: &Object<S>,
        status: &S::Status,
        events: Vec<NewEvent>,
    ) -> Result<()> {
        if *status == object.status {
            return Ok(());
        }
        let mut status = json!(status);
        // Null removes a field. Some servers refuse an empty string.
        let fields = status.as_object_mut().into_iter().flat_map(|fields| fields.values_mut());
        fields.filter(|field| *field == "").for_each(|field| *field = Value::Null);
        let patch = json!({"metadata": {"resourceVersion": object.resource_version()}, "status": status});
        api.patch_status(&object.name_any(), &PatchParams::default(), &Patch::Merge(patch)).await?;
        for event in events {
            self.event(object, &event).await;
        }
        Ok(())
    }

    /// For objects that have no condition of ours to remember it by.
    pub async fn event_once(&self, about: &impl Resource<DynamicType = ()>, event: &NewEvent) {
        let fresh = {
            let mut sent = self.sent.lock();
            if sent.len() >= MAX_REMEMBERED {
                sent.clear();
            }
            sent.insert(digest(&(about.uid(), event)))
        };
        if fresh {
            self.event(about, event).await;
        }
    }

    /// An event that can't be written, as in a namespace that is being deleted, is only logged.
    pub async fn event(&self, about: &impl Resource<DynamicType = ()>, event: &NewEvent) {
        self.write_event(about, None, event).await;
    }

    /// The API server takes only one event with each `number`. Says whether it has this one now.
    pub async fn numbered_event(&self, about: &impl Resource<DynamicType = ()>, number: i64, event: NewEvent) -> bool {
        self.write_event(about, Some(format!("{}.{number:x}", about.uid().unwrap_or_default())), &event).await
    }

    async fn write_event(&self, about: &impl Resource<DynamicType = ()>, id: Option<String>, event: &NewEvent) -> bool {
        let (name, namespace) = (about.name_any(), about.namespace());
        tracing::info!(namespace, name, reason = event.reason, "{}", event.message);
        let now = k8s_openapi::apimachinery::pkg::apis::meta::v1::Time(Timestamp::now());
        let mut object = Event {
            involved_object: about.object_ref(&()),
            reason: Some(event.reason.clone()),
            message: Some(event.message.clone()),
            type_: Some(if event.warning { "Warning" } else { "Normal" }.into()),
            count: Some(1),
            first_timestamp: Some(now.clone()),
            last_timestamp: Some(now),
            ..Event::default()
        };
        object.source.get_or_insert_default().component = Some("larder-operator".into());
        object.metadata.generate_name = id.is_none().then(|| format!("{name}-"));
        object.metadata.name = id;
        let events = Api::<Event>::namespaced(self.client.clone(), namespace.as_deref().unwrap_or("default"));
        match events.create(&PostParams::default(), &object).await.map_err(Problem::from) {
            // It exists already.
            Ok(_) | Err(Problem { kind: Kind::Stale, .. }) => true,
            Err(problem) => {
                tracing::info!("can't write that event: {problem}");
                false
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_change_is_news() {
        let mut conditions = Vec::new();
        let fault = Problem::fault("Bad", "two\nlines");
        let event = set_condition(&mut conditions, "Ready", 1, Err(&fault));
        assert_eq!(event, Some(NewEvent { warning: true, reason: "Bad".into(), message: "two lines".into() }));
        let before = conditions.clone();
        assert_eq!(set_condition(&mut conditions, "Ready", 1, Err(&fault)), None);
        assert_eq!(conditions, before);
        assert!(set_condition(&mut conditions, "Ready", 2, Err(&Problem::fault("Bad", "other"))).is_some());
        assert!(!holds(&conditions, "Ready"));
        assert!(set_condition(&mut conditions, "Ready", 3, Ok("fine")).is_some_and(|event| !event.warning));
        assert!(holds(&conditions, "Ready") && conditions.len() == 1);
    }
}

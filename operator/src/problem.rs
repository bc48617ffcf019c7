//! Why a resource is not as it should be.

use larder_protocol::Error;

pub type Result<T, E = Problem> = std::result::Result<T, E>;

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct Problem {
    /// One word in CamelCase.
    pub reason: &'static str,
    /// The cause and the remedy.
    pub message: String,
    pub kind: Kind,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    /// Someone has to act.
    Fault,
    /// It is expected to pass.
    Waiting,
    /// We acted on an outdated copy. Nobody is told: the next attempt has the new one.
    Stale,
}

impl Problem {
    pub fn fault(reason: &'static str, message: impl Into<String>) -> Self {
        Self { reason, message: message.into(), kind: Kind::Fault }
    }

    pub fn waiting(reason: &'static str, message: impl Into<String>) -> Self {
        Self { reason, message: message.into(), kind: Kind::Waiting }
    }

    pub fn invalid(error: Error) -> Self {
        Self::fault("InvalidSpec", error.message)
    }
}

impl From<kube::Error> for Problem {
    fn from(error: kube::Error) -> Self {
        let (kind, message) = match error {
            kube::Error::Api(status) if status.code == 409 => (Kind::Stale, status.message),
            kube::Error::Api(status) => (Kind::Fault, status.message),
            other => (Kind::Fault, other.to_string()),
        };
        Self { reason: "KubernetesError", message, kind }
    }
}

/// For answers from the masters.
impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match error.errno {
            // Without the transport's own words, which change from one attempt to the next.
            Error::UNAVAILABLE => {
                Self::waiting("NoMaster", "no master answers; if this lasts, see `kubectl describe cacheclusters`")
            }
            libc::EINVAL => Self::invalid(error),
            libc::EBUSY => Self::waiting("InUse", error.message),
            _ => Self::fault("Refused", error.message),
        }
    }
}

/// Other problems go into the resource's status.
pub fn fail_if_stale(outcome: &Result<()>) -> Result<()> {
    outcome.clone().or_else(|problem| if problem.kind == Kind::Stale { Err(problem) } else { Ok(()) })
}

/// None if the masters know no such thing.
pub fn if_found<T>(answer: Result<T, Error>) -> Result<Option<T>> {
    answer.map(Some).or_else(|error| if error.errno == libc::ENOENT { Ok(None) } else { Err(error.into()) })
}

/// Takes "not found" for success.
pub fn or_gone<T>(outcome: kube::Result<T>) -> Result<()> {
    match outcome {
        Err(kube::Error::Api(status)) if status.code == 404 => Ok(()),
        other => Ok(other.map(drop)?),
    }
}

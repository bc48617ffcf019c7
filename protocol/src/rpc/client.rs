//! Finds the leading master, and repeats a call until it answers.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};
use tonic::{Request, Response, Status, transport::Channel};

use crate::{
    Error, Result,
    net::{MAX_MESSAGE, Network},
    observe::{self, Stage},
    pb::{self, admin_client::AdminClient, lifecycle_client::LifecycleClient, master_client::MasterClient},
    types::error::LEADER_KEY,
};

/// Five masters, and room for those that a scale-up or a rename adds.
const MAX_ADDRESSES: usize = 16;

#[derive(Clone)]
pub struct Masters {
    network: Network,
    known: Arc<Mutex<Known>>,
}

struct Known {
    channels: Vec<(String, Channel)>,
    leader: usize,
}

impl Masters {
    /// Any one live master among `addresses` is enough: it names the leader.
    pub fn new(network: Network, addresses: &[String]) -> Result<Self> {
        if addresses.is_empty() {
            return Err(Error::invalid("no master address was given"));
        }
        let channels = addresses.iter().map(|at| Ok((at.clone(), network.channel(at)?))).collect::<Result<_>>()?;
        Ok(Self { network, known: Arc::new(Mutex::new(Known { channels, leader: 0 })) })
    }

    /// Fails with `Error::UNAVAILABLE` if no leader answers within `timeout`.
    pub async fn call<T, F>(&self, timeout: Duration, send: impl Fn(MasterClient<Channel>) -> F) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        self.repeat(timeout, |channel| send(MasterClient::new(channel).max_decoding_message_size(MAX_MESSAGE))).await
    }

    /// Whether the only master runs in this process, which is then its only node too.
    pub fn is_within_process(&self) -> bool {
        self.network.local_master().is_some()
    }

    /// One try at a change, for use within `call`.
    pub async fn mutate(
        &self,
        mut client: MasterClient<Channel>,
        request: pb::MutateRequest,
    ) -> Result<Response<pb::MutateReply>, Status> {
        match self.network.local_master() {
            Some(master) => {
                observe::rpc::client("/larder.v1.Master/Mutate", master.mutate(Request::new(request))).await
            }
            None => client.mutate(request).await,
        }
    }

    /// As `call`, for the Admin service.
    pub async fn admin<T, F>(&self, timeout: Duration, send: impl Fn(AdminClient<Channel>) -> F) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        self.repeat(timeout, |channel| send(AdminClient::new(channel).max_decoding_message_size(MAX_MESSAGE))).await
    }

    pub async fn status(&self, timeout: Duration) -> Result<pb::StatusReply> {
        self.admin(timeout, |mut admin| async move { admin.status(pb::StatusRequest {}).await }).await
    }

    /// As `call`, for the Lifecycle service.
    pub async fn lifecycle<T, F>(&self, timeout: Duration, send: impl Fn(LifecycleClient<Channel>) -> F) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        self.repeat(timeout, |channel| send(LifecycleClient::new(channel).max_decoding_message_size(MAX_MESSAGE))).await
    }

    /// As `call`, for any service.
    pub async fn repeat<T, F>(&self, timeout: Duration, send: impl Fn(Channel) -> F) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let _pauses_too = Stage::Master.begin();
        let deadline = Instant::now() + timeout;
        let mut pause = Duration::from_millis(5);
        let mut cause = String::from("timed out");
        while Instant::now() < deadline {
            let (index, channel) = {
                let known = self.known.lock();
                (known.leader, known.channels[known.leader].1.clone())
            };
            let status = match timeout_at(deadline, send(channel)).await {
                Ok(Ok(response)) => return Ok(response.into_inner()),
                Ok(Err(status)) => status,
                Err(_) => {
                    self.try_next(index, None);
                    break;
                }
            };
            let hint = status.metadata().get(LEADER_KEY).and_then(|value| value.to_str().ok()).map(str::to_owned);
            let error = Error::from(status);
            if error.errno != Error::UNAVAILABLE {
                return Err(error);
            }
            cause = error.message;
            self.try_next(index, hint);
            sleep(pause).await;
            pause = (pause * 2).min(Duration::from_millis(200));
        }
        Err(Error::new(Error::UNAVAILABLE, format!("no master answers: {cause}")))
    }

    fn try_next(&self, failed: usize, hint: Option<String>) {
        let mut known = self.known.lock();
        if known.leader != failed {
            return;
        }
        known.leader = (failed + 1) % known.channels.len();
        let Some(hint) = hint else { return };
        if let Some(index) = known.channels.iter().position(|(address, _)| *address == hint) {
            known.leader = index;
        } else if known.channels.len() < MAX_ADDRESSES
            && let Ok(channel) = self.network.channel(&hint)
        {
            known.leader = known.channels.len();
            known.channels.push((hint, channel));
        }
    }
}

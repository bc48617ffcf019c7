//! This node's session with the master: the lease, and calls made under it.

use std::{
    collections::VecDeque,
    future::poll_fn,
    pin::pin,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    task::Poll,
    time::Duration,
};

use larder_data::interrupt::interruptible;
use larder_protocol::{
    Error as WireError,
    client::Masters,
    observe::Stage,
    pb::{lifecycle_client::LifecycleClient, master_client::MasterClient},
};
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep_until, timeout, timeout_at},
};
use tonic::{Response, Status, transport::Channel};

use crate::{Error, Result};

/// Covers clock drift, and the time between our answer and a frontend starting its timeout.
const MARGIN: f64 = 0.05;
const RECALLS_KEPT: usize = 1024;

/// One try at an RPC, with a request that is made anew for each. `|session|` is for the calls that are made under one.
#[macro_export]
macro_rules! rpc {
    ($method:ident, |$session:pat_param| $request:expr) => {
        |mut master, $session| {
            let request = $request;
            async move { master.$method(request).await }
        }
    };
    ($method:ident, $request:expr) => {
        |mut master| {
            let request = $request;
            async move { master.$method(request).await }
        }
    };
}

pub struct Session {
    pub masters: Masters,
    pub grace: Duration,
    /// 0 while there is none.
    id: watch::Sender<u64>,
    deadline: watch::Sender<Instant>,
    /// A recall can overtake the answer that grants its token.
    recalls: Mutex<VecDeque<u64>>,
    /// As the latest leader has said.
    holds_unfinished: AtomicBool,
}

impl Session {
    pub fn new(masters: Masters, grace: Duration) -> Self {
        let (id, deadline) = (watch::Sender::new(0), watch::Sender::new(Instant::now()));
        Self { masters, grace, id, deadline, recalls: Mutex::default(), holds_unfinished: true.into() }
    }

    pub fn note_recall(&self, grant: u64) {
        let mut recalls = self.recalls.lock();
        recalls.truncate(RECALLS_KEPT);
        recalls.push_front(grant);
    }

    pub fn was_recalled(&self, grant: u64) -> bool {
        self.recalls.lock().contains(&grant)
    }

    /// Whether the master keeps what is published unfinished from the source.
    pub fn holds_unfinished(&self) -> bool {
        self.holds_unfinished.load(Relaxed)
    }

    pub fn set_holds_unfinished(&self, holds: bool) {
        self.holds_unfinished.store(holds, Relaxed);
    }

    pub fn id(&self) -> u64 {
        *self.id.borrow()
    }

    pub fn begin(&self, id: u64) {
        self.id.send_replace(id);
    }

    pub fn end(&self, id: u64) {
        self.id.send_if_modified(|current| *current == id && std::mem::take(current) == id);
    }

    pub async fn ended(&self, id: u64) {
        let _ = self.id.subscribe().wait_for(|current| *current != id).await;
    }

    /// `sent` is when the request left, which is before the master started counting.
    pub fn extend(&self, sent: Instant, lease_ms: u64) {
        self.deadline.send_replace(sent + Duration::from_millis(lease_ms).mul_f64(1.0 - MARGIN));
    }

    /// When the lease ends or ended.
    pub fn deadline(&self) -> Instant {
        *self.deadline.borrow()
    }

    /// Waits for a lease, and says when it ends.
    pub async fn leased(&self) -> Result<Instant> {
        let deadline = self.deadline();
        if deadline > Instant::now() {
            return Ok(deadline);
        }
        let _wait = Stage::Master.begin();
        let mut renewals = self.deadline.subscribe();
        match timeout(self.grace, renewals.wait_for(|deadline| *deadline > Instant::now())).await {
            Ok(Ok(deadline)) => Ok(*deadline),
            _ => Err(self.gave_up()),
        }
    }

    /// `None` if the lease ends first. The clock is read before each step of `work`: after a freeze, a timer that
    /// has run out may be noticed only later.
    pub async fn while_leased<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let (mut work, mut end) = (pin!(work), pin!(sleep_until(self.deadline())));
        poll_fn(|context| {
            loop {
                let deadline = self.deadline();
                if deadline <= Instant::now() {
                    return Poll::Ready(None);
                }
                if end.deadline() != deadline {
                    end.as_mut().reset(deadline);
                }
                if end.as_mut().poll(context).is_pending() {
                    return work.as_mut().poll(context).map(Some);
                }
            }
        })
        .await
    }

    /// Repeats a call across failovers and new sessions, for up to the grace period.
    pub async fn call<T, F: Answer<T>>(&self, send: impl Fn(MasterClient<Channel>, u64) -> F) -> Result<T> {
        Ok(self.call_in_session(send).await?.1)
    }

    /// As `call`, for a question that the master may have to put to the source. It is dropped if its caller is killed.
    pub async fn ask<T, F: Answer<T>>(&self, send: impl Fn(MasterClient<Channel>, u64) -> F) -> Result<T> {
        match interruptible(Box::pin(self.call_until_deadline(send))).await {
            // A master that renews the lease is not the one that is silent.
            Err(Error::Refused(error)) if error.errno == WireError::UNAVAILABLE && self.deadline() > Instant::now() => {
                Err(Error::Outage(WireError::io("the master has no answer from the source").temporary()))
            }
            answer => Ok(answer.map_err(for_application)?.1),
        }
    }

    /// Also says which session the answer belongs to.
    pub async fn call_in_session<T, F: Answer<T>>(
        &self,
        send: impl Fn(MasterClient<Channel>, u64) -> F,
    ) -> Result<(u64, T)> {
        // Boxed, so that the many requests that never call the master don't carry room for it.
        Box::pin(self.call_until_deadline(send)).await.map_err(for_application)
    }

    /// As `call`, for the Lifecycle service, which needs no session.
    pub async fn lifecycle<T, F: Answer<T>>(&self, send: impl Fn(LifecycleClient<Channel>) -> F) -> Result<T> {
        self.lifecycle_within(self.grace, send).await
    }

    pub async fn lifecycle_within<T, F: Answer<T>>(
        &self,
        timeout: Duration,
        send: impl Fn(LifecycleClient<Channel>) -> F,
    ) -> Result<T> {
        self.masters.lifecycle(timeout, send).await.map_err(|error| for_application(error.into()))
    }

    async fn call_until_deadline<T, F: Answer<T>>(
        &self,
        send: impl Fn(MasterClient<Channel>, u64) -> F,
    ) -> Result<(u64, T)> {
        // A change may wait a whole lease for a node that is cut off, however short the grace period is.
        let deadline = Instant::now().max(self.deadline()) + self.grace;
        let mut ids = self.id.subscribe();
        loop {
            let id = match timeout_at(deadline, ids.wait_for(|id| *id != 0)).await {
                Ok(Ok(id)) => *id,
                _ => return Err(self.gave_up()),
            };
            let left = deadline.saturating_duration_since(Instant::now());
            let answer = tokio::select! {
                biased;
                answer = self.masters.call(left, |master| send(master, id)) => answer,
                () = self.ended(id) => continue,
            };
            match answer {
                Err(error) if error.errno == WireError::NO_SESSION => self.end(id),
                answer => return Ok((id, answer?)),
            }
        }
    }

    fn gave_up(&self) -> Error {
        Error::NoMaster(format!("no master has answered for {:?}", self.grace))
    }
}

/// What [`rpc!`] makes.
pub trait Answer<T>: Future<Output = Result<Response<T>, Status>> {}

impl<T, F: Future<Output = Result<Response<T>, Status>>> Answer<T> for F {}

fn for_application(error: Error) -> Error {
    match error {
        Error::Refused(error) if error.errno == WireError::UNAVAILABLE => Error::NoMaster(error.message),
        error => error,
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn work_takes_no_step_after_a_freeze_that_outlasts_the_lease() {
        let session = Session::new(Masters::new(Default::default(), &["unix:/none".into()]).unwrap(), Duration::ZERO);
        let steps = Cell::new(0);
        let mut work = pin!(session.while_leased(poll_fn(|_| {
            steps.set(steps.get() + 1);
            Poll::<()>::Pending
        })));
        for _ in 0..2 {
            session.extend(Instant::now(), 1000);
            tokio::time::advance(Duration::from_millis(900)).await;
            assert!(futures::poll!(&mut work).is_pending());
        }
        tokio::time::advance(Duration::from_secs(60)).await;
        assert_eq!((futures::poll!(work), steps.get()), (Poll::Ready(None), 2));
    }
}

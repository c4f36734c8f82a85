//! One client, with the threads and handles that were started from it.

use std::path::Path;
use std::sync::{Arc, Weak};
use std::task::{Poll, Waker};

use arma_client::{Client, Error, Sender, Session, Sessions, SubmitOptions};

use crate::{Blocks, Failure, Handle, ReadPlan, Receipt, Result, on_thread, poll_once};

/// Its threads start when they are first needed, and again after they have failed for good.
pub struct Connection {
    client: Client,
    options: SubmitOptions,
    started: Handle<Started>,
}

#[derive(Default)]
struct Started {
    sender: Option<Sender>,
    sessions: Option<Sessions>,
    children: Vec<Weak<dyn Close>>,
}

trait Close: Send + Sync {
    fn close(&self);
}

impl<T: Send> Close for Handle<T> {
    fn close(&self) {
        drop(self.take());
    }
}

type Sent = Poll<std::result::Result<Receipt, Error>>;

/// Where payloads are sent.
#[derive(Clone)]
pub enum Outlet {
    Session(Arc<Handle<Session>>),
    Plain(Arc<Connection>),
}

impl Connection {
    pub fn open(folder: &Path, key: Option<&Path>, options: SubmitOptions) -> Result<Arc<Self>> {
        let client = match key {
            Some(key) => Client::open_with_key(folder, key)?,
            None => Client::open(folder)?,
        };
        Ok(Arc::new(Self { client, options, started: Handle::new("client", Started::default()) }))
    }

    /// Also closes its sessions and readers. Its threads go on for as long as a receipt lives.
    pub fn close(&self) -> Result<()> {
        let children = self.started.take()?.children;
        children.iter().filter_map(Weak::upgrade).for_each(|child| child.close());
        Ok(())
    }

    /// Runs one of the client's blocking calls.
    pub async fn ask<T: Send + 'static>(
        &self,
        call: impl FnOnce(&Client) -> std::result::Result<T, Error> + Send + 'static,
    ) -> Result<T> {
        let client = self.started.with(|_| self.client.clone())?;
        self.started.during(on_thread(move || Ok(call(&client)?))).await
    }

    /// Starts the thread for plain transactions, if need be. That may have to ask the network about the key.
    pub async fn sender(&self) -> Result<Sender> {
        self.start(|it| &mut it.sender, Sender::has_failed, Client::sender).await
    }

    pub async fn open_session(&self, name: &str) -> Result<Arc<Handle<Session>>> {
        let sessions =
            self.start(|it| &mut it.sessions, Sessions::has_failed, Client::sessions).await?;
        let session = self.started.during(async { Ok(sessions.open_async(name).await?) }).await?;
        self.adopt("session", session)
    }

    pub async fn end_session(&self, session: &Handle<Session>) -> Result<()> {
        let session = session.take()?;
        self.started.during(async { Ok(session.close_async().await?) }).await
    }

    pub async fn open_reader(&self, plan: ReadPlan) -> Result<Arc<Handle<Blocks>>> {
        self.adopt("reader", self.ask(move |client| plan.start(client)).await?)
    }

    async fn start<T: Clone + Send + 'static>(
        &self,
        slot: fn(&mut Started) -> &mut Option<T>,
        has_failed: fn(&T) -> bool,
        make: fn(&Client, SubmitOptions) -> std::result::Result<T, Error>,
    ) -> Result<T> {
        let working = self.started.with(|started| {
            slot(started).take_if(|it| has_failed(it));
            slot(started).clone()
        })?;
        if let Some(working) = working {
            return Ok(working);
        }
        let options = self.options.clone();
        let fresh = self.ask(move |client| make(client, options)).await?;
        self.started.with(|started| slot(started).get_or_insert(fresh).clone())
    }

    fn adopt<T: Send + 'static>(&self, what: &'static str, value: T) -> Result<Arc<Handle<T>>> {
        let handle = Arc::new(Handle::new(what, value));
        self.started.with(|Started { children, .. }| {
            if children.len() == children.capacity() {
                children.retain(|child| child.strong_count() > 0);
            }
            children.push(Arc::downgrade(&handle) as Weak<dyn Close>);
        })?;
        Ok(handle)
    }
}

impl Outlet {
    /// Sends the payloads in turn, and waits while memory is full. It stops at the first that fails.
    /// `keep` gets the receipts in their order, before any wait. If the future is dropped, those without a receipt were not sent.
    pub async fn send<'a>(
        &self,
        payloads: impl Iterator<Item = &'a [u8]>,
        mut keep: impl FnMut(Vec<Receipt>),
    ) -> Result<()> {
        let mut payloads = payloads.peekable();
        let mut send_each = |send: &dyn Fn(&[u8]) -> Sent| {
            let (mut receipts, mut outcome) =
                (Vec::with_capacity(payloads.size_hint().0), Poll::Ready(Ok(())));
            while let (Poll::Ready(Ok(())), Some(payload)) = (&outcome, payloads.peek()) {
                outcome = send(payload).map_err(Failure::from).map_ok(|receipt| {
                    receipts.push(receipt);
                    payloads.next();
                });
            }
            keep(receipts);
            outcome
        };
        match self {
            Self::Session(session) => {
                let poll = |session: &mut Session, waker: &Waker| {
                    send_each(&|it| {
                        poll_once(session.send_async(it), waker).map_ok(Receipt::InSession)
                    })
                };
                session.until(poll).await
            }
            Self::Plain(connection) => {
                let sender = connection.sender().await?;
                let poll = |_: &mut Started, waker: &Waker| {
                    send_each(&|it| poll_once(sender.send_async(it), waker).map_ok(Receipt::Plain))
                };
                connection.started.until(poll).await
            }
        }
    }
}

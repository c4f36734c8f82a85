//! Runs a real log's futures on a simulated disk.

use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use arma_roles::node::{Ticket, Write};
use arma_storage::{Log, LogError, Options, Records, Recovered, Span};

use crate::disk::Folder;

pub(super) enum Done {
    Opened(Recovered),
    Synced(Ticket),
    Read(Ticket, Records),
    Chore,
}

type Task = Pin<Box<dyn Future<Output = Result<(Rc<Log<Folder>>, Done), LogError>>>>;

/// Dropping it abandons every operation where it stands, as a crash does.
pub(super) struct LogTasks {
    /// `None` until it is open.
    log: Option<Rc<Log<Folder>>>,
    tasks: Vec<Task>,
    waiting: VecDeque<(Ticket, Write)>,
    is_writing: bool,
    has_chore: bool,
}

impl LogTasks {
    pub(super) fn open(folder: Folder, options: Options) -> Self {
        let open: Task = Box::pin(async move {
            let (log, recovered) = Log::open(folder, options).await?;
            Ok((Rc::new(log), Done::Opened(recovered)))
        });
        Self {
            log: None,
            tasks: vec![open],
            waiting: VecDeque::new(),
            is_writing: false,
            has_chore: false,
        }
    }

    pub(super) fn write(&mut self, ticket: Ticket, write: Write) {
        self.waiting.push_back((ticket, write));
    }

    pub(super) fn read(&mut self, ticket: Ticket, span: Span) {
        let log = self.log.clone().expect("a node starts only once its logs are open");
        self.tasks.push(Box::pin(async move {
            let run = log.read(span).await;
            Ok((log, Done::Read(ticket, run)))
        }));
    }

    /// Lets every task run as far as the disk allows, and gives those that ended.
    pub(super) fn advance(&mut self) -> Result<Vec<Done>, LogError> {
        let (mut context, mut ended) = (Context::from_waker(Waker::noop()), Vec::new());
        self.start_writing();
        let mut at = 0;
        while let Some(task) = self.tasks.get_mut(at) {
            let Poll::Ready(outcome) = task.as_mut().poll(&mut context) else {
                at += 1;
                continue;
            };
            drop(self.tasks.remove(at));
            let (log, done) = outcome?;
            self.log = Some(log);
            self.is_writing &= !matches!(done, Done::Synced(_));
            self.has_chore &= !matches!(done, Done::Chore);
            ended.push(done);
            self.start_writing();
            self.start_chore();
            // An earlier task may have waited for this one.
            at = 0;
        }
        Ok(ended)
    }

    fn start_chore(&mut self) {
        if let Some(log) = self.log.clone().filter(|log| !self.has_chore && log.has_chores()) {
            self.has_chore = true;
            self.tasks
                .push(Box::pin(async move { log.do_chore().await.map(|_| (log, Done::Chore)) }));
        }
    }

    /// Appends that wait together share one sync.
    fn start_writing(&mut self) {
        let Some(log) = self.log.clone().filter(|_| !self.is_writing) else { return };
        let Some((mut ticket, write)) = self.waiting.pop_front() else { return };
        let mut further = Vec::new();
        while matches!(write, Write::Append(_))
            && let Some((later, Write::Append(entry))) = self.waiting.front()
        {
            ticket = *later;
            further.push(entry.clone());
            self.waiting.pop_front();
        }
        self.is_writing = true;
        self.tasks.push(Box::pin(async move {
            match write {
                Write::Append(entry) => log.append(&[vec![entry], further].concat()).await?,
                Write::Mend { first, records } => log.mend(first, &records).await?,
                Write::Prune { below } => log.prune(below).await?,
            }
            Ok((log, Done::Synced(ticket)))
        }));
    }
}

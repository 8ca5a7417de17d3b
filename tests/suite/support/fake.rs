//! A resource that exists only in memory, and fails on request.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use scopepool::manager::{Begin, Condition, Failure, Outcome, Savepoint};
use scopepool::pool::Builder;
use scopepool::{Credentials, Error, ErrorKind, Handle, Manager, Pool};
use tokio::time::Instant;

#[derive(Clone, Copy, Debug)]
pub enum Mishap {
    Fail(ErrorKind),
    Panic,
    Hang,
    Take(Duration),
}

#[derive(Debug, Default)]
pub struct Record {
    pub user: Option<String>,
    pub closed: bool,
    pub broken: bool,
    /// Who set session state.
    pub dirty: Option<u64>,
    /// The open transaction's `token` setting.
    pub transaction: Option<u64>,
    pub pending: Vec<u64>,
    savepoints: Vec<usize>,
}

#[derive(Default)]
pub struct World {
    /// Every connection ever opened; its index is its id.
    pub connections: Vec<Record>,
    pub mishaps: HashMap<&'static str, Mishap>,
    pub calls: Vec<(&'static str, Instant)>,
    pub committed: Vec<u64>,
    /// Tokens of transactions whose connection was closed under them, though it was sound.
    pub cut_short: Vec<u64>,
}

#[derive(Clone, Default)]
pub struct Fake {
    world: Arc<Mutex<World>>,
    pub without_transactions: bool,
    pub one_active_handle: bool,
}

impl Fake {
    pub fn world(&self) -> MutexGuard<'_, World> {
        self.world.lock().unwrap()
    }

    pub fn builder(&self, size: usize) -> Builder<Self> {
        super::logs::install();
        Pool::builder(self.clone()).max_size(size)
    }

    pub fn pool(&self, size: usize) -> Pool<Self> {
        self.builder(size).build().unwrap()
    }

    pub fn suffer(&self, method: &'static str, mishap: Mishap) {
        self.world().mishaps.insert(method, mishap);
    }

    pub fn heal(&self) {
        self.world().mishaps.clear();
    }

    pub fn calls(&self, method: &str) -> Vec<Instant> {
        self.world().calls.iter().filter(|(name, _)| *name == method).map(|(_, at)| *at).collect()
    }

    /// The ids of the connections that are open.
    pub fn open(&self) -> Vec<usize> {
        self.world()
            .connections
            .iter()
            .enumerate()
            .filter(|(_, record)| !record.closed)
            .map(|(id, _)| id)
            .collect()
    }

    fn panic_if_asked(&self, method: &str) {
        let mishap = self.world().mishaps.get(method).copied();
        if let Some(Mishap::Panic) = mishap {
            std::panic::resume_unwind(Box::new("on purpose"));
        }
    }

    async fn call(&self, method: &'static str) -> Result<(), Error> {
        self.world().calls.push((method, Instant::now()));
        self.panic_if_asked(method);
        let mishap = self.world().mishaps.get(method).copied();
        match mishap {
            Some(Mishap::Fail(kind)) => return Err(Error::new(kind, format!("{method} failed on purpose"))),
            Some(Mishap::Hang) => std::future::pending().await,
            Some(Mishap::Take(time)) => tokio::time::sleep(time).await,
            _ => {}
        }
        Ok(())
    }

    /// Works on a connection that is neither broken nor closed.
    pub fn touch<T>(&self, id: usize, change: impl FnOnce(&mut Record) -> T) -> Result<T, Error> {
        let record = &mut self.world().connections[id];
        if record.broken || record.closed {
            Err(Error::new(ErrorKind::ConnectionLost, "it is broken"))
        } else {
            Ok(change(record))
        }
    }

    async fn act<T>(
        &self,
        method: &'static str,
        id: usize,
        change: impl FnOnce(&mut Record) -> T,
    ) -> Result<T, Error> {
        self.call(method).await?;
        self.touch(id, change)
    }

    fn end(record: &mut Record) -> Vec<u64> {
        (record.transaction, record.savepoints) = (None, Vec::new());
        std::mem::take(&mut record.pending)
    }
}

impl Manager for Fake {
    type Connection = usize;

    async fn connect(&self, credentials: Option<&Credentials>) -> Result<usize, Error> {
        self.call("connect").await?;
        let connections = &mut self.world().connections;
        connections.push(Record { user: credentials.map(|given| given.user().into()), ..Record::default() });
        Ok(connections.len() - 1)
    }

    async fn check(&self, id: &usize) -> Result<(), Error> {
        self.act("check", *id, |_| ()).await
    }

    fn fault(&self, _: &usize) -> Option<Error> {
        self.panic_if_asked("fault");
        None
    }

    fn condition(&self, id: &usize) -> Condition {
        self.panic_if_asked("condition");
        match &self.world().connections[*id] {
            Record { transaction: Some(_), .. } => Condition::InTransaction,
            Record { dirty: Some(_), .. } => Condition::Dirty,
            _ => Condition::Clean,
        }
    }

    fn classify(&self, _: &usize, error: &Error) -> Failure {
        self.panic_if_asked("classify");
        match error.kind() {
            ErrorKind::ConnectionLost => Failure::Fatal,
            ErrorKind::Stale => Failure::Session,
            _ => Failure::Ordinary,
        }
    }

    async fn interrupt(&self, id: &usize) -> Result<(), Error> {
        self.act("interrupt", *id, |_| ()).await
    }

    async fn reset(&self, id: &usize) -> Result<(), Error> {
        self.act("reset", *id, |record| record.dirty = None).await
    }

    async fn disconnect(&self, id: &usize) {
        let cut = self.touch(*id, |record| record.transaction).ok().flatten();
        self.world().cut_short.extend(cut);
        let _closed_in_any_case = self.call("disconnect").await;
        self.world().connections[*id].closed = true;
    }

    fn has_transactions(&self) -> bool {
        !self.without_transactions
    }

    fn can_pipeline(&self) -> bool {
        true
    }

    fn one_active_handle(&self) -> bool {
        self.one_active_handle
    }

    async fn begin(&self, id: &usize, begin: &Begin) -> Result<(), Error> {
        let token = begin.settings().first().map_or(0, |(_, token)| token.parse().unwrap());
        self.act("begin", *id, |record| assert_eq!(record.transaction.replace(token), None)).await
    }

    async fn commit(&self, id: &usize) -> Result<(), Error> {
        let written = self.act("commit", *id, Self::end).await?;
        self.world().committed.extend(written);
        Ok(())
    }

    async fn rollback(&self, id: &usize) -> Result<(), Error> {
        self.act("rollback", *id, Self::end).await.map(drop)
    }

    async fn savepoint(&self, id: &usize, _: &Savepoint) -> Result<(), Error> {
        self.act("savepoint", *id, |record| record.savepoints.push(record.pending.len())).await
    }

    async fn close_savepoint(&self, id: &usize, _: &Savepoint, outcome: Outcome) -> Result<(), Error> {
        let close = |record: &mut Record| {
            let mark = record.savepoints.pop().expect("a savepoint is open");
            record.pending.truncate(if outcome == Outcome::Rollback { mark } else { usize::MAX });
        };
        self.act("close_savepoint", *id, close).await
    }
}

/// The id of the connection that a handle resolves to.
pub async fn id(handle: &Handle<Fake>) -> Result<usize, Error> {
    handle.run(async |id| Ok(*id)).await
}

pub async fn id_from(pool: &Pool<Fake>) -> Result<usize, Error> {
    id(&pool.get().await?).await
}

pub async fn fail(handle: &Handle<Fake>, kind: ErrorKind) {
    handle.run(async |_| Err::<(), _>(Error::new(kind, "on purpose"))).await.unwrap_err();
}

/// Opens `count` connections and leaves them free, the lowest id longest unused.
pub async fn fill(pool: &Pool<Fake>, count: usize) {
    let mut held = Vec::new();
    for _ in 0..count {
        held.push(pool.get_unshareable().await.unwrap());
    }
}

/// On a paused clock, lets every task run until it waits.
pub async fn settle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

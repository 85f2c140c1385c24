//! One connection, on which every request has a time limit at both ends.
//!
//! When a link is cut, the server may not learn of it for hours. Its backend is then an orphan that
//! holds its locks. Each transaction sets timeouts that make an orphan let go. PostgreSQL applies none
//! of them while it waits for the rest of a request, such as COPY's data. So each request states its
//! limit in a comment, and the next connection ends any backend that has waited for longer than that.
//!
//! Requests that are awaited together share a round trip.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures::SinkExt;
use futures::future::{join, join_all};
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Error, Row, Statement};

use crate::support::clock::Clock;

/// PostgreSQL's timeouts are 32-bit milliseconds.
const MAX_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

/// The first query on a connection. It asks for the [`ServerRole`] and the [`Backend`], and sets TCP keepalives.
///
/// The keepalives free an idle backend whose gateway has vanished. They are the only settings that
/// outlast a transaction, and do no harm to a connection that a pooler passes on.
const GREETING: &str = "\
    SELECT pg_is_in_recovery(), current_setting('transaction_read_only') = 'on', pg_backend_pid(), \
    (SELECT extract(epoch FROM backend_start)::text FROM pg_stat_get_activity(pg_backend_pid())), \
    set_config('tcp_keepalives_idle', '30', false), set_config('tcp_keepalives_interval', '10', false), \
    set_config('tcp_keepalives_count', '6', false)";

/// Ends each backend of ours that has waited for its client for longer than the comment in its last request says.
///
/// A backend that is idle between transactions may belong to a live gateway. It is ended only if it is the one that
/// this gateway has abandoned, whose id is `$1` and whose start is `$2`.
const END_ORPHANS: &str = "\
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity \
    WHERE usename = session_user AND datname = current_database() AND wait_event = 'ClientRead' \
    AND (state <> 'idle' OR (pid = $1 AND extract(epoch FROM backend_start)::text = $2)) \
    AND clock_timestamp() - state_change > \
        substring(query FROM '^/[*] edgehost waits ([0-9]{1,9}) ms')::int * interval '1 ms'";

pub type Parameter<'a> = (&'a (dyn ToSql + Sync), Type);

/// The server's process for one connection. Its start time tells it from a later one with the same id.
#[derive(Clone, Default)]
pub struct Backend {
    pid: i32,
    started: Option<String>,
}

/// What `target_session_attrs` asks about a server.
#[derive(Clone, Copy)]
pub struct ServerRole {
    pub is_standby: bool,
    pub is_read_only: bool,
}

/// A COPY that the server has parsed. Drop it before the transaction ends, or a pooler would pass it on.
pub struct PreparedCopy {
    commented_sql: String,
    statement: Statement,
}

/// Dropping it closes the socket, and so ends any transaction.
pub struct Connection {
    /// The server's URL without the login, for messages.
    pub address: String,
    pub backend: Backend,
    pub clock: Clock,
    /// The time limit for a request of ordinary size.
    pub base_timeout: Duration,
    /// The time limit for the next requests.
    current_timeout: Cell<Duration>,
    last_answer_at: Cell<Instant>,
    client: Client,
    /// The task that reads and writes the socket.
    socket: JoinHandle<()>,
    /// Statements that are sent just before the next request.
    queued: RefCell<Vec<String>>,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.socket.abort();
    }
}

/// Awaits two requests together. The first one's error is the cause of any error of the second.
pub async fn await_both<A, B>(
    first: impl Future<Output = Result<A>>,
    second: impl Future<Output = Result<B>>,
) -> Result<(A, B)> {
    let (first, second) = join(first, second).await;
    Ok((first?, second?))
}

/// Awaits many requests together, and reports the earliest error.
pub async fn await_all<T>(requests: impl IntoIterator<Item = impl Future<Output = Result<T>>>) -> Result<Vec<T>> {
    join_all(requests).await.into_iter().collect()
}

impl Connection {
    pub fn new(
        client: Client,
        socket: impl Future<Output = Result<(), Error>> + Send + 'static,
        address: &str,
        base_timeout: Duration,
        clock: &Clock,
    ) -> Self {
        let base_timeout = base_timeout.min(MAX_TIMEOUT);
        Self {
            address: address.to_owned(),
            backend: Backend::default(),
            clock: clock.clone(),
            base_timeout,
            current_timeout: Cell::new(base_timeout),
            last_answer_at: Cell::new(clock.instant()),
            client,
            socket: tokio::spawn(async { _ = socket.await }),
            queued: RefCell::default(),
        }
    }

    /// Asks what kind of server this is, and ends the orphans on it.
    ///
    /// `abandoned` is the backend of the connection that this one replaces.
    pub async fn greet(&mut self, abandoned: Option<&Backend>) -> Result<ServerRole> {
        let abandoned = abandoned.cloned().unwrap_or_default();
        let parameters: [Parameter<'_>; 2] = [(&abandoned.pid, Type::INT4), (&abandoned.started, Type::TEXT)];
        // A user who may not end backends can still deliver, so that request is allowed to fail.
        let (answer, _) = join(self.query_one(GREETING, &[]), self.query(END_ORPHANS, &parameters)).await;
        let answer = answer?;
        self.backend = Backend { pid: answer.try_get(2)?, started: answer.try_get(3)? };
        Ok(ServerRole { is_standby: answer.try_get(0)?, is_read_only: answer.try_get(1)? })
    }

    pub fn is_closed(&self) -> bool {
        self.client.is_closed()
    }

    /// Adds a statement to the next request, which reports its error.
    pub fn queue(&self, sql: impl Into<String>) {
        self.queued.borrow_mut().push(sql.into());
    }

    fn set_timeout(&self, limit: Duration) {
        self.current_timeout.set(limit);
        let limit_ms = limit.as_millis().max(1);
        self.queue(format!("SET LOCAL statement_timeout = {limit_ms}"));
        self.queue(format!("SET LOCAL idle_in_transaction_session_timeout = {limit_ms}"));
    }

    /// Gives the next requests of this transaction `factor` times the ordinary time limit.
    pub fn scale_timeout(&self, factor: usize) {
        let factor = u32::try_from(factor.max(1)).unwrap_or(u32::MAX);
        let limit = self.base_timeout.saturating_mul(factor).min(MAX_TIMEOUT);
        if limit != self.current_timeout.get() {
            self.set_timeout(limit);
        }
    }

    /// Queues the start of a transaction. Its settings are local, so that a pooler can pass the connection on.
    pub fn begin(&self) {
        // After waiting for a lock, a statement must see what the lock's holder has committed.
        self.queue("BEGIN ISOLATION LEVEL READ COMMITTED");
        // A deferred constraint would fail the commit, and not name its row.
        self.queue("SET CONSTRAINTS ALL IMMEDIATE");
        self.queue(format!("SET LOCAL lock_timeout = {}", (self.base_timeout / 2).as_millis().max(1)));
        self.set_timeout(self.base_timeout);
    }

    /// States the time limit in a comment before a statement, where [`END_ORPHANS`] finds it.
    fn with_timeout_comment(&self, sql: &str) -> String {
        format!("/* edgehost waits {} ms */ {sql}", self.current_timeout.get().as_millis())
    }

    /// Waits for the answer to a request. The time limit starts again whenever an earlier request is answered.
    async fn await_answer<T>(&self, request: impl Future<Output = Result<T, Error>>) -> Result<T> {
        // The margin lets the server's own timeout come first, since its error says more.
        let max_silence = self.current_timeout.get() + self.base_timeout / 4;
        let mut request = pin!(request);
        let mut time_left = max_silence;
        loop {
            if let Ok(answer) = timeout(time_left, &mut request).await {
                self.last_answer_at.set(self.clock.instant());
                return Ok(answer?);
            }
            let silence = self.clock.since(self.last_answer_at.get());
            ensure!(silence < max_silence, "no answer within {max_silence:?}");
            time_left = max_silence - silence;
        }
    }

    /// Sends what is queued and then a request, and waits for both.
    async fn request<T>(&self, request: impl Future<Output = Result<T, Error>>) -> Result<T> {
        let queued = self.queued.take();
        if queued.is_empty() {
            return self.await_answer(request).await;
        }
        let queued = self.with_timeout_comment(&queued.join("; "));
        let run_queued = self.await_answer(self.client.batch_execute(&queued));
        let ((), answer) = await_both(run_queued, self.await_answer(request)).await?;
        Ok(answer)
    }

    /// Runs one or more statements that take no parameters.
    pub async fn execute(&self, sql: &str) -> Result<()> {
        self.request(self.client.batch_execute(&self.with_timeout_comment(sql))).await
    }

    pub async fn query(&self, sql: &str, parameters: &[Parameter<'_>]) -> Result<Vec<Row>> {
        self.request(self.client.query_typed(&self.with_timeout_comment(sql), parameters)).await
    }

    pub async fn query_one(&self, sql: &str, parameters: &[Parameter<'_>]) -> Result<Row> {
        self.query(sql, parameters).await?.pop().context("a query gave no row")
    }

    /// Has the server parse a COPY. This takes no round trip if `earlier` is the same COPY, with the same limit.
    pub async fn prepare_copy(&self, sql: &str, earlier: Option<PreparedCopy>) -> Result<PreparedCopy> {
        let commented_sql = self.with_timeout_comment(sql);
        if let Some(earlier) = earlier.filter(|earlier| earlier.commented_sql == commented_sql) {
            return Ok(earlier);
        }
        let statement = self.request(self.client.prepare(&commented_sql)).await?;
        Ok(PreparedCopy { commented_sql, statement })
    }

    /// Runs a COPY, in two round trips. The requests of `then` follow the data, and share the second.
    pub async fn copy(&self, copy: &PreparedCopy, data: Bytes, then: impl Future<Output = Result<()>>) -> Result<()> {
        let mut sink = pin!(self.request(self.client.copy_in(&copy.statement)).await?);
        let send = async {
            sink.send(data).await?;
            sink.as_mut().finish().await
        };
        await_both(self.await_answer(send), then).await?;
        Ok(())
    }
}

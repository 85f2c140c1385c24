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
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures::SinkExt;
use futures::future::{join, join_all};
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout_at};
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Error, Row, Statement};

/// PostgreSQL's timeouts are 32-bit milliseconds.
const LONGEST_LIMIT: Duration = Duration::from_secs(24 * 3600);

/// The keepalives free an idle backend whose gateway has vanished. They are the only settings that
/// outlast a transaction, and do no harm to a connection that a pooler passes on.
const GREETING: &str = "\
    SELECT pg_is_in_recovery(), current_setting('transaction_read_only') = 'on', pg_backend_pid(), \
    (SELECT extract(epoch FROM backend_start)::text FROM pg_stat_get_activity(pg_backend_pid())), \
    set_config('tcp_keepalives_idle', '30', false), set_config('tcp_keepalives_interval', '10', false), \
    set_config('tcp_keepalives_count', '6', false)";

/// A backend that is idle between transactions may belong to a live gateway, unless it is `$1` and `$2`.
const END_ORPHANS: &str = "\
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity \
    WHERE usename = session_user AND datname = current_database() AND wait_event = 'ClientRead' \
    AND (state <> 'idle' OR (pid = $1 AND extract(epoch FROM backend_start)::text = $2)) \
    AND clock_timestamp() - state_change > \
        substring(query FROM '^/[*] edgehost waits ([0-9]{1,9}) ms')::int * interval '1 ms'";

pub type Parameter<'a> = (&'a (dyn ToSql + Sync), Type);

/// A server's process. Its start tells it from a later one with the same id.
#[derive(Clone, Default)]
pub struct Backend {
    pid: i32,
    started: Option<String>,
}

/// What `target_session_attrs` asks about a server.
#[derive(Clone, Copy)]
pub struct Standing {
    pub is_standby: bool,
    pub is_read_only: bool,
}

/// A COPY that the server has parsed. Drop it before the transaction ends, or a pooler would pass it on.
pub struct PreparedCopy {
    labelled_sql: String,
    statement: Statement,
}

/// Dropping it closes the socket, and so ends any transaction.
pub struct Connection {
    /// Without the login.
    pub address: String,
    pub backend: Backend,
    /// The limit of a request of ordinary size.
    pub timeout: Duration,
    /// The limit that is in force.
    limit: Cell<Duration>,
    last_answer: Cell<Instant>,
    client: Client,
    socket: JoinHandle<()>,
    /// Statements that leave just before the next request.
    queued: RefCell<Vec<String>>,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.socket.abort();
    }
}

/// Awaits two requests together. The first one's error is the cause of any error of the second.
pub async fn both<A, B>(
    first: impl Future<Output = Result<A>>,
    second: impl Future<Output = Result<B>>,
) -> Result<(A, B)> {
    let (first, second) = join(first, second).await;
    Ok((first?, second?))
}

/// Awaits many requests together, and reports the earliest error.
pub async fn all<T>(requests: impl IntoIterator<Item = impl Future<Output = Result<T>>>) -> Result<Vec<T>> {
    join_all(requests).await.into_iter().collect()
}

impl Connection {
    pub fn new(
        client: Client,
        socket: impl Future<Output = Result<(), Error>> + Send + 'static,
        address: &str,
        timeout: Duration,
    ) -> Self {
        let timeout = timeout.min(LONGEST_LIMIT);
        Self {
            address: address.to_owned(),
            backend: Backend::default(),
            timeout,
            limit: timeout.into(),
            last_answer: Instant::now().into(),
            client,
            socket: tokio::spawn(async { _ = socket.await }),
            queued: RefCell::default(),
        }
    }

    /// Asks what kind of server this is, and ends the orphans on it.
    pub async fn greet(&mut self, abandoned: Option<&Backend>) -> Result<Standing> {
        let abandoned = abandoned.cloned().unwrap_or_default();
        let abandoned: [Parameter<'_>; 2] = [(&abandoned.pid, Type::INT4), (&abandoned.started, Type::TEXT)];
        // A user who may not end backends can still deliver, so that request is allowed to fail.
        let (answer, _) = join(self.query_one(GREETING, &[]), self.query(END_ORPHANS, &abandoned)).await;
        let answer = answer?;
        self.backend = Backend { pid: answer.try_get(2)?, started: answer.try_get(3)? };
        Ok(Standing { is_standby: answer.try_get(0)?, is_read_only: answer.try_get(1)? })
    }

    pub fn is_closed(&self) -> bool {
        self.client.is_closed()
    }

    /// Adds a statement to the next request, which reports its error.
    pub fn queue(&self, sql: impl Into<String>) {
        self.queued.borrow_mut().push(sql.into());
    }

    fn set_limit(&self, limit: Duration) {
        self.limit.set(limit);
        let limit_ms = limit.as_millis().max(1);
        self.queue(format!("SET LOCAL statement_timeout = {limit_ms}"));
        self.queue(format!("SET LOCAL idle_in_transaction_session_timeout = {limit_ms}"));
    }

    /// Gives the next requests of this transaction so many times the ordinary limit.
    pub fn stretch_limit(&self, times: usize) {
        let limit = self.timeout.saturating_mul(times.max(1).try_into().unwrap_or(u32::MAX)).min(LONGEST_LIMIT);
        if limit != self.limit.get() {
            self.set_limit(limit);
        }
    }

    /// Queues the start of a transaction. Its settings are local, so that a pooler can pass the connection on.
    pub fn begin(&self) {
        // After waiting for a lock, a statement must see what the lock's holder has committed.
        self.queue("BEGIN ISOLATION LEVEL READ COMMITTED");
        // A deferred constraint would fail the commit, and not name its row.
        self.queue("SET CONSTRAINTS ALL IMMEDIATE");
        self.queue(format!("SET LOCAL lock_timeout = {}", (self.timeout / 2).as_millis().max(1)));
        self.set_limit(self.timeout);
    }

    fn labelled(&self, sql: &str) -> String {
        format!("/* edgehost waits {} ms */ {sql}", self.limit.get().as_millis())
    }

    /// Waits for an answer. The limit starts again whenever an earlier request is answered.
    async fn answer<T>(&self, request: impl Future<Output = Result<T, Error>>) -> Result<T> {
        // The margin lets the server's own timeout come first, since its error says more.
        let patience = self.limit.get() + self.timeout / 4;
        let mut request = pin!(request);
        let mut deadline = Instant::now() + patience;
        loop {
            if let Ok(answer) = timeout_at(deadline, &mut request).await {
                self.last_answer.set(Instant::now());
                return Ok(answer?);
            }
            deadline = self.last_answer.get() + patience;
            ensure!(deadline > Instant::now(), "no answer within {patience:?}");
        }
    }

    /// Sends what is queued and then a request, and waits for both.
    async fn request<T>(&self, request: impl Future<Output = Result<T, Error>>) -> Result<T> {
        let queued = self.queued.take();
        if queued.is_empty() {
            return self.answer(request).await;
        }
        let queued = self.labelled(&queued.join("; "));
        let ((), answer) = both(self.answer(self.client.batch_execute(&queued)), self.answer(request)).await?;
        Ok(answer)
    }

    /// Runs one or more statements that take no parameters.
    pub async fn execute(&self, sql: &str) -> Result<()> {
        self.request(self.client.batch_execute(&self.labelled(sql))).await
    }

    pub async fn query(&self, sql: &str, parameters: &[Parameter<'_>]) -> Result<Vec<Row>> {
        self.request(self.client.query_typed(&self.labelled(sql), parameters)).await
    }

    pub async fn query_one(&self, sql: &str, parameters: &[Parameter<'_>]) -> Result<Row> {
        self.query(sql, parameters).await?.pop().context("a query gave no row")
    }

    /// It takes no round trip if `earlier` is the same COPY, with the same limit.
    pub async fn prepare_copy(&self, sql: &str, earlier: Option<PreparedCopy>) -> Result<PreparedCopy> {
        let labelled_sql = self.labelled(sql);
        if let Some(earlier) = earlier.filter(|it| it.labelled_sql == labelled_sql) {
            return Ok(earlier);
        }
        let statement = self.request(self.client.prepare(&labelled_sql)).await?;
        Ok(PreparedCopy { labelled_sql, statement })
    }

    /// It takes two round trips. The requests of `then` follow the data, and share the second.
    pub async fn copy(&self, copy: &PreparedCopy, data: Bytes, then: impl Future<Output = Result<()>>) -> Result<()> {
        let mut sink = pin!(self.request(self.client.copy_in(&copy.statement)).await?);
        let send = async {
            sink.send(data).await?;
            sink.as_mut().finish().await
        };
        both(self.answer(send), then).await.map(drop)
    }
}

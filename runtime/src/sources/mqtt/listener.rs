//! The listener that devices publish to. It is no broker: it sends nothing on, and keeps no will.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::config::ListenerConfig;
use super::session::{Receiver, SessionId};
use crate::clients::listener::{Connection, GREETING_TIMEOUT};
use crate::clients::mqtt::{Login, Packet, Version, Wire};
use crate::model::limits::IN_FLIGHT_BYTES;
use crate::sources::{Intake, Source, simulate};
use crate::support::describe;
use crate::support::text::shell_quote;

/// The longest pause inside a packet, and the longest wait for room in the journal.
const PATIENCE: Duration = Duration::from_secs(60);
/// A device that asks for no keep-alive may have vanished without a word.
const LONGEST_SILENCE: Duration = Duration::from_secs(25 * 3600);

struct Listener {
    config: ListenerConfig,
    receiver: Receiver,
    shared_memory: Arc<Semaphore>,
    stop: CancellationToken,
    /// By client id: what ends its connection.
    connected: Mutex<HashMap<String, Arc<CancellationToken>>>,
}

impl ListenerConfig {
    pub(super) fn start(&self, name: &str, intake: &Intake) -> Result<Source> {
        let health = intake.monitor.part(&format!("sources.{name}"));
        let socket = self.endpoint.bind(health.name())?;
        let scheme = if self.endpoint.tls.is_some() { "mqtts" } else { "mqtt" };
        let notes = vec![format!("{}: listening on {scheme}://{}", health.name(), socket.address)];
        let example = self.routes.iter().find_map(|route| {
            let (address, event) =
                (socket.local_address(), shell_quote(&simulate::example(&intake.config, &route.stream)?));
            let user = shell_quote(self.username.as_deref().unwrap_or("device"));
            let login = self.password.reveal().map(|_| format!(" -u {user} -P \"$PASSWORD\"")).unwrap_or_default();
            let tls = self.endpoint.tls.as_ref().map_or("", |_| " --cafile ca.pem");
            Some(format!(
                "mosquitto_pub -h {} -p {}{tls}{login} -q 1 -t {} -m {event}",
                address.ip(),
                address.port(),
                shell_quote(&route.example_topic())
            ))
        });

        let listener = Arc::new(Listener {
            config: self.clone(),
            receiver: Receiver {
                name: name.into(),
                routes: self.routes.clone(),
                journal: intake.journal.clone(),
                health: health.clone(),
                is_client: false,
            },
            shared_memory: Semaphore::new(IN_FLIGHT_BYTES).into(),
            stop: intake.stop.clone(),
            connected: Mutex::default(),
        });
        let serving = socket.serve(intake.stop.clone(), health, move |connection, peer| {
            let listener = listener.clone();
            async move {
                if let Err(error) = listener.serve(connection).await {
                    listener.receiver.health.fault(
                        "dropped_connections",
                        format_args!("closed the connection of {peer}: {}", describe(&error)),
                    );
                }
            }
        });
        Ok(Source { example, ..Source::new(notes, serving.map(Ok)) })
    }

    fn admits(&self, login: &Login) -> bool {
        self.username.as_ref().is_none_or(|name| *name == login.username)
            & self.password.reveal().is_none_or(|_| self.password.matches(&login.password))
    }
}

impl Listener {
    async fn serve(&self, connection: Connection) -> Result<()> {
        let mut wire = Wire::new(connection, Version::V3, self.shared_memory.clone());
        let greeting = timeout(GREETING_TIMEOUT, async {
            // A health check connects and leaves, which is no fault.
            if wire.fill().await? { wire.receive().await.map(Some) } else { Ok(None) }
        });
        let login = match self
            .stop
            .run_until_cancelled(greeting)
            .await
            .transpose()
            .context("it did not log in")?
            .transpose()?
            .flatten()
        {
            Some(Packet::Connect(login)) => login,
            Some(Packet::ConnectOfLevel(level)) => {
                wire.refuse_version()?;
                wire.flush().await?;
                bail!("it asks for the protocol level {level:#04x}, and only MQTT 3.1, 3.1.1 and 5 are spoken here");
            }
            Some(_) => bail!("it did not begin with an MQTT CONNECT"),
            None => return Ok(()),
        };
        if !self.config.admits(&login) {
            self.receiver.health.fault(
                "refused_logins",
                format_args!("refused the client {:?}: wrong user name or password", login.client_id),
            );
            wire.refuse_login()?;
            return wire.flush().await;
        }
        wire.logged_in = true;

        let assigned_id = login.client_id.is_empty().then(|| uuid::Uuid::new_v4().simple().to_string());
        let client_id = assigned_id.as_ref().unwrap_or(&login.client_id).clone();
        let end = Arc::new(self.stop.child_token());
        self.connected.lock().insert(client_id.clone(), end.clone()).inspect(|earlier| earlier.cancel());
        let served = async {
            let stored = self.receiver.stored_session(&client_id).filter(|_| !login.clean);
            let begin = async {
                match stored {
                    Some(session) if login.kept => Ok(session),
                    // This connection resumes the session, and is its last.
                    Some(session) => self.receiver.forget_session(&client_id).await.map(|()| session),
                    None => self.receiver.new_session(&client_id, login.kept).await,
                }
            };
            let session = timeout(PATIENCE, begin).await.context("the journal has no room")??;
            wire.accept(stored.is_some(), assigned_id)?;
            let keep_alive = Duration::from_secs(login.keep_alive_seconds.into());
            self.receive(&mut wire, &client_id, session, keep_alive, &end).await
        };
        let outcome = served.await;
        let mut connected = self.connected.lock();
        if connected.get(&client_id).is_some_and(|current| Arc::ptr_eq(current, &end)) {
            connected.remove(&client_id);
        }
        outcome
    }

    async fn receive(
        &self,
        wire: &mut Wire,
        client_id: &str,
        session: SessionId,
        keep_alive: Duration,
        end: &CancellationToken,
    ) -> Result<()> {
        let silence = if keep_alive.is_zero() { LONGEST_SILENCE } else { keep_alive * 3 / 2 + Duration::from_secs(1) };
        loop {
            for packet in self.receiver.take(session, wire, silence.min(PATIENCE), end).await? {
                match packet {
                    // Once `end` is cancelled, the session may belong to a newer connection.
                    Packet::Disconnect { ends_session: true, .. } if !end.is_cancelled() => {
                        let forget = timeout(PATIENCE, self.receiver.forget_session(client_id));
                        return forget.await.context("the journal has no room")?;
                    }
                    Packet::Disconnect { .. } => return Ok(()),
                    Packet::Connect(_) | Packet::ConnectOfLevel(_) => bail!("it logged in twice"),
                    _ => {}
                }
            }
            let limit = if wire.is_inside_packet() { silence.min(PATIENCE) } else { silence };
            let Some(read) = end.run_until_cancelled(timeout(limit, wire.fill())).await else { return Ok(()) };
            if !read.with_context(|| format!("it was silent for {limit:?}"))?? {
                return Ok(());
            }
        }
    }
}

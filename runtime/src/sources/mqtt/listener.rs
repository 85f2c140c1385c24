//! The listener that devices publish to. It is no broker: it sends nothing on, and keeps no will.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::config::ListenerConfig;
use super::session::{Receiver, Role, SessionId};
use crate::clients::listener::{Connection, GREETING_TIMEOUT};
use crate::clients::mqtt::{Login, Packet, Version, Wire};
use crate::model::limits::MAX_IN_FLIGHT_BYTES;
use crate::sources::{Intake, Source, simulate};
use crate::support::describe;
use crate::support::text::shell_quote;

/// The longest pause inside a packet, and the longest wait for room in the journal.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a device that asks for no keep-alive may be silent. It may have vanished without a word.
const MAX_SILENCE_WITHOUT_KEEP_ALIVE: Duration = Duration::from_secs(25 * 3600);

struct Listener {
    config: ListenerConfig,
    receiver: Receiver,
    /// The memory for large packets, which all connections share.
    shared_memory: Arc<Semaphore>,
    stop: CancellationToken,
    /// The token that closes each client's connection, by client id.
    connected: Mutex<HashMap<String, Arc<CancellationToken>>>,
}

/// A device whose user name and password were accepted.
struct Device {
    login: Login,
    /// The client id of the login, or one that the listener assigned if that is empty.
    client_id: String,
    /// It is cancelled when the gateway stops, or when a newer connection has the same client id.
    close: Arc<CancellationToken>,
}

impl ListenerConfig {
    pub(super) fn start(&self, name: &str, intake: &Intake) -> Result<Source> {
        let health = intake.monitor.part(&format!("sources.{name}"));
        let socket = self.endpoint.bind(health.name())?;
        let scheme = if self.endpoint.tls.is_some() { "mqtts" } else { "mqtt" };
        let notes = vec![format!("{}: listening on {scheme}://{}", health.name(), socket.address)];
        let example = self.example_command(intake, socket.local_address());

        let listener = Arc::new(Listener {
            config: self.clone(),
            receiver: Receiver {
                source_name: name.into(),
                role: Role::Listener,
                routes: self.routes.clone(),
                journal: intake.journal.clone(),
                health: health.clone(),
            },
            shared_memory: Semaphore::new(MAX_IN_FLIGHT_BYTES).into(),
            stop: intake.stop.clone(),
            connected: Mutex::default(),
        });
        let handler = move |connection, peer| listener.clone().handle_connection(connection, peer);
        let serving = socket.serve(intake.stop.clone(), health, intake.clock.clone(), handler);
        Ok(Source { example, ..Source::new(notes, serving.map(Ok)) })
    }

    /// A `mosquitto_pub` command that sends an event, on the first route whose stream has an example.
    fn example_command(&self, intake: &Intake, address: SocketAddr) -> Option<String> {
        let tls = if self.endpoint.tls.is_some() { " --cafile ca.pem" } else { "" };
        let user = shell_quote(self.username.as_deref().unwrap_or("device"));
        let login =
            if self.password.reveal().is_some() { format!(" -u {user} -P \"$PASSWORD\"") } else { String::new() };
        let command = format!("mosquitto_pub -h {} -p {}{tls}{login}", address.ip(), address.port());
        self.routes.iter().find_map(|route| {
            let event = simulate::example(&intake.config, &route.stream, &intake.clock)?;
            Some(format!("{command} -q 1 -t {} -m {}", shell_quote(&route.example_topic()), shell_quote(&event)))
        })
    }

    /// The password is checked even if the user name is wrong, so the time taken does not tell which one was.
    fn accepts(&self, login: &Login) -> bool {
        let is_right_user = self.username.as_ref().is_none_or(|name| *name == login.username);
        let is_right_password = self.password.reveal().is_none() || self.password.matches(&login.password);
        is_right_user & is_right_password
    }
}

/// How long a device may send nothing: one and a half keep-alives, as MQTT prescribes, and a second of grace.
fn max_silence(keep_alive_seconds: u16) -> Duration {
    if keep_alive_seconds == 0 {
        return MAX_SILENCE_WITHOUT_KEEP_ALIVE;
    }
    Duration::from_secs(keep_alive_seconds.into()) * 3 / 2 + Duration::from_secs(1)
}

/// Returns `None` if the peer closes the connection without a byte. A health check does that, and it is no fault.
async fn first_packet(wire: &mut Wire) -> Result<Option<Packet>> {
    let is_open = wire.fill().await?;
    if is_open { Ok(Some(wire.receive().await?)) } else { Ok(None) }
}

impl Listener {
    async fn handle_connection(self: Arc<Self>, connection: Connection, peer: SocketAddr) {
        if let Err(error) = self.serve(connection).await {
            let why = describe(&error);
            self.receiver.health.fault("dropped_connections", format_args!("closed the connection of {peer}: {why}"));
        }
    }

    /// Serves one connection. An error calls the device "it", as in "it logged in twice".
    async fn serve(&self, connection: Connection) -> Result<()> {
        let mut wire = Wire::new(connection, Version::V3, self.shared_memory.clone());
        let Some(login) = self.read_login(&mut wire).await? else { return Ok(()) };
        if !self.config.accepts(&login) {
            self.receiver.health.fault(
                "refused_logins",
                format_args!("refused the client {:?}: wrong user name or password", login.client_id),
            );
            wire.refuse_login()?;
            return wire.flush().await;
        }
        wire.logged_in = true;

        let device = self.register(login);
        let served = self.serve_device(&mut wire, &device).await;
        self.unregister(&device);
        served
    }

    /// Waits for the CONNECT. Returns `None` if the peer leaves or the gateway stops first.
    async fn read_login(&self, wire: &mut Wire) -> Result<Option<Login>> {
        let greeting = timeout(GREETING_TIMEOUT, first_packet(wire));
        let Some(greeting) = self.stop.run_until_cancelled(greeting).await else { return Ok(None) };
        let Some(packet) = greeting.context("it did not log in")?? else { return Ok(None) };
        match packet {
            Packet::Connect(login) => Ok(Some(login)),
            Packet::UnsupportedConnect { level } => {
                wire.refuse_version()?;
                wire.flush().await?;
                bail!("it asks for the protocol level {level:#04x}, and only MQTT 3.1, 3.1.1 and 5 are spoken here");
            }
            _ => bail!("it did not begin with an MQTT CONNECT"),
        }
    }

    /// Notes a device as connected, and closes any earlier connection with its client id.
    fn register(&self, login: Login) -> Device {
        let client_id = if login.client_id.is_empty() {
            uuid::Uuid::new_v4().simple().to_string()
        } else {
            login.client_id.clone()
        };
        let close = Arc::new(self.stop.child_token());
        if let Some(earlier) = self.connected.lock().insert(client_id.clone(), close.clone()) {
            earlier.cancel();
        }
        Device { login, client_id, close }
    }

    /// Notes a device as gone, unless a newer connection has taken its client id.
    fn unregister(&self, device: &Device) {
        let mut connected = self.connected.lock();
        if connected.get(&device.client_id).is_some_and(|current| Arc::ptr_eq(current, &device.close)) {
            connected.remove(&device.client_id);
        }
    }

    async fn serve_device(&self, wire: &mut Wire, device: &Device) -> Result<()> {
        let resumed = if device.login.clean_start { None } else { self.receiver.stored_session(&device.client_id) };
        let begun = timeout(STALL_TIMEOUT, self.begin_session(device, resumed)).await;
        let session = begun.context("the journal has no room")??;
        let assigned_id = device.login.client_id.is_empty().then(|| device.client_id.clone());
        wire.accept_login(resumed.is_some(), assigned_id)?;
        self.receive(wire, device, session).await
    }

    async fn begin_session(&self, device: &Device, resumed: Option<SessionId>) -> Result<SessionId> {
        let is_persistent = device.login.is_persistent;
        let Some(session) = resumed else { return self.receiver.new_session(&device.client_id, is_persistent).await };
        if !is_persistent {
            // This connection resumes the session, and is its last.
            self.receiver.forget_session(&device.client_id).await?;
        }
        Ok(session)
    }

    /// Takes the device's messages until the connection ends.
    async fn receive(&self, wire: &mut Wire, device: &Device, session: SessionId) -> Result<()> {
        let Device { login, client_id, close } = device;
        let idle_timeout = max_silence(login.keep_alive_seconds);
        let stall_timeout = idle_timeout.min(STALL_TIMEOUT);
        loop {
            for packet in self.receiver.process_packets(session, wire, stall_timeout, close).await? {
                match packet {
                    // Once `close` is cancelled, the session may belong to a newer connection.
                    Packet::Disconnect { ends_session: true, .. } if !close.is_cancelled() => {
                        let forget = timeout(STALL_TIMEOUT, self.receiver.forget_session(client_id));
                        return forget.await.context("the journal has no room")?;
                    }
                    Packet::Disconnect { .. } => return Ok(()),
                    Packet::Connect(_) | Packet::UnsupportedConnect { .. } => bail!("it logged in twice"),
                    _ => {}
                }
            }
            let read_timeout = if wire.is_inside_packet() { stall_timeout } else { idle_timeout };
            let Some(read) = close.run_until_cancelled(timeout(read_timeout, wire.fill())).await else { return Ok(()) };
            let is_open = read.with_context(|| format!("it was silent for {read_timeout:?}"))??;
            if !is_open {
                return Ok(());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_may_be_silent_for_longer_than_its_keep_alive() {
        assert_eq!(max_silence(60), Duration::from_secs(91));
        assert_eq!(max_silence(1), Duration::from_millis(2500));
        assert_eq!(max_silence(0), Duration::from_secs(90_000));
    }
}

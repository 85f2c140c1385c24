//! A step that misbehaves as each row's `act` says. It numbers its rows first, so a host that let a
//! failed call touch the state would show gaps in `count`.

use std::hint::black_box;
use std::time::{Duration, SystemTime};

use edgehost_sdk::{Alert, Batch, Builder, Kind, Level, Outcome, Planner, Step, Value, Values, export_step};
use serde::Deserialize;
use wasi::sockets::{instance_network, network, tcp_create_socket};

#[derive(Default, Deserialize)]
#[serde(default)]
struct Settings {
    /// An act for `configure`.
    at_start: String,
    /// Bytes added to the saved state.
    padding: usize,
    refuse_state: bool,
    /// A file and a loopback port that the test offers.
    path: String,
    port: u16,
}

struct Hostile {
    settings: Settings,
    count: i64,
    hoard: Vec<u8>,
}

fn recurse(depth: u64) -> u64 {
    if black_box(depth) == u64::MAX { 0 } else { black_box(recurse(depth + 1)) + 1 }
}

/// Not every build of Rust's standard library for WASI has sockets, so this asks the host directly.
fn connect(port: u16) -> Result<(), network::ErrorCode> {
    let socket = tcp_create_socket::create_tcp_socket(network::IpAddressFamily::Ipv4)?;
    let address = network::IpSocketAddress::Ipv4(network::Ipv4SocketAddress { port, address: (127, 0, 0, 1) });
    socket.start_connect(&instance_network::instance_network(), address)?;
    socket.subscribe().block();
    socket.finish_connect().map(drop)
}

impl Hostile {
    /// Returns what it found out.
    fn act(&mut self, act: &str) -> Result<String, String> {
        match act {
            "loop" => while black_box(true) {},
            "slow" => (0..2_000_000).for_each(|turn| _ = black_box(turn)),
            "crawl" => (0..50_000_000).for_each(|turn| _ = black_box(turn)),
            "sleep" => std::thread::sleep(Duration::from_secs(3600)),
            "hog" => (0..4096).for_each(|_| std::mem::forget(black_box(vec![1_u8; 1 << 20]))),
            "recurse" => _ = black_box(recurse(0)),
            "panic" => panic!("told to panic"),
            "exit" => std::process::exit(3),
            "error" => return Err("told to fail".into()),
            "logs" => (0..2000).for_each(|line| println!("\x1b[31mnoise {line} {}", "x".repeat(500))),
            "state" => self.hoard = vec![1; 12 << 20],
            "hidden_state" => self.settings.padding = 12 << 20,
            "file" => return Ok(format!("{:?}", std::fs::read_to_string(&self.settings.path).ok())),
            "socket" => return Ok(format!("{:?}", connect(self.settings.port).is_ok())),
            "env" => return Ok(format!("{} {}", std::env::vars().count(), std::env::args().count())),
            "clock" => return Ok(format!("{:?}", SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())),
            "huge" => return Ok("x".repeat(18 << 20)),
            _ => {}
        }
        Ok("fine".into())
    }
}

/// Spoils a finished answer.
fn spoil(act: &str, row: usize, outcome: &mut Outcome) {
    let [counts, notes] = &mut outcome.columns[..] else { return };
    match (act, &mut counts.values, &mut notes.values) {
        ("length", Values::Long(counts), _) => counts.push(0),
        ("offsets", _, Values::String(notes)) => notes.offsets[row + 1] = u32::MAX,
        ("utf8", _, Values::String(notes)) => notes.bytes[0] = 0xff,
        ("type", counts, _) => *counts = Values::Double(vec![]),
        ("columns", ..) => outcome.columns.clear(),
        ("bitmap", ..) => outcome.keep = Some(vec![]),
        ("row_number", ..) => outcome.reject(1 << 20, "no such row"),
        ("alerts", ..) => (0..20_000).for_each(|_| outcome.alert(row, Alert::new(Level::Info, "flood", ""))),
        _ => {}
    }
}

impl Step for Hostile {
    type Settings = Settings;

    fn configure(settings: Settings, plan: &mut Planner) -> Result<Self, String> {
        plan.read_as("act", Kind::String)?;
        plan.write("count", Kind::Long);
        plan.write("note", Kind::String);
        plan.stateful();
        if settings.at_start == "reserved" {
            plan.write("_seq", Kind::Long);
        }
        let mut this = Self { settings, count: 0, hoard: Vec::new() };
        this.act(&this.settings.at_start.clone())?;
        Ok(this)
    }

    fn process(&mut self, batch: Batch) -> Result<Outcome, String> {
        let acts: Vec<String> = (0..batch.rows as usize).map(|row| batch.columns[0].value(row).to_string()).collect();
        let [mut counts, mut notes] = [Kind::Long, Kind::String].map(|kind| Builder::new(kind, acts.len()));
        for (row, act) in acts.iter().enumerate() {
            self.count += 1;
            counts.put(row, Value::Long(self.count));
            notes.put(row, Value::String(&self.act(act)?));
        }
        let mut outcome = Outcome { columns: vec![counts.finish(), notes.finish()], ..Outcome::default() };
        acts.iter().enumerate().for_each(|(row, act)| spoil(act, row, &mut outcome));
        Ok(outcome)
    }

    fn save(&self) -> Vec<u8> {
        let mut state = vec![0; 8 + self.settings.padding];
        state[..8].copy_from_slice(&self.count.to_le_bytes());
        state.extend(&self.hoard);
        state
    }

    fn restore(&mut self, state: &[u8]) -> Result<(), String> {
        let count = state.first_chunk().filter(|_| !self.settings.refuse_state).ok_or("told to refuse it")?;
        self.count = i64::from_le_bytes(*count);
        Ok(())
    }
}

export_step!(Hostile);

//! Real processes and real connections, all on free loopback ports.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use rumqttc::{Event, MqttOptions, Packet, Publish, QoS};
use serde_json::{Value, json};

use super::{Folder, config};

/// Only a failing test ever waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !done() {
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// One below those that the system hands out, so that it is still free when a server is restarted on it.
pub fn free_port() -> u16 {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    let next = || (10_000 + (std::process::id() * 100 + TRIED.fetch_add(1, Ordering::Relaxed)) % 20_000) as u16;
    std::iter::repeat_with(next).find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

/// A child that is killed when dropped.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, name: &str) {
        assert!(Command::new("sh").args(["-c", &format!("kill -{name} {}", self.0.id())]).status().unwrap().success());
    }

    pub fn terminate(&mut self) -> ExitStatus {
        self.signal("TERM");
        wait_until("the process ends", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Folder {
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("the log says {text}"), || self.read("daemon.log").contains(text));
    }

    /// The plant file, with `old` replaced.
    pub fn edit(&self, old: &str, new: &str) {
        assert!(self.read("plant.toml").contains(old));
        self.write("plant.toml", self.read("plant.toml").replace(old, new));
    }

    pub fn append(&self, name: &str, more: &str) {
        self.write(name, self.read(name) + more);
    }
}

pub const DOWN: &str = r#""state":"down""#;

pub fn add(parts: usize) -> String {
    json!({"element": "washer", "type": "count", "add": parts}).to_string()
}

pub fn state(state: &str) -> String {
    json!({"element": "filler", "type": "state", "state": state}).to_string()
}

/// A folder with the known-stop line as `plant.toml`, forecast at the given period.
pub fn known_stop_folder(every: &str) -> Folder {
    let folder = Folder::new();
    let plant = std::fs::read_to_string(config("known-stop.toml")).unwrap();
    folder.write("plant.toml", plant.replace("[forecast]", &format!("[forecast]\nevery = '{every}'")));
    folder
}

/// The known-stop events, with the stop happening now.
pub fn known_stop_events() -> [Value; 2] {
    let now_ms = jiff::Timestamp::now().as_millisecond();
    [
        json!({"time": now_ms - 100_000, "element": "filler", "type": "state", "state": "running"}),
        json!({"time": now_ms, "element": "filler", "type": "state", "state": "down", "until": now_ms + 100_000}),
    ]
}

/// `tailback run plant.toml`, logging to `daemon.log`.
pub struct Daemon {
    pub process: Process,
    pub broker_port: u16,
    pub http: String,
    /// As `ws://…`, if it was asked for.
    pub ws: Option<String>,
}

impl Daemon {
    pub fn command(folder: &Folder, broker_port: Option<u16>) -> Command {
        let broker =
            broker_port.map_or("--mqtt-listen=0".to_owned(), |port| format!("--broker=mqtt://127.0.0.1:{port}"));
        let mut command = folder.command(&["run", "plant.toml", "--json", "--listen=127.0.0.1:0", &broker]);
        command.stdout(Stdio::piped()).stderr(File::create(folder.path("daemon.log")).unwrap());
        command
    }

    pub fn spawn(command: &mut Command) -> Self {
        let (mut process, mut line) = (Process(command.spawn().unwrap()), String::new());
        BufReader::new(process.0.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let addresses: Value = serde_json::from_str(&line).expect("the daemon starts");
        let broker_port = addresses["broker"].as_str().unwrap().rsplit(':').next().unwrap().parse().unwrap();
        Self {
            process,
            broker_port,
            ws: addresses["ws"].as_str().map(str::to_owned),
            http: addresses["http"].as_str().unwrap().replace("http://", ""),
        }
    }

    /// Returns once it takes events. Without a port, it runs its embedded broker.
    pub fn start(folder: &Folder, broker_port: Option<u16>) -> Self {
        let daemon = Self::spawn(&mut Self::command(folder, broker_port));
        daemon.wait_for("/readyz", "ready");
        daemon
    }

    /// `VmRSS`, or `VmHWM` for the peak. It needs Linux.
    pub fn memory_mb(&self, key: &str) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.0.id())).unwrap();
        let size = status.lines().find_map(|line| line.strip_prefix(key)).unwrap();
        size.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
    }

    /// The status and body of a page.
    pub fn get(&self, path: &str) -> (u16, String) {
        self.get_with(path, "")
    }

    pub fn get_with(&self, path: &str, headers: &str) -> (u16, String) {
        self.request(&format!("GET {path} HTTP/1.0\r\n{headers}\r\n"))
    }

    pub fn post(&self, path: &str, body: &Value) -> (u16, Value) {
        let (body, kind) = (body.to_string(), "Content-Type: application/json");
        let (status, answer) =
            self.request(&format!("POST {path} HTTP/1.0\r\n{kind}\r\nContent-Length: {}\r\n\r\n{body}", body.len()));
        (status, serde_json::from_str(&answer).unwrap())
    }

    #[track_caller]
    pub fn json(&self, path: &str) -> Value {
        let (status, body) = self.get(path);
        assert_eq!(status, 200, "{path}: {body}");
        serde_json::from_str(&body).unwrap()
    }

    pub fn request(&self, request: &str) -> (u16, String) {
        let (mut stream, mut response) = (TcpStream::connect(&self.http).unwrap(), String::new());
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_string(&mut response).unwrap();
        (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.to_owned())
    }

    #[track_caller]
    pub fn wait_for(&self, path: &str, text: &str) {
        wait_until(&format!("{path} shows {text}"), || self.get(path).1.contains(text));
    }

    #[track_caller]
    pub fn wait_for_events(&self, status: &str, count: usize) {
        self.wait_for("/metrics", &format!("\",status=\"{status}\"}} {count}\n"));
    }
}

/// Has libfaketime put the command's clock where [`set_clock`] says. Its timers run as ever.
pub fn with_fake_clock<'a>(command: &'a mut Command, folder: &Folder) -> &'a mut Command {
    command
        .env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1")
        .env("FAKETIME_TIMESTAMP_FILE", folder.path("clock"));
    command.env("FAKETIME_NO_CACHE", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
}

pub fn set_clock(folder: &Folder, ahead_s: f64) {
    folder.write("next", format!("{ahead_s:+.3}"));
    std::fs::rename(folder.path("next"), folder.path("clock")).unwrap();
}

/// A PLC and a dashboard of the known-stop line.
pub struct Client {
    client: rumqttc::Client,
    acks: Receiver<()>,
    messages: Receiver<Publish>,
}

impl Client {
    /// Subscribes to `tailback/known-stop/<filter>`.
    pub fn connect(port: u16, filter: &str) -> Self {
        Self::listen(port, &format!("tailback/known-stop/{filter}"))
    }

    pub fn listen(port: u16, filter: &str) -> Self {
        Self::listen_with(port, filter, |_| {})
    }

    pub fn listen_with(port: u16, filter: &str, adjust: impl FnOnce(&mut MqttOptions)) -> Self {
        static CLIENTS: AtomicU32 = AtomicU32::new(0);
        let mut options =
            MqttOptions::new(format!("test-{}", CLIENTS.fetch_add(1, Ordering::Relaxed)), "127.0.0.1", port);
        options.set_max_packet_size(1 << 24, 1 << 28);
        adjust(&mut options);
        let (client, mut connection) = rumqttc::Client::new(options, 100);
        connection.eventloop.network_options.set_tcp_nodelay(true);
        let ((ack, acks), (message, messages)) = (channel(), channel());
        std::thread::spawn(move || {
            for event in connection.iter().map_while(Result::ok) {
                match event {
                    Event::Incoming(Packet::PubAck(_) | Packet::SubAck(_)) => drop(ack.send(())),
                    Event::Incoming(Packet::Publish(publish)) => drop(message.send(publish)),
                    _ => {}
                }
            }
        });
        client.subscribe(filter, QoS::AtLeastOnce).unwrap();
        acks.recv_timeout(PATIENCE).unwrap();
        Self { client, acks, messages }
    }

    /// Returns once the broker has the message.
    pub fn publish(&self, topic: &str, retain: bool, payload: impl Into<Vec<u8>>) {
        self.client.publish(topic, QoS::AtLeastOnce, retain, payload).unwrap();
        self.acks.recv_timeout(PATIENCE).unwrap();
    }

    pub fn send(&self, event: impl ToString) {
        self.publish("tailback/known-stop/events", false, event.to_string());
    }

    /// The messages that have come since the last call, with their flags.
    pub fn received(&self) -> impl Iterator<Item = Publish> {
        self.messages.try_iter()
    }

    /// The next message that holds `text`.
    #[track_caller]
    pub fn receive(&self, text: &str) -> String {
        self.receive_with_topic(text).1
    }

    #[track_caller]
    pub fn receive_with_topic(&self, text: &str) -> (String, String) {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let Publish { topic, payload, .. } = self
                .messages
                .recv_timeout(deadline - Instant::now())
                .unwrap_or_else(|_| panic!("no message with {text}"));
            let payload = String::from_utf8_lossy(&payload).into_owned();
            if payload.contains(text) {
                return (topic, payload);
            }
        }
    }

    #[track_caller]
    pub fn receive_json(&self, text: &str) -> Value {
        serde_json::from_str(&self.receive(text)).unwrap()
    }
}

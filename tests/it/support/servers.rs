//! A Mosquitto and a Postgres of the test's own, and a link to either that can fall silent.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use super::live::{Process, free_port, wait_until};
use super::{Folder, succeed};

pub struct Mosquitto {
    pub port: u16,
    process: Process,
    folder: Folder,
}

impl Mosquitto {
    pub fn start() -> Self {
        Self::start_on(free_port(), "allow_anonymous true")
    }

    pub fn start_on(port: u16, settings: &str) -> Self {
        let folder = Folder::new();
        let (shipped, place) = (include_str!("../../../deploy/mosquitto.conf"), folder.path(""));
        // As root it would otherwise become another user, who cannot read the test's files.
        let own = format!("listener {port} 127.0.0.1\nuser root\npersistence_location {}", place.display());
        folder.write("conf", format!("{own}\n{shipped}\n{settings}\n"));
        Self { port, process: Self::spawn(&folder, port), folder }
    }

    fn spawn(folder: &Folder, port: u16) -> Process {
        let spawn = |program| Command::new(program).arg("-c").arg(folder.path("conf")).stderr(Stdio::null()).spawn();
        let process =
            Process(spawn("mosquitto").or_else(|_| spawn("/usr/sbin/mosquitto")).expect("Mosquitto is installed"));
        wait_until("Mosquitto listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        process
    }

    pub fn restart(&mut self) {
        self.process.terminate();
        self.process = Self::spawn(&self.folder, self.port);
    }

    pub fn url(&self) -> String {
        format!("mqtt://127.0.0.1:{}", self.port)
    }
}

/// The user `twin` gets in without a password, and any other with one.
pub struct Postgres {
    pub port: u16,
    process: Option<Process>,
    folder: Folder,
}

impl Postgres {
    pub fn start() -> Self {
        let mut server = Self { port: free_port(), process: None, folder: Folder::new() };
        let init = ["--pgdata=data", "--username=twin", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync"];
        succeed(&server.command("initdb").args(init).output().expect("Postgres is installed"));
        server
            .folder
            .write("data/pg_hba.conf", "host all twin 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256");
        server.resume();
        server
    }

    /// Debian keeps the server's programs off the path, and they refuse to run as root.
    fn command(&self, program: &str) -> Command {
        let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let found = versions.map(|version| version.path().join("bin").join(program)).filter(|path| path.exists()).max();
        let mut command = Command::new(found.unwrap_or(PathBuf::from(program)));
        const NOBODY: u32 = 65_534;
        if [0, NOBODY].contains(&self.folder.path("").metadata().unwrap().uid()) {
            chown(self.folder.path(""), Some(NOBODY), Some(NOBODY)).unwrap();
            command.uid(NOBODY).gid(NOBODY);
        }
        command.current_dir(self.folder.path(""));
        command
    }

    pub fn resume(&mut self) {
        let mut command = self.command("postgres");
        command.args(["-D", "data", "-k", "", "-h", "127.0.0.1", "-p", &self.port.to_string()]).stderr(Stdio::null());
        self.process = Some(Process(command.spawn().unwrap()));
        wait_until("Postgres is ready", || self.psql("SELECT 1").output().unwrap().status.success());
    }

    /// As in a power cut: it has to recover from its log.
    pub fn crash(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.signal("QUIT");
            process.0.wait().unwrap();
        }
    }

    pub fn switch_on_tls(&mut self, certificate: &str, key: &str) {
        self.crash();
        for (name, pem) in [("data/server.crt", certificate), ("data/server.key", key)] {
            self.folder.write(name, pem);
            std::fs::set_permissions(self.folder.path(name), PermissionsExt::from_mode(0o600)).unwrap();
            chown(self.folder.path(name), Some(self.folder.path("").metadata().unwrap().uid()), None).unwrap();
        }
        self.folder.append("data/postgresql.conf", "ssl = on\n");
        self.resume();
    }

    pub fn url(&self) -> String {
        format!("postgres://twin@127.0.0.1:{}/postgres", self.port)
    }

    /// The whole database as SQL statements.
    pub fn dump(&self) -> String {
        succeed(&self.command("pg_dump").args(["--inserts", "--no-owner", &self.url()]).output().unwrap())
    }

    pub fn psql(&self, sql: &str) -> Command {
        let mut command = self.command("psql");
        command.args(["-XAtq", "-v", "ON_ERROR_STOP=1", &self.url(), "-c", sql]);
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}

/// Passes connections on to another loopback port.
pub struct Link {
    pub port: u16,
    cuts: Arc<AtomicU32>,
}

impl Link {
    pub fn to(port: u16) -> Self {
        let (listener, cuts) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicU32::new(0)));
        let link = Self { port: listener.local_addr().unwrap().port(), cuts: cuts.clone() };
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(("127.0.0.1", port)) else { continue };
                let born = cuts.load(Ordering::SeqCst);
                for (mut from, mut to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)] {
                    let (cuts, mut bytes) = (cuts.clone(), [0; 4096]);
                    std::thread::spawn(move || {
                        let is_whole = || cuts.load(Ordering::SeqCst) == born;
                        while let Ok(count @ 1..) = from.read(&mut bytes) {
                            let _ = to.write_all(&bytes[..if is_whole() { count } else { 0 }]);
                        }
                        let _ = is_whole().then(|| to.shutdown(Shutdown::Both));
                    });
                }
            }
        });
        link
    }

    /// The connections that stand lose all from now on, and neither end is told. New ones work.
    pub fn cut(&self) {
        self.cuts.fetch_add(1, Ordering::SeqCst);
    }
}

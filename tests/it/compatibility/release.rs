//! The fixtures of one release, and the switch between checking them and recording them.

use std::path::{Path, PathBuf};

use super::facts::Report;
use crate::support::Folder;

pub struct Release {
    root: PathBuf,
    /// The released binary, while its fixtures are being recorded.
    recorded_binary: Option<PathBuf>,
}

impl Release {
    /// Every release, or only the one that `record.sh` is recording.
    pub fn all() -> Vec<Self> {
        if let Some((root, binary)) = std::env::var_os("RECORD_FOLDER").zip(std::env::var_os("RECORD_BINARY")) {
            return vec![Self { root: root.into(), recorded_binary: Some(binary.into()) }];
        }
        let roots = entries(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/releases"));
        let all: Vec<_> =
            roots.into_iter().filter(|root| root.is_dir()).map(|root| Self { root, recorded_binary: None }).collect();
        assert!(!all.is_empty(), "no release has fixtures");
        all
    }

    pub fn is_being_recorded(&self) -> bool {
        self.recorded_binary.is_some()
    }

    /// A temporary copy of the release's inputs, in which the binary under test runs.
    pub fn folder(&self) -> Folder {
        let folder = self.recorded_binary.clone().map_or_else(Folder::new, Folder::with_binary);
        for name in files_under(&self.root).iter().filter(|name| !name.starts_with("recorded/")) {
            std::fs::create_dir_all(folder.path(name).parent().unwrap()).unwrap();
            std::fs::copy(self.root.join(name), folder.path(name)).unwrap();
        }
        folder
    }

    /// The TOML files that lie directly in one of the release's folders.
    pub fn toml_files(&self, folder: &str) -> Vec<String> {
        let names = files_under(&self.root.join(folder)).into_iter();
        let names: Vec<_> = names.filter(|name| name.ends_with(".toml") && !name.contains('/')).collect();
        assert!(!names.is_empty(), "{folder} has no TOML file");
        names.iter().map(|name| format!("{folder}/{name}")).collect()
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.root.join(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    /// The lines of a list, without its comments.
    pub fn lines(&self, name: &str) -> Vec<String> {
        self.read(name).lines().filter(|line| !line.starts_with('#')).map(str::to_owned).collect()
    }

    pub fn record(&self, name: &str, content: &str) {
        assert!(self.is_being_recorded());
        std::fs::write(self.root.join("recorded").join(name), content).unwrap();
    }

    /// Fails unless `today` has all that the release showed to the same probe.
    #[track_caller]
    pub fn assert_kept(&self, name: &str, today: &Report) {
        self.compare(name, today, |_| {});
    }

    /// Like [`Self::assert_kept`], for probes of a running daemon.
    #[track_caller]
    pub fn assert_kept_live(&self, name: &str, today: &Report) {
        self.compare(name, today, Report::allow_nulls);
    }

    #[track_caller]
    fn compare(&self, name: &str, today: &Report, relax: fn(&mut Report)) {
        if self.is_being_recorded() {
            self.record(name, &today.to_text());
        }
        let mut released = Report::parse(&self.read(&format!("recorded/{name}")));
        relax(&mut released);
        let broken = released.broken_by(today);
        let version = self.root.file_name().unwrap().display();
        assert!(broken.is_empty(), "changed since release {version} ({name}):\n{}", broken.join("\n"));
    }
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

/// The files in `root` and its subfolders, by their path from `root`.
pub fn files_under(root: &Path) -> Vec<String> {
    let names = entries(root).into_iter().flat_map(|path| {
        let name = path.file_name().unwrap().to_str().unwrap().to_owned();
        match path.is_dir() {
            true => files_under(&path).iter().map(|inner| format!("{name}/{inner}")).collect(),
            false => vec![name],
        }
    });
    names.collect()
}

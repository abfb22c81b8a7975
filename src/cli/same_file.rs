//! Whether two paths name the same file, so that a command overwrites neither an input nor another of its outputs.

use std::path::{Path, PathBuf};

/// The longest chain of symbolic links that is followed, as on Linux.
const MAX_SYMLINK_DEPTH: usize = 40;

/// Whether writing to one path would overwrite the file at the other. Neither file has to exist yet.
pub(super) fn is_same_file(one: &Path, other: &Path) -> bool {
    if one == other {
        return true;
    }
    match (one.metadata(), other.metadata()) {
        // A device or pipe has no content to lose: /dev/stdout and /dev/stderr may well be one terminal.
        (Ok(metadata), Ok(_)) if !metadata.is_file() => false,
        // Comparing inodes also finds hard links.
        #[cfg(unix)]
        (Ok(one), Ok(other)) => {
            use std::os::unix::fs::MetadataExt;
            (one.dev(), one.ino()) == (other.dev(), other.ino())
        }
        _ => resolve(one).is_some_and(|one| Some(one) == resolve(other)),
    }
}

/// The canonical path of the file that a write to `path` would reach or create. None if its folder is missing.
fn resolve(path: &Path) -> Option<PathBuf> {
    let mut path = std::path::absolute(path).ok()?;
    // `canonicalize` fails on a link whose target does not exist yet, but a write would create that target.
    for _ in 0..MAX_SYMLINK_DEPTH {
        let Ok(target) = path.read_link() else { break };
        path = path.parent()?.join(target);
    }
    path.canonicalize().ok().or_else(|| Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_a_path_name_the_same_file_before_it_exists() {
        for (other, expected) in [("./a.csv", true), ("src/../a.csv", true), ("src/a.csv", false), ("b.csv", false)] {
            assert_eq!(is_same_file(Path::new("a.csv"), Path::new(other)), expected, "{other}");
        }
        assert!(!is_same_file(Path::new("missing/a.csv"), Path::new("missing/b.csv")));
    }

    #[cfg(unix)]
    #[test]
    fn links_name_the_same_file_as_their_target_whether_or_not_it_exists() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name: &str| folder.path().join(name);
        for (link, target) in [("link", "a.csv"), ("chain", "link"), ("here", "."), ("loop", "loop")] {
            std::os::unix::fs::symlink(target, path(link)).unwrap();
        }
        let matches =
            || ["link", "chain", "here/a.csv", "loop", "b.csv"].map(|name| is_same_file(&path(name), &path("a.csv")));
        assert_eq!(matches(), [true, true, true, false, false]);
        for name in ["a.csv", "b.csv"] {
            std::fs::write(path(name), "").unwrap();
        }
        assert_eq!(matches(), [true, true, true, false, false]);
        std::fs::hard_link(path("a.csv"), path("hard")).unwrap();
        assert!(is_same_file(&path("hard"), &path("a.csv")));
    }
}
